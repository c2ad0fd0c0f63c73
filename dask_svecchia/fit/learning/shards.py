"""The runs that a trend learns from, shuffled out of their cells so that a task can stream them."""

import math
from dataclasses import dataclass, replace
from functools import partial

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.fit.problem import Problem
from dask_svecchia.model.terms.learned import Features, Withheld, lots
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.runs import Piece, Runs
from dask_svecchia.storage.scratch import Parcel, Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of

MOST_WITHHELD = 4000
_SHARE, _ENOUGH = 0.1, 800  # a fold's share of few runs, and how many runs the folds should hold
_SHARD_ROWS, _SHARD_NUMBERS = 2**17, 2**21


@dataclass(frozen=True, eq=False)
class Shard:
    """Some runs in random order, with the fold of each."""

    parcel: Parcel
    size: int

    def load(self, rows: int | None = None) -> tuple[Runs, Integers]:
        arrays = self.parcel.get(slice(rows))
        folds = arrays.pop("fold")
        return Runs(**arrays), folds

    def seen_by(self, view: Features, fold: int) -> tuple[Floats, Floats]:
        """The inputs and outputs of those outside a fold."""
        runs, folds = self.load()
        return view.examples(runs.take(folds != fold))


def plan_folds(problem: Problem, most: int) -> Withheld:
    """One fold of up to a tenth of the `most` runs that are used, or several if that is small."""
    size, merger = min(problem.extent.size, most), problem.merger(problem.extent.varies[:-1])
    share = min(_SHARE, MOST_WITHHELD / size)
    folds = min(math.ceil(_ENOUGH / (share * size)), round(1 / _SHARE))
    return Withheld(folds, share, problem.settings.seed, None if problem.grouped else merger, 2**62)


def shuffled(
    problem: Problem, withheld: Withheld, most: int, scratch: Scratch
) -> tuple[list[Shard], Withheld]:
    """Up to about `most` runs, whatever their cells; and `withheld`, with their last row."""
    size, executor, pieces = problem.extent.size, problem.executor, problem.cells.dataset.pieces
    rows = min(_SHARD_ROWS, _SHARD_NUMBERS // (len(problem.cells.dataset.inputs) + 2))
    executor = executor if len(pieces) > 1 else executor.local
    share, count = min(1.0, most / size), -(-min(size, most) // rows)
    with scratch.section() as section:
        deal = partial(_deal, problem.selection, withheld, share, count, section)
        spills, lasts = zip(*executor.scan(deal, pieces), strict=True)
        shards = executor.map(partial(_gather, scratch), buckets_of(spills))
    return shards, replace(withheld, last_row=min(withheld.last_row, max(lasts)))


def unseen(shards: list[Shard]) -> Runs:
    """Up to `MOST_WITHHELD` of the runs that are in some fold."""
    found: list[Runs] = []
    for shard in shards:
        runs, folds = shard.load()
        found.append(runs.take(folds >= 0))
        if sum(len(each.row) for each in found) >= MOST_WITHHELD:
            break
    return Runs.join(found).take(slice(MOST_WITHHELD))


def _deal(
    selection: Selection,
    withheld: Withheld,
    share: float,
    count: int,
    scratch: Scratch,
    piece: Piece,
) -> tuple[Spill, int]:
    runs = selection(piece.load())
    keys, last = lots(runs.row, withheld.seed + 1) / share, int(runs.row.max(initial=0))
    runs, keys = runs.take(keys < 1), keys[keys < 1]
    arrays = runs.arrays() | {"key": keys, "fold": withheld(runs.x, runs.row, runs.group)}
    return Spill.of(arrays, (keys * count).astype(int), scratch), last


def _gather(scratch: Scratch, bucket: Bucket) -> Shard:
    arrays = bucket.load(by="key")
    del arrays["key"]
    return Shard(scratch.put(arrays), bucket.size)
