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
from dask_svecchia.classify.labels import Labelled, LabelSource, Rule
from dask_svecchia.classify.link import Link, is_gain
from dask_svecchia.classify.surface import Surface
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.geometry.forest import Cell, Located, block_rows, compact, search
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.kernels.conditionals import MEANS, conditionals
from dask_svecchia.kernels.tree import tree_order
from dask_svecchia.model.codec import stored
from dask_svecchia.model.matern import family
from dask_svecchia.model.transforms import InputMap

NEIGHBORS = 48
_NU, _VARIANCE = 2.5, 9.0
_RANGES = (0.1, 0.2, 0.4, 0.8)  # as shares of the usual distance to the last neighbour


Forest = tuple[Cell, ...]


@stored("detail")
@dataclass(frozen=True, eq=False)
class Detail:
    """The score becomes `kept` × its own + `added` × the second process's mean."""

    inputs: InputMap  # the space of the neighbours
    range: float
    kept: float
    added: float

    def __call__(self, scores: Floats, forest: Forest, x: Floats) -> Floats:
        z, means = self.inputs(x), np.empty(len(x))
        order = tree_order(z) if len(forest) > 1 and len(z) else np.arange(len(z))
        for span in spans(len(x), block_rows(NEIGHBORS, z.shape[1])):
            pool, sets, _ = search(forest, block := z[order[span]], NEIGHBORS)
            means[order[span]] = _means(pool, sets, block, self.range)
        return self.kept * scores + self.added * means

    def held_out(
        self, scores: Floats, forest: Forest, runs: Labelled, executor: Executor
    ) -> Floats:
        """The same at some runs, each left out of its own prediction."""
        _, means = _left_out(forest, self.inputs, runs, [self.range], executor)
        return self.kept * scores + self.added * means


def plant_runs(surface: Surface, link: Link, cells: Cells, rule: Rule, inputs: InputMap) -> Forest:
    """The runs, ready to be searched in the space of `inputs`."""
    boxes = zip(cells.dataset.pieces, *cells.boxes(inputs, INLINE), strict=True)
    return tuple(
        Cell(low, high, partial(_locate, surface, link, inputs, LabelSource(piece, rule)))
        for piece, low, high in boxes
    )


def choose(
    link: Link,
    forests: Mapping[InputMap, Forest],
    runs: Labelled,
    scores: Floats,
    executor: Executor,
) -> tuple[Detail, Forest, Floats] | None:
    """The best detail for runs with these left-out scores, and its own, if it clearly helps."""
    before, tried = link.log_chance(scores, runs.positive), []
    for inputs, forest in forests.items():
        usual = float(np.median(_left_out(forest, inputs, runs, [], executor))) or 1.0
        lengths = [share * usual for share in _RANGES]
        _, *found = _left_out(forest, inputs, runs, lengths, executor)
        for length, means in zip(lengths, found, strict=True):
            terms = np.stack([scores, means])
            weights = minimize(_loss, [1, 0], (link, terms, runs), jac=True, bounds=[(0, 4)] * 2).x
            gains = link.log_chance(weights @ terms, runs.positive) - before
            tried.append((gains, Detail(inputs, length, *weights.tolist()), weights @ terms))
    gains, best, after = max(tried, key=lambda each: each[0].sum())
    return (best, forests[best.inputs], after) if is_gain(gains) and best.added > 0 else None


def _locate(surface: Surface, link: Link, inputs: InputMap, source: LabelSource) -> Located:
    runs, total = source(), 1 + _VARIANCE
    mean, z = surface.score(runs.x) * math.sqrt(total), inputs(runs.x)
    pull = link.pull(mean, np.full(len(z), total), runs.positive)
    noise = 1 / np.maximum(pull.curvature, 1e-3 / total)
    payload = np.column_stack([z, noise / _VARIANCE - 1, pull.slope * noise, runs.row])
    return Located(z, runs.row.astype(float), payload)


def _left_out(
    forest: Forest, inputs: InputMap, runs: Labelled, lengths: list[float], executor: Executor
) -> Floats:
    """A row of the runs' distances to their last neighbours, then one of means for each range."""
    z = inputs(runs.x)
    order = tree_order(z)  # so that a task needs few cells
    parts = [order[span] for span in spans(len(z), -(-len(z) // len(forest)))]
    blocks, found = (
        [(z[rows], runs.row[rows]) for rows in parts],
        np.empty((1 + len(lengths), len(z))),
    )
    found[:, order] = np.hstack(executor.map(partial(_without_own, forest, lengths), blocks))
    return found


def _without_own(forest: Forest, lengths: list[float], block: tuple[Floats, Integers]) -> Floats:
    z, rows = block
    pool, sets, squares = search(forest, z, NEIGHBORS + 1)
    past_own = np.logical_or.accumulate(pool[sets, -1] == rows[:, None], axis=1)[:, :-1]
    sets = np.where(past_own, sets[:, 1:], sets[:, :-1])
    return np.stack([np.sqrt(squares[:, -1]), *(_means(pool, sets, z, each) for each in lengths)])


def _means(pool: Floats, sets: Integers, z: Floats, length: float) -> Floats:
    used, sets = compact(sets, len(pool))
    scaled = pool[used]
    scaled[:, : z.shape[1]] /= length
    return conditionals(family(_NU), scaled, sets, z / length, want=MEANS).mean


def _loss(weights: Floats, link: Link, terms: Floats, runs: Labelled) -> tuple[float, Floats]:
    pull = link.pull(weights @ terms, np.ones(len(runs.row)), runs.positive)
    return -pull.log_chance.mean(), -terms @ pull.slope / len(runs.row)
