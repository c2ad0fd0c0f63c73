"""Held-out runs. They go with their groups, whose other runs would give their outputs away."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp.model.process import Process
from dask_svecchia.gp.model.training_runs import Selection
from dask_svecchia.storage.runs import Piece, Runs

_FOLDS = 10  # about a tenth of the runs are left out at a time, since each time needs new trees


class HeldOut(NamedTuple):
    """A random sample of the runs, each predicted from those at other inputs, in other groups."""

    row: Integers
    x: Floats
    y: Floats
    location: Floats  # see `Marginals`
    scale: Floats
    raised: Floats  # the jitter as a share of the variance, where more than the least was needed


def without_groups(
    process: Process, groups: Integers, executor: Executor
) -> Iterator[tuple[Process, Integers]]:
    """Positions in `groups`, in turn, each with a process that has no run of those groups."""
    codes, which = np.unique(groups, return_inverse=True)
    selection, data = process.selection, process.cells.dataset
    inside, total = np.sum(executor.map(partial(_count, selection, codes), data.pieces), axis=0)
    folds = min(math.ceil(_FOLDS * inside / total), len(codes))
    for fold in range(folds):
        keep = partial(_outside, selection, codes[fold::folds])
        yield (
            process.given(Selection(selection.output, keep)),
            np.flatnonzero(which % folds == fold),
        )


def _count(selection: Selection, codes: Integers, piece: Piece) -> tuple[int, int]:
    runs = selection(piece.load())
    return int(_inside(codes, runs).sum()), len(runs.row)


def _inside(codes: Integers, runs: Runs) -> Mask:
    assert runs.group is not None
    return np.isin(runs.group, codes)


def _outside(selection: Selection, codes: Integers, runs: Runs) -> Mask:
    return ~_inside(codes, runs) & (True if selection.keep is None else selection.keep(runs))
