"""Keeps every worker busy with runs, and stops a simulator that does not work."""

import itertools
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from dask_svecchia.arrays import Integers
from dask_svecchia.errors import SimulatorError
from dask_svecchia.execution.arrivals import WorkerLost
from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.streams import Stream, streaming
from dask_svecchia.progress import Advance, stage
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.studies.campaign.journal import FailedRun, Outcomes
from dask_svecchia.studies.campaign.plan import Plan
from dask_svecchia.studies.campaign.register import DONE, FOLDERS, WAITING, Register
from dask_svecchia.studies.campaign.simulators.base import LOG, folder_of
from dask_svecchia.studies.campaign.tasks import Lot, Maker

_LOT_SECONDS = 0.05, 1.0  # the least and the most of a task, if its runs are cheap
_GROWTH = 4  # a lot is at most so many times the runs that have been timed
_SAVE_SECONDS, _SAVE_BYTES = 5.0, 2**26
_TICK_SECONDS = 0.2
_MOST_STOPS = 5  # after which a run is itself taken to be what ends its worker
GAVE_UP = "gave up"


def recover(register: Register, plan: Plan) -> None:
    """Take in what was finished after an earlier driver last saved, or after it was killed."""
    paths = sorted(register.journals.glob("*"))
    for _, own in itertools.groupby(paths, lambda path: path.stem):
        outcomes = Outcomes.read(own, plan.simulator.choice.gaps)
        register.take(outcomes.settled(plan.simulator.retries + 1))
        if register.unsaved_bytes > _SAVE_BYTES:
            register.save()
    register.save()
    for path in paths:
        path.unlink()


@contextmanager
def dispatching(
    register: Register, plan: Plan, executor: Executor, token: Path
) -> Iterator["Dispatcher"]:
    """However the block is left, every run is ended, and all that had finished are saved."""
    register.journals.mkdir(exist_ok=True)
    maker = Maker(plan.simulator, plan.seed, register.journals, register.folder / FOLDERS, token)
    try:
        with (
            closing(maker),
            streaming(executor, maker, plan.simulator.cores) as stream,
            stage("Runs", plan.runs) as advance,
        ):
            yield Dispatcher(register, plan, stream, advance)
    finally:
        # What is in memory may have been cut off in the middle of a step, unlike what is on disk.
        register.reload()
        recover(register, plan)
        if not any(register.journals.iterdir()):
            register.journals.rmdir()


