"""Runs with a label each, and samples of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.model.codec import stored
from dask_svecchia.model.training_runs import without_values
from dask_svecchia.storage.runs import Piece, Runs


@stored("labelled_runs")
class Labelled(NamedTuple):
    x: Floats
    positive: Mask
    row: Integers

    def take(self, which: Integers | Mask | slice) -> "Labelled":
        return Labelled(self.x[which], self.positive[which], self.row[which])

    @classmethod
    def join(cls, parts: Sequence["Labelled"]) -> "Labelled":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


Rule = Callable[[Runs], Mask]
"""Says which runs are positive."""

Level = tuple[int, float]
"""An input that is a category, and the code of one of its levels."""


def at_level(level: Level, x: Floats) -> Mask:
    return np.asarray(x[:, level[0]] == level[1])


@dataclass(frozen=True)
class Failed:
    """The rule that a run is positive if it lacks any of these outputs."""

    outputs: tuple[int, ...]
    failed_values: tuple[float, ...]

    def __call__(self, runs: Runs) -> Mask:
        y = without_values(runs.y[:, self.outputs], self.failed_values)
        return ~np.asarray(np.isfinite(y).all(axis=1))


@dataclass(frozen=True)
class LabelSource:
    """Loads some rows of a cell, perhaps those of one level alone, with their labels."""

    piece: Piece
    rule: Rule
    rows: tuple[int, int | None] = (0, None)
    level: Level | None = None

    def __call__(self) -> Labelled:
        runs = self.piece.load().take(slice(*self.rows))
        runs = runs.take(at_level(self.level, runs.x)) if self.level else runs
        return Labelled(runs.x, self.rule(runs), runs.row)


def class_counts(source: LabelSource) -> Integers:
    """How many runs are negative, and how many positive."""
    return np.bincount(source().positive, minlength=2)


def sample(
    sources: Sequence[LabelSource],
    weigh: Callable[[Labelled], Floats],
    size: int,
    seed: tuple[int, int],
    executor: Executor,
) -> Labelled:
    """Up to `size` runs, in row order, drawn in proportion to their weights. Weight 0 is never.

    Each run has an exponential clock that depends on its row alone, and the earliest are taken.
    """
    salt = int(np.random.default_rng(seed).integers(2**63))
    runs = executor.sum(partial(_earliest, weigh, size, salt), sources).runs
    return runs.take(np.argsort(runs.row))


@dataclass(frozen=True, eq=False)
class _Earliest:
    runs: Labelled
    times: Floats
    size: int

    @classmethod
    def of(cls, runs: Labelled, times: Floats, size: int) -> "_Earliest":
        first = np.lexsort((runs.row, times))[: min(size, np.count_nonzero(np.isfinite(times)))]
        return cls(runs.take(first), times[first], size)

    def __add__(self, other: "_Earliest") -> "_Earliest":
        runs = Labelled.join([self.runs, other.runs])
        return self.of(runs, np.append(self.times, other.times), self.size)


def _earliest(
    weigh: Callable[[Labelled], Floats], size: int, salt: int, source: LabelSource
) -> _Earliest:
    runs = source()
    uniform = ((scramble(runs.row ^ salt) >> np.uint64(12)) + 0.5) / 2.0**52
    with np.errstate(divide="ignore"):
        return _Earliest.of(runs, -np.log(uniform) / weigh(runs), size)
