"""How far candidate points are from a model's runs, in any metric, a cell at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import Cell, Located, search
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.geometry.partition import bounds
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.runs import Dataset, Piece
from dask_svecchia.studies.domain import Domain
from dask_svecchia.surrogate.surrogate import Surrogate

Metric = Callable[[Floats], Floats]

APART = 1e-3
"""The least distance from a new run to any other, with the bounds as the unit box."""

_BLOCK = 2**15
_FIRST = Selection(0)


@dataclass(frozen=True, eq=False)
class Spacing:
    """Finds the nearest run, whether or not it failed."""

    metric: Metric
    forest: tuple[Cell, ...]
    executor: Executor

    @classmethod
    def of(
        cls, cells: Dataset, metric: Metric, executor: Executor, selection: Selection = _FIRST
    ) -> "Spacing":
        executor = executor.local if cells.in_memory else executor
        loads = [partial(_locate, metric, selection, piece) for piece in cells.pieces if piece.size]
        boxes = executor.map(_box, loads)
        every = (Cell(*box, load) for box, load in zip(boxes, loads, strict=True))
        forest = tuple(cell for cell in every if np.isfinite(cell.low).all())
        return cls(metric, forest, executor)

    @classmethod
    def within(
        cls, model: Surrogate, domain: Domain, executor: Executor, selection: Selection
    ) -> "Spacing":
        """With the domain as the unit box."""
        widths = np.where(domain.low < domain.high, 1, np.ptp(model.inputs.box, axis=1))
        metric = partial(_in_box, domain, np.where(widths > 0, widths, 1))
        return cls.of(model.runs, metric, executor, selection)

    def nearest(self, x: Floats) -> tuple[Floats, Floats]:
        """Each point's squared distance to its nearest run, and that run's output."""
        z = self.metric(x)
        order = KDTree(z).order  # so that a block needs few cells
        blocks = [z[order[span]] for span in spans(len(z), _BLOCK)]
        executor = self.executor if len(blocks) > 1 else self.executor.local
        found = np.empty((2, len(z)))
        found[:, order] = np.hstack(executor.map(partial(_nearest, self.forest), blocks))
        return found[0], found[1]


def _in_box(domain: Domain, widths: Floats, x: Floats) -> Floats:
    return domain.even(x) / widths


def _locate(metric: Metric, selection: Selection, piece: Piece) -> Located:
    runs = piece.load()
    runs = selection.column(runs if (mask := selection.mask(runs)) is None else runs.take(mask))
    return Located(metric(runs.x), runs.row.astype(float), runs.y)


def _box(load: Callable[[], Located]) -> tuple[Floats, Floats]:
    points = load().points
    return bounds(points)


def _nearest(forest: tuple[Cell, ...], z: Floats) -> Floats:
    pool, sets, squares = search(forest, z, 1)
    return np.stack([squares[:, 0], pool[sets[:, 0], 0]])
