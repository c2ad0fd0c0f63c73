"""Folds as a rule that any task can apply to any runs, so that none needs a list of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_svecchia.arrays import Integers, Mask, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.storage.runs import Dataset, Piece, Runs

_ROWS_AT_ONCE = 2**20
_BIN_BITS = 16


@dataclass(frozen=True)
class Folds:
    """Each row, or each group, draws a distinct ticket. A fold is a range of tickets.

    Folds of rows differ in size by one at most. Folds of groups are cut as near to equal numbers
    of runs as whole groups allow, and none is empty.

    >>> from dask_svecchia.execution.executor import INLINE
    >>> from dask_svecchia.simulators import piston, simulate
    >>> runs = simulate(piston, 11)
    >>> np.bincount(Folds.of("piston", runs, 3, 0, INLINE)(runs.load()))
    array([3, 4, 4])
    """

    salt: int
    edges: tuple[int, ...]  # the least ticket of each fold but the first
    size: int  # the runs of all the folds
    level: tuple[int, float] | None = None  # of a fidelity; runs at the others are in no fold

    @classmethod
    def of(
        cls,
        name: str,
        dataset: Dataset,
        count: int,
        seed: int,
        executor: Executor,
        level: tuple[int, float] | None = None,
    ) -> "Folds":
        """`count` folds of the data set called `name`: of its groups if it has any."""
        salt = int(np.random.default_rng(seed).integers(2**63))
        if (single := dataset.pieces[0].load().group is None) and level is None:
            _check(name, dataset.size, "runs", count)
            return cls(salt, _row_edges(dataset.size, count, salt), dataset.size)
        codes, sizes = zip(*executor.map(partial(_groups, level), dataset.pieces), strict=True)
        tickets, index = np.unique(scramble(np.concatenate(codes) ^ salt), return_inverse=True)
        things = ("runs" if single else "groups") + " at the best fidelity" * (level is not None)
        _check(name, len(tickets), things, count)
        runs, steps = np.bincount(index, np.concatenate(sizes)), np.arange(1, count)
        cuts = np.searchsorted(np.cumsum(runs) - runs / 2, steps * runs.sum() / count)
        spare = np.maximum.accumulate(np.clip(cuts - steps, 0, len(tickets) - count))
        return cls(salt, tuple(tickets[steps + spare].tolist()), int(runs.sum()), level)

    def __call__(self, runs: Runs) -> Integers:
        """The fold of each run, or -1."""
        folds = np.searchsorted(np.array(self.edges, np.uint64), self.tickets(runs), side="right")
        return np.where(_at(self.level, runs), folds, -1)

    def tickets(self, runs: Runs) -> Integers:
        return scramble((runs.row if runs.group is None else runs.group) ^ self.salt)

    def inside(self, fold: int, runs: Runs) -> Mask:
        """Which runs are the fold's test set."""
        tickets, edges = self.tickets(runs), (0, *self.edges, 2**64)
        drawn = (np.uint64(edges[fold]) <= tickets) & (tickets <= np.uint64(edges[fold + 1] - 1))
        return drawn & _at(self.level, runs)

    def outside(self, fold: int, runs: Runs) -> Mask:
        """Which runs are its training set."""
        return ~self.inside(fold, runs)


def _check(name: str, size: int, things: str, count: int) -> None:
    if size < count:
        raise InputError(
            f"{name!r} has {size} {things}, too few for {count} folds; use fewer folds."
        )


def _at(level: tuple[int, float] | None, runs: Runs) -> Mask:
    return np.ones(len(runs.row), bool) if level is None else runs.x[:, level[0]] == level[1]


def _groups(level: tuple[int, float] | None, piece: Piece) -> tuple[Integers, Integers]:
    runs = piece.load()
    codes = runs.row if runs.group is None else runs.group
    return np.unique(codes[_at(level, runs)], return_counts=True)


def _row_edges(n: int, count: int, salt: int) -> tuple[int, ...]:
    """Order statistics of the tickets: one pass finds their bins, and another sorts only those."""

    def blocks() -> Iterator[tuple[Integers, Integers]]:
        for rows in spans(n, _ROWS_AT_ONCE):
            tickets = scramble(np.arange(rows.start, rows.stop) ^ salt)
            yield tickets, (tickets >> np.uint64(64 - _BIN_BITS)).astype(np.int64)

    ranks = np.array([n * fold // count for fold in range(1, count)])
    sizes = np.zeros(2**_BIN_BITS, np.int64)
    for _, bins in blocks():
        sizes += np.bincount(bins, minlength=len(sizes))
    homes, wanted = (
        np.searchsorted(np.cumsum(sizes), ranks, side="right"),
        np.zeros(len(sizes), bool),
    )
    wanted[homes] = True
    kept = np.sort(np.concatenate([tickets[wanted[bins]] for tickets, bins in blocks()]))
    return tuple(kept[ranks - np.cumsum(sizes * ~wanted)[homes]].tolist())
