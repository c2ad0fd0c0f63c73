"""Fit a classifier: parameters from a sample, the surface from every run, and then any detail."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.classify.detail import NEIGHBORS, choose, plant_runs
from dask_svecchia.classify.estimation import climb, conditioned, search
from dask_svecchia.classify.labels import Labelled, LabelSource, Rule, sample
from dask_svecchia.classify.link import Link, is_gain
from dask_svecchia.classify.model import Classifier
from dask_svecchia.classify.propagation import propagate
from dask_svecchia.classify.surface import Surface
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.transforms import InputMap, Warp
from dask_svecchia.storage.scratch import Scratch

_TASK_ROWS = 2**15
_HELD_OUT = 2000  # of each class
_FAR_FROM_DOUBT = 1e-3  # the weight, against a quarter, of a run whose class is certain
_RARE = 0.1  # of the runs
_ROUGH = 8  # sweeps, for a surface that only guides a sample
_DECADES = 30.0  # an input whose ends differ by this factor may be taken in logarithms


class Sizes(NamedTuple):
    """See `VecchiaClassifier`."""

    n_fit: int = 4000
    knots: int = 400


@serial_blas()
def fit_classifier(
    cells: Cells,
    rule: Rule,
    positives: int,
    sizes: Sizes,
    seed: int,
    executor: Executor,
    scratch: Scratch,
) -> Classifier:
    """The runs hold so many `positives`, and at least one of each class."""
    data = cells.dataset
    executor = executor.local if data.in_memory else executor
    sources = [
        LabelSource(piece, rule, (rows.start, rows.stop))
        for piece in data.pieces
        for rows in spans(piece.size, _TASK_ROWS)
    ]
    drawn = partial(sample, sources, executor=executor)
    start, link, doubtful = _from_samples(cells, sources, positives, sizes, seed, executor, scratch)
    held = Labelled.join(
        [drawn(partial(_of_class, c), _HELD_OUT, (seed, 2)) for c in (False, True)]
    )
    both = Labelled.join([held, doubtful])
    rows, first, back = np.unique(both.row, return_index=True, return_inverse=True)

    def from_every_run(start: Surface, link: Link) -> tuple[Surface, Floats, Floats]:
        surface, scores = propagate(start, link, sources, rows, executor, scratch)
        scores[np.isnan(scores)] = surface.score(both.x[first[np.isnan(scores)]])
        return surface, scores[back[: len(held.row)]], scores[back[len(held.row) :]]

    surface, scores, judged = from_every_run(start, link)
    if better := _better_link(link, scores, held.positive, positives / data.size):
        link = better
        surface, scores, judged = from_every_run(surface, link)

    plain = Classifier(surface, link, None, data.size, positives, held, link(scores))
    if data.size <= max(sizes.knots, NEIGHBORS):
        return plain
    plant, inputs = partial(plant_runs, surface, link, cells, rule), surface.basis.prior.inputs
    spaces, skill = [inputs], plain.skill()
    if skill["log_loss"] > skill["base_log_loss"] / 2:  # then its ranges may be wrong too
        spaces.append(replace(inputs, scales=np.sign(inputs.scales)))
    forests = {each: plant(each) for each in spaces}
    if (found := choose(link, forests, doubtful, judged, executor)) is None:
        return plain
    detail, forest = found
    chances = link(detail.held_out(scores, forest, held, executor))
    return replace(plain, detail=detail, held_out_chances=chances, forest=forest)


def _better_link(link: Link, scores: Floats, positive: Mask, rate: float) -> Link | None:
    """Runs near the boundary say little of the stray rates, so these from everywhere check them."""
    weights = np.where(positive, rate / positive.sum(), (1 - rate) / (~positive).sum())
    other = link.refitted(scores, positive, weights)
    gains = other.log_chance(scores, positive) - link.log_chance(scores, positive)
    return other if is_gain(weights * gains, 1.0) else None


def _from_samples(
    cells: Cells,
    sources: Sequence[LabelSource],
    positives: int,
    sizes: Sizes,
    seed: int,
    executor: Executor,
    scratch: Scratch,
) -> tuple[Surface, Link, Labelled]:
    """A first surface, its link, and the runs that gave them.

    Of many runs, few lie near the boundary. A sample of both classes finds it roughly, and a second
    is drawn from near it. That one goes by the inputs alone, and so biases nothing.
    """
    runs, knots = cells.dataset.size, sizes.knots // 2
    size = sizes.n_fit if runs <= sizes.n_fit else sizes.n_fit // 2
    weights = np.array([runs - positives, positives]) ** -1.0
    drawn = sample(sources, partial(_by_class, weights), size, (seed, 0), executor)
    found = search(drawn, _inputs(cells.low.min(axis=0), cells.high.max(axis=0), drawn.x), knots)
    if runs > size:
        rough = conditioned(drawn, found, knots)[0]
        if (
            min(positives, runs - positives) < _RARE * runs
        ):  # the sample made that class look common
            odds = positives / (runs - positives) * (1 / drawn.positive.mean() - 1)
            found = found._replace(link=found.link.reweighted(odds))
            rough, _ = propagate(
                rough, found.link, sources, drawn.row[:0], executor, scratch, _ROUGH
            )
        drawn = sample(sources, partial(_by_doubt, rough), sizes.n_fit, (seed, 1), executor)
        found = climb(drawn, found, knots)
    return conditioned(drawn, found, sizes.knots)[0], found.link, drawn


def _inputs(low: Floats, high: Floats, x: Floats) -> InputMap:
    """The unit box, in logarithms for inputs that are spread more evenly over those."""
    varies = high > low
    span, bend = np.where(varies, high - low, 1.0), np.zeros(len(low))
    for k in np.flatnonzero((low > 0) & (high > _DECADES * low)):
        middle, length = np.median(x[:, k]), math.log(high[k]) - math.log(low[k])
        if abs(math.log(middle / low[k]) / length - 0.5) < abs((middle - low[k]) / span[k] - 0.5):
            bend[k] = min(length, 40.0)
    warp = Warp(bend, np.zeros(len(low))) if bend.any() else None
    return InputMap(low, span, varies.astype(float), warp)


def _of_class(positive: bool, runs: Labelled) -> Floats:
    return (runs.positive == positive).astype(float)


def _by_class(weights: Floats, runs: Labelled) -> Floats:
    return weights[runs.positive.astype(int)]


def _by_doubt(surface: Surface, runs: Labelled) -> Floats:
    chance = Link()(surface.score(runs.x))
    return chance * (1 - chance) + _FAR_FROM_DOUBT
