"""The task that makes a batch of runs, in a host, on whichever worker has it."""

import itertools
import threading
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Integers
from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.hosts import Host, HostDied, HostStalled, HostStopped
from dask_svecchia.studies.campaign.journal import Journal, Outcomes
from dask_svecchia.studies.campaign.keys import PlanError
from dask_svecchia.studies.campaign.simulators.base import (
    GIVEN,
    Orders,
    Runnable,
    ending,
    seeds_of,
    tail_of,
)

_idle: dict[Path, list[Host]] = {}  # by token: a host is dear to start, and so is used again
_busy: dict[Path, set[Host]] = {}
_hosts = threading.Lock()


class Lot(NamedTuple):
    """The runs of one task. No other has its name."""

    name: str
    runs: Integers
    inputs: Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Maker:
    """Makes a `Lot`, and gives the runs that are settled. It may lack some if it was stopped.

    A lot that runs again, because its worker was lost, goes on from its journals.
    """

    simulator: Runnable
    seed: int
    journals: Path
    folders: Path
    token: Path  # a file that the driver removes to end every run, wherever it is

    def __call__(self, lot: Lot) -> Outcomes:
        simulator, paths = self.simulator, list[Path]()
        if not self.journals.is_dir():
            raise ClusterError(
                f"A worker cannot see {self.journals.parent}; put the campaign in a folder that "
                "every node shares."
            )
        largest = len(lot.runs)
        for path in (self.journals / f"{lot.name}.{k}" for k in itertools.count()):
            if not path.exists():
                outcomes = Outcomes.read(paths, simulator.choice.gaps).settled(
                    simulator.retries + 1
                )
                left = np.flatnonzero(~np.isin(lot.runs, outcomes.runs))
                if not len(left) or not self.token.exists():
                    break
                try:
                    largest = self._attempt(self.orders(lot, left[:largest], path), largest)
                except HostStopped:
                    break
            paths.append(path)
        return outcomes

    def values(self, lot: Lot) -> dict[str, NDArray[Any]]:
        """All that its runs are told."""
        cores = np.full(len(lot.runs), self.simulator.cores)
        given = dict(zip(GIVEN, (seeds_of(lot.runs, self.seed), lot.runs, cores), strict=True))
        return given | dict(lot.inputs)

    def orders(self, lot: Lot, rows: Integers, journal: Path) -> Orders:
        values = {name: column[rows] for name, column in self.values(lot).items()}
        printed = self.token.with_name(f"{lot.name}.log")
        return Orders(lot.runs[rows], values, journal, self.folders, printed)

    def close(self) -> None:
        """End every run, and wait for those of this process."""
        self.token.unlink(missing_ok=True)
        with _hosts:
            hosts = [*_idle.pop(self.token, ()), *_busy.pop(self.token, ())]
        for host in hosts:
            host.close()

    def _attempt(self, orders: Orders, largest: int) -> int:
        """If the host is lost, blame the run at fault. Gives the most runs to try at once next."""
        host, watch = self._host(), _Stopwatch(orders.journal, self.simulator.patience)
        try:
            host.call(orders, watch.stalled)
        except (HostDied, HostStalled) as error:
            left = orders.runs[~np.isin(orders.runs, Outcomes.read([orders.journal], True).runs)]
            if self.simulator.takes_tables and len(left) > 1:
                return len(left) // 2
            cause = ending(error.code) if isinstance(error, HostDied) else self.simulator.timed_out
            # The host's own journal may have a torn end.
            stem, number = orders.journal.name.rsplit(".", 1)
            with closing(Journal(self.journals / f"{stem}.{int(number) + 1}")) as journal:
                for run in left[:1].tolist():
                    journal.failed(run, watch.silence, cause, tail_of(orders.printed))
            return largest
        finally:
            orders.printed.unlink(missing_ok=True)
            with _hosts:
                _busy.get(self.token, set()).discard(host)
                if host.alive:
                    _idle.setdefault(self.token, []).append(host)
        return 2 * largest

    def _host(self) -> Host:
        with _hosts:
            for token in list(_idle):
                _idle[token] = [host for host in _idle[token] if host.alive]
            host = spare.pop() if (spare := _idle.get(self.token)) else None
        host = host or started(self.simulator, self.token)
        with _hosts:
            _busy.setdefault(self.token, set()).add(host)
        return host


def started(simulator: Runnable, token: Path) -> Host:
    """A host that has loaded the simulator."""
    host = Host(simulator, token, simulator.environment)
    try:
        host.call(None)
    except HostDied as error:
        cause = f"loading it ended the process, with {ending(error.code)}; try importing it."
        raise PlanError(f"In the plan, simulator: {cause}") from None
    return host


class _Stopwatch:
    """Times the run under way, which began when the journal last grew."""

    def __init__(self, journal: Path, patience: float | None) -> None:
        journal.touch()
        self._journal, self._patience = journal, patience
        self._size, self._since = 0, time.monotonic()

    @property
    def silence(self) -> float:
        return time.monotonic() - self._since

    def stalled(self) -> bool:
        if self._patience is None:
            return False
        if (size := self._journal.stat().st_size) != self._size:
            self._size, self._since = size, time.monotonic()
        return self.silence > self._patience
