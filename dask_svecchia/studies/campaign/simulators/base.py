"""What programs and functions have in common."""

import hashlib
import signal
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Integers
from dask_svecchia.studies.campaign.journal import Journal
from dask_svecchia.studies.campaign.results import Choice

LOG = "run.log"
GIVEN = ("seed", "run", "cores")
"""What a run is told beside its inputs, unless an input has that name."""

_THREADS = ("OMP", "OPENBLAS", "MKL")
_TAIL_BYTES, _TAIL_LINES = 4000, 25
_BITS = 2**31 - 1


class Orders(NamedTuple):
    """Some runs for a host to make, in turn."""

    runs: Integers
    values: Mapping[str, NDArray[Any]]  # a column for each input, and for each of `GIVEN`
    journal: Path
    folders: Path  # in which each run may have its own
    printed: Path  # for whatever the host prints


@dataclass(frozen=True, kw_only=True)
class Runnable:
    """A simulator. Its host calls it with `Orders`, or with None to see that it can be loaded."""

    inputs: tuple[str, ...]
    choice: Choice
    timeout: float | None
    retries: int
    cores: int
    variables: Mapping[str, str]  # of the environment

    def __call__(self, orders: Orders | None) -> None:
        if orders is None:
            self.prepare()
            return
        with closing(Journal(orders.journal)) as journal:
            self.run(orders, journal)

    def prepare(self) -> None:
        """Do what no run should be timed for."""
        raise NotImplementedError

    def run(self, orders: Orders, journal: Journal) -> None:
        raise NotImplementedError

    @property
    def recipe(self) -> dict[str, Any]:
        """Plain values by their descriptions, which change if its results might."""
        kept = [self.choice.outputs, self.choice.along]
        return {"the outputs": kept, "the simulator's environment": dict(self.variables)}

    @property
    def patience(self) -> float | None:
        """The seconds after which a host that records nothing is taken to hang."""
        return None

    @property
    def takes_tables(self) -> bool:
        """Whether the runs of its orders are made at once."""
        return False

    @property
    def environment(self) -> dict[str, str]:
        return {f"{name}_NUM_THREADS": str(self.cores) for name in _THREADS} | dict(self.variables)

    @property
    def timed_out(self) -> str:
        return f"timeout after {self.timeout:g} s"


def folder_of(folders: Path, run: int) -> Path:
    return folders / f"{run:06d}"


def seeds_of(runs: Integers, seed: int) -> Integers:
    """Under 2³¹, and distinct, since every step can be undone."""
    key = int(np.random.SeedSequence(seed).generate_state(1)[0])
    mixed = (runs + key) & _BITS
    for factor in 0x2C1B3C6D, 0x297A2D39:
        mixed = ((mixed ^ (mixed >> 15)) * factor) & _BITS
    return mixed ^ (mixed >> 15)


def ending(code: int) -> str:
    """How a process ended, in words.

    >>> ending(3), ending(-11)
    ('exit code 3', 'crash by SIGSEGV')
    """
    names = {-each.value: each.name for each in signal.Signals}
    return f"crash by {names[code]}" if code in names else f"exit code {code}"


def tail_of(path: Path, start: int = 0) -> str:
    """The last lines of a log, from its byte `start` on."""
    try:
        with path.open("rb") as file:
            file.seek(max(start, path.stat().st_size - _TAIL_BYTES))
            return "\n".join(file.read().decode(errors="replace").splitlines()[-_TAIL_LINES:])
    except OSError:
        return ""


def content_digest(path: Path) -> str:
    """Of a file, or of all that a folder holds."""
    total = hashlib.sha256()
    for each in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if each.is_file() and "__pycache__" not in each.parts:
            with each.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:20]