class Dispatcher:
    """Lots are as large as takes about a second, and shrink as a round runs out."""

    def __init__(self, register: Register, plan: Plan, stream: Stream, advance: Advance) -> None:
        self.register, self.stream, self.standing = register, stream, ""
        self._plan, self._advance = plan, advance
        self._queue, self._queued = deque[Integers](), 0
        self._open, self._spent = dict[str, Lot](), list[str]()
        self._timed, self._seconds = 0, 0.0
        self._trials = np.empty(0, np.int64)
        self._stops = Counter[int]()
        self._shown, self._shown_at, self._saved_at = 0, 0.0, time.monotonic()

    def add(self, runs: Integers) -> None:
        """Until one has succeeded, a few from all over the design go first."""
        if len(runs) and not (len(self._trials) or self.register.succeeded):
            picks = np.unique(np.linspace(0, len(runs) - 1, self._plan.abort_after).astype(int))
            self._trials, runs = runs[picks], np.concatenate([runs[picks], np.delete(runs, picks)])
        self._queue.append(runs)
        self._queued += len(runs)

    def finish(self, stop: int) -> None:
        """Go on until none of the runs before this one is waiting, and save."""
        while (self.register.status[:stop] == WAITING).any():
            self.step()
        self._save()

    def step(self, seconds: float = _TICK_SECONDS) -> None:
        """Fill every free place, and wait a moment for results."""
        self._fill()
        for lot, outcomes in self.stream.take(seconds):
            self._settle(self._open.pop(lot.name), outcomes)
        self._check_trials()
        self._fill()
        due = time.monotonic() - self._saved_at > _SAVE_SECONDS and self.register.ready
        if due or self.register.unsaved_bytes > _SAVE_BYTES:
            self._save()
        if time.monotonic() - self._shown_at > _TICK_SECONDS:
            self._show()

    def _fill(self) -> None:
        """Workers get a second lot of cheap runs, so as not to wait for the driver."""
        while self._queued and len(self._open) < self.stream.places * (1 + (self._most > 1)):
            share = -(-self._queued // (2 * self.stream.places))
            runs = self._next(min(self._most, max(share, self._within(_LOT_SECONDS[0]))))
            lot = Lot(uuid.uuid4().hex, runs, self.register.columns.given(self.register.x[runs]))
            self._open[lot.name] = lot
            self.stream.submit(lot)

    @property
    def _most(self) -> int:
        if len(self._trials):
            return 1
        layout, places = self.register.layout, self.stream.places
        room = piece_rows(self.register.x.shape[1] + (layout.width if layout else 0)) // 8
        growth = _GROWTH * self._timed // places
        return max(1, min(self._within(_LOT_SECONDS[1]), growth, room))

    def _within(self, seconds: float) -> int:
        return int(seconds * self._timed / (self._seconds + 1e-9))

    def _next(self, count: int) -> Integers:
        while not len(runs := self._queue.popleft()):
            pass
        if len(runs) > count:
            self._queue.appendleft(runs[count:])
        self._queued -= len(runs[:count])
        return runs[:count]

    def _settle(self, lot: Lot, outcomes: Outcomes | WorkerLost) -> None:
        """Runs that were stopped from outside go back in the queue."""
        if isinstance(outcomes, WorkerLost):
            simulator, paths = self._plan.simulator, self.register.journals.glob(f"{lot.name}.*")
            outcomes = Outcomes.read(sorted(paths), simulator.choice.gaps)
            outcomes = outcomes.settled(simulator.retries + 1)
        # A failure may be far quicker than a run.
        self._timed += sum(len(each.runs) for each in outcomes.successes)
        self._seconds += outcomes.seconds
        self.register.take(outcomes)
        self._spent.append(lot.name)
        if len(left := lot.runs[self.register.status[lot.runs] == WAITING]):
            self._stops[first := int(left[0])] += 1
            if self._stops[first] >= _MOST_STOPS:
                cause = "its worker was ended each time, perhaps for memory"
                self.register.take(Outcomes([], [FailedRun(first, np.nan, cause)]))
                left = left[1:]
            self._queue.appendleft(left)
            self._queued += len(left)

    def _check_trials(self) -> None:
        register, trials = self.register, self._trials
        if not len(trials):
            return
        if register.succeeded:
            self._trials = trials[:0]
        elif (register.status[trials] > DONE).all():
            register.facts[GAVE_UP] = True
            self._save()
            register.write_ledger()
            raise _giving_up(register, trials)

    def _save(self) -> None:
        self.register.save()
        if spent := {*self._spent}:
            for path in self.register.journals.iterdir():
                if path.stem in spent:
                    path.unlink()
        self._spent, self._saved_at = [], time.monotonic()

    def _show(self) -> None:
        status = self.register.status[self.register.earlier :]
        done, failed = int(np.sum(status == DONE)), int(np.sum(status > DONE))
        active = sum(len(lot.runs) for lot in self._open.values())
        words = f"{done:,} done, {failed:,} failed, {active:,} under way, of {self._plan.runs:,}"
        self._advance(done + failed - self._shown, "; ".join(filter(None, [words, self.standing])))
        self._shown, self._shown_at = done + failed, time.monotonic()


def _giving_up(register: Register, trials: Integers) -> SimulatorError:
    common = Counter(register.status[trials].tolist()).most_common(1)[0][0]
    alike = trials[register.status[trials] == common].tolist()
    run = next((run for run in alike if register.logs.get(run)), alike[0])
    log = folder_of(register.folder / FOLDERS, run) / LOG
    count = f"The first {len(trials)} runs all" if len(trials) > 1 else "The only run"
    return SimulatorError(
        f"{count} failed, so the campaign has stopped. Run {run} ended with: "
        f"{register.statuses[common]}.{f' Its log is {log}.' * log.exists()} Mend the simulator or "
        "the plan and run this again (--check makes one run); if most runs are meant to fail, "
        "raise simulator.abort_after.",
        register.logs.get(run, ""),
    )
