"""What the knots cannot resolve: a second process, conditioned on each point's nearest runs.

The surface's score s, widened by √(1 + V), is the mean of a latent value whose rest is a process of
variance V. Each run stands in as the noisy value that moves that prior as its label does, so
prediction is Vecchia's for a regression, and needs nothing stored but the runs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.geometry.forest import Cell, Located, Neighbors, block_rows, compact, search
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.gp.classify.labels import Labelled, Rule, Source
from dask_svecchia.gp.classify.link import Link, is_gain
from dask_svecchia.gp.classify.surface import Surface
from dask_svecchia.gp.model.matern import family
from dask_svecchia.gp.model.transforms import InputMap
from dask_svecchia.kernels.conditionals import MEANS, conditionals

NEIGHBORS = 48
_NU, _VARIANCE = 2.5, 9.0
_RANGES = (0.1, 0.2, 0.4, 0.8)  # as shares of the usual distance to the last neighbour


Forest = tuple[Cell, ...]


@dataclass(frozen=True, eq=False)
class Detail:
    """The score becomes `kept` × its own + `added` × the second process's mean."""

    inputs: InputMap  # the space of the neighbours
    range: float
    kept: float
    added: float

    def __call__(
        self, scores: Floats, forest: Forest, x: Floats, rows: Integers | None = None
    ) -> Floats:
        """If the points are runs, their `rows` leave each out of its own prediction."""
        z, means = self.inputs(x), np.empty(len(x))
        for span in spans(len(x), block_rows(NEIGHBORS, z.shape[1])):
            pool, sets, _ = _neighbors(forest, z[span], None if rows is None else rows[span])
            means[span] = _means(pool, sets, z[span], self.range)
        return self.kept * scores + self.added * means


def plant_runs(surface: Surface, link: Link, cells: Cells, rule: Rule, inputs: InputMap) -> Forest:
    """The runs, ready to be searched in the space of `inputs`."""
    boxes = zip(cells.dataset.pieces, *cells.boxes(inputs, INLINE), strict=True)
    return tuple(
        Cell(low, high, partial(_locate, surface, link, inputs, Source(piece, rule)))
        for piece, low, high in boxes
    )


def choose(
    link: Link, forests: Mapping[InputMap, Forest], runs: Labelled, scores: Floats
) -> tuple[Detail, Forest] | None:
    """The best detail for runs with these left-out scores, if it is clearly better than none."""
    before, tried = link.log_chance(scores, runs.positive), []
    for inputs, forest in forests.items():
        pool, sets, squares = _neighbors(forest, z := inputs(runs.x), runs.row)
        for length in (math.sqrt(np.median(squares[:, -1])) or 1.0) * np.array(_RANGES):
            terms = np.stack([scores, _means(pool, sets, z, length)])
            weights = minimize(_loss, [1, 0], (link, terms, runs), jac=True, bounds=[(0, 4)] * 2).x
            gains = link.log_chance(weights @ terms, runs.positive) - before
            tried.append((gains, Detail(inputs, float(length), *weights.tolist())))
    gains, best = max(tried, key=lambda each: each[0].sum())
    return (best, forests[best.inputs]) if is_gain(gains) and best.added > 0 else None


def _locate(surface: Surface, link: Link, inputs: InputMap, source: Source) -> Located:
    runs, total = source(), 1 + _VARIANCE
    mean, z = surface.score(runs.x) * math.sqrt(total), inputs(runs.x)
    pull = link.pull(mean, np.full(len(z), total), runs.positive)
    noise = 1 / np.maximum(pull.curvature, 1e-3 / total)
    payload = np.column_stack([z, noise / _VARIANCE - 1, pull.slope * noise, runs.row])
    return Located(z, runs.row.astype(float), payload)


def _neighbors(forest: Forest, z: Floats, rows: Integers | None) -> Neighbors:
    pool, sets, squares = search(forest, z, NEIGHBORS + (rows is not None))
    if rows is not None:
        past_own = np.logical_or.accumulate(pool[sets, -1] == rows[:, None], axis=1)[:, :-1]
        sets = np.where(past_own, sets[:, 1:], sets[:, :-1])
    return Neighbors(pool, sets, squares)


def _means(pool: Floats, sets: Integers, z: Floats, length: float) -> Floats:
    used, sets = compact(sets, len(pool))
    scaled = pool[used]
    scaled[:, : z.shape[1]] /= length
    return conditionals(family(_NU), scaled, sets, z / length, want=MEANS).mean


def _loss(weights: Floats, link: Link, terms: Floats, runs: Labelled) -> tuple[float, Floats]:
    pull = link.pull(weights @ terms, np.ones(len(runs.row)), runs.positive)
    return -pull.log_chance.mean(), -terms @ pull.slope / len(runs.row)
