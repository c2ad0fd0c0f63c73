"""The runs that some scattered points are conditioned on, taken from many cells at one go.

A block of near queries needs few cells. Held-out runs lie everywhere, so here a task has one cell
and all the points that it may serve, and no cell is read more than twice.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import homes
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.definition import Model
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.runs import Piece, Runs
from dask_svecchia.storage.scratch import MEMORY

_FEW = 64  # so few points are quicker to compare with every site than a tree is to build


def surroundings(process: Process, x: Floats, executor: Executor) -> Cells:
    """One cell in memory, in which each point has the same `m` + 1 nearest sites as in them all."""
    points, pieces = process.model.metric(x), process.cells.dataset.pieces
    home, reach, found = homes(process.forest, points)[0], np.full(len(x), np.inf), []
    search = partial(_nearby, process.model, process.selection, process.m + 1)

    def visit(chosen: Sequence[Integers]) -> None:
        asked = [(piece, rows) for piece, rows in zip(pieces, chosen, strict=True) if len(rows)]
        tasks = [(piece, points[rows], reach[rows]) for piece, rows in asked]
        results = executor.scan(search, tasks, "Finding neighbours")
        for (_, rows), (runs, farthest) in zip(asked, results, strict=True):
            reach[rows] = np.minimum(reach[rows], farthest)
            found.append(runs)

    visit([np.flatnonzero(home == i) for i in range(len(pieces))])
    within = (cell.squares(points) <= reach for cell in process.forest)
    visit([np.flatnonzero(near & (home != i)) for i, near in enumerate(within)])
    runs = Runs.join(found)
    runs = runs.take(np.unique(runs.row, return_index=True)[1])
    return Cells.single(runs, process.cells.dataset, MEMORY)


def _nearby(
    model: Model, selection: Selection, m: int, task: tuple[Piece, Floats, Floats]
) -> tuple[Runs, Floats]:
    """The runs at each point's `m` nearest sites within reach, and the square of the farthest."""
    piece, points, reach = task
    sites = model.sites(selected := selection(runs := piece.load()))
    tree = KDTree(model.metric(sites.x), sites.row, split=len(points) > _FEW)
    near, squares = tree.nearest(points, m, bounds=reach)
    near = np.unique(near[near >= 0])
    rows = sites.row[near].astype(np.int64)
    if len(sites.row) < len(selected.row):
        rows = selected.row[np.isin(model.merger.codes(selected.x), sites.code[near])].astype(
            np.int64
        )
    return runs.take(np.isin(runs.row, rows)), squares[:, -1]
