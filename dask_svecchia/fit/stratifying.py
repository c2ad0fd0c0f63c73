"""The levels of one output's categories, and a sample of its runs that has them all."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.stages import PILOT_RUNS
from dask_svecchia.limits import MOST_LEVELS
from dask_svecchia.model.terms.learned import lots
from dask_svecchia.model.training_runs import Extent, Selection
from dask_svecchia.storage.readers.vocabulary import too_many_levels
from dask_svecchia.storage.runs import Dataset, Piece, Runs

_WANTED = 25  # runs of each level for estimation, if half of its runs are enough for that


def with_every_level(
    dataset: Dataset,
    selection: Selection,
    sample: Runs,
    extent: Extent,
    settings: Settings,
    executor: Executor,
) -> tuple[Runs, dict[int, Floats]]:
    """The sample with runs of rare levels put first; and each category's (codes, runs)."""
    if not settings.categories:
        return sample, {}
    look = partial(_look, selection, settings.categories, settings.seed)
    counts, picks = zip(*executor.scan(look, dataset.pieces), strict=True)
    size, picked, found, first = settings.n_fit or PILOT_RUNS, Runs.join(picks), {}, []
    for i, k in enumerate(settings.categories):
        codes, runs = np.hstack([each[i] for each in counts])
        codes, which = np.unique(codes, return_inverse=True)
        if len(codes) > MOST_LEVELS:
            raise too_many_levels(dataset.inputs[k])
        found[k] = np.array([codes, np.bincount(which, runs)])
        wanted = int(np.clip(size // 2 // len(codes) // len(settings.categories), 1, _WANTED))
        rare = codes[found[k][1] * size < wanted * extent.size]
        chosen = picked.take(_some(picked, k, wanted, settings.seed))
        first.append(chosen.take(np.isin(chosen.x[:, k], rare)))
    if extent.size > size:
        both = Runs.join([*first, sample])
        sample = both.take(np.sort(np.unique(both.row, return_index=True)[1])[: len(sample.row)])
    return sample, found


def _look(
    selection: Selection, inputs: Sequence[int], seed: int, piece: Piece
) -> tuple[list[Floats], Runs]:
    runs = selection(piece.load())
    counts = [np.array(np.unique(runs.x[:, k], return_counts=True), float) for k in inputs]
    some = np.unique(np.concatenate([_some(runs, k, _WANTED, seed) for k in inputs]))
    few = all(each.shape[1] <= MOST_LEVELS for each in counts)
    return [each[:, : MOST_LEVELS + 1] for each in counts], runs.take(some if few else some[:0])


def _some(runs: Runs, k: int, count: int, seed: int) -> Integers:
    """Up to so many runs of each level, drawn by lot."""
    order = np.lexsort((lots(runs.row, seed), runs.x[:, k]))
    codes = runs.x[order, k]
    return order[np.arange(len(order)) - np.searchsorted(codes, codes) < count]
