"""The runs that some scattered points are conditioned on, taken from many cells at one go.

A block of near queries needs few cells. Held-out runs lie everywhere, so here a task has one cell
and all the points that it may serve, and no cell is read more than twice.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import compact, homes
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.definition import Model
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.runs import Dataset, Piece, Runs
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of

_FEW = 64  # so few points are quicker to compare with every site than a tree is to build


def surroundings(
    process: Process, x: Floats, parts: Sequence[slice], executor: Executor, scratch: Scratch
) -> list[Cells]:
    """For each part of the points, one cell in which they have the same `m` + 1 nearest sites.

    The cells are put on `scratch`.
    """
    points, data = process.model.metric(x), process.cells.dataset
    home, reach = homes(process.forest, points)[0], np.full(len(x), np.inf)
    part = np.repeat(np.arange(len(parts)), [len(home[each]) for each in parts])
    seeker, spills = _Seeker(process.model, process.selection, process.m + 1), []

    def visit(chosen: Sequence[Integers], section: Scratch) -> None:
        asked = [(p, rows) for p, rows in zip(data.pieces, chosen, strict=True) if len(rows)]
        tasks = [(piece, points[rows], reach[rows], part[rows]) for piece, rows in asked]
        results = executor.scan(partial(seeker.spill, section), tasks, "Finding neighbours")
        for (_, rows), (spill, farthest) in zip(asked, results, strict=True):
            reach[rows] = np.minimum(reach[rows], farthest)
            spills.append(spill)

    with scratch.section() as section:
        visit([np.flatnonzero(home == i) for i in range(len(data.pieces))], section)
        within = (cell.squares(points) <= reach for cell in process.forest)
        visit([np.flatnonzero(near & (home != i)) for i, near in enumerate(within)], section)
        gather = partial(seeker.gather, replace(data, pieces=()), scratch)
        if not (buckets := buckets_of(spills)):  # every knot of a low-rank model was left out
            return [Cells.single(data.pieces[0].load().take(slice(0)), data, scratch)] * len(parts)
        tasks = zip(buckets, (points[each] for each in parts), strict=True)
        return (executor if scratch.on_disk else executor.local).map(gather, tasks)


class _Seeker(NamedTuple):
    """Finds the runs at each point's `m` nearest sites."""

    model: Model
    selection: Selection
    m: int

    def spill(
        self, scratch: Scratch, task: tuple[Piece, Floats, Floats, Integers]
    ) -> tuple[Spill, Floats]:
        """Those of a cell that are within reach, by part; and the square of the farthest."""
        piece, points, reach, part = task
        found, farthest = self._places(runs := piece.load(), points, reach, part)
        buckets = np.repeat(np.unique(part), [*map(len, found)])
        return Spill.of(runs.take(np.concatenate(found)).arrays(), buckets, scratch), farthest

    def gather(self, like: Dataset, scratch: Scratch, task: tuple[Bucket, Floats]) -> Cells:
        """Without those that a later cell bettered, since a trend may be costly to evaluate."""
        runs, points = Runs(**task[0].load(by="row")), task[1]
        runs = runs.take(np.unique(runs.row, return_index=True)[1])
        (found,), _ = self._places(runs, points, None, np.zeros(len(points), int))
        return Cells.single(runs.take(found), like, scratch)

    def _places(
        self, runs: Runs, points: Floats, reach: Floats | None, part: Integers
    ) -> tuple[list[Integers], Floats]:
        model, found = self.model, list[Integers]()
        sites = model.sites(selected := self.selection(runs))
        tree = KDTree(model.metric(sites.x), sites.row, split=len(points) > _FEW)
        near, squares = tree.nearest(points, self.m, bounds=reach)
        codes = model.merger.codes(selected.x) if len(sites.row) < len(selected.row) else None
        for own in (near[part == k] for k in np.unique(part)):
            own = compact(own, len(sites.row))[0]
            rows = (
                sites.row[own] if codes is None else selected.row[np.isin(codes, sites.code[own])]
            )
            found.append(np.searchsorted(runs.row, rows.astype(np.int64)))  # cells are in row order
        return found, squares[:, -1]
