"""Fit a classifier: parameters from a sample, the surface from every run, and then any detail."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, spans
from dask_svecchia.classify.categories import (
    equidistant,
    extended,
    searchable,
    unscaled,
    well_stocked,
)
from dask_svecchia.classify.detail import NEIGHBORS, choose, plant_runs
from dask_svecchia.classify.estimation import (
    Hyperparameters,
    climb,
    conditioned,
    search,
    with_likeness,
)
from dask_svecchia.classify.labels import (
    Labelled,
    LabelSource,
    Level,
    Rule,
    at_level,
    class_counts,
    sample,
)
from dask_svecchia.classify.link import Link, is_gain
from dask_svecchia.classify.model import Classifier, LevelSurface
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


class ClassifierSettings(NamedTuple):
    """See `VecchiaClassifier`."""

    categories: tuple[int, ...] = ()  # the inputs that have levels
    n_fit: int = 4000
    knots: int = 400
    seed: int = 0
    cell_size: int | None = None

    @property
    def revision(self) -> int:
        """As `Settings.revision`."""
        return 1


class _Smooth(NamedTuple):
    """A surface given every run, and the scores of some runs that are each left out."""

    plain: Classifier
    held_scores: Floats  # of `plain.held_out`
    judged: Labelled  # mostly near the boundary
    scores: Floats


@serial_blas()
def fit_classifier(
    cells: Cells,
    rule: Rule,
    settings: ClassifierSettings,
    executor: Executor,
    scratch: Scratch,
    kept: Classifier | None = None,
) -> Classifier:
    """The runs hold at least one of each class. The ranges of one that is `kept` stay."""
    executor = executor.local if cells.dataset.in_memory else executor
    sources = [
        LabelSource(piece, rule, (rows.start, rows.stop))
        for piece in cells.dataset.pieces
        for rows in spans(piece.size, _TASK_ROWS)
    ]
    box = cells.low.min(axis=0), cells.high.max(axis=0)
    fit = partial(_smooth, box, settings, executor, scratch)
    smooth = fit(sources, _estimate(kept) if kept else None)
    whole, scores = _with_detail(smooth, cells, rule, settings, executor)
    apart = partial(_apart, whole, smooth.judged, sources, fit, executor)
    if kept:
        return _with_apart(whole, [*apart({each.level: _estimate(each) for each in kept.apart})])
    # One range for each input may not suit every level, so those with many runs are tried alone.
    levels = well_stocked(whole.surface.basis.prior.inputs, whole.runs, smooth.judged.x)
    before = whole.link.log_chance(scores, smooth.judged.positive)
    return _with_apart(whole, _helpful(apart(dict.fromkeys(levels)), smooth.judged, before))


def _estimate(fitted: Classifier | LevelSurface) -> Hyperparameters:
    return Hyperparameters(fitted.surface.basis.prior, fitted.link)


def _smooth(
    box: tuple[Floats, Floats],
    settings: ClassifierSettings,
    executor: Executor,
    scratch: Scratch,
    sources: Sequence[LabelSource],
    kept: Hyperparameters | None,
    judged: Labelled | None = None,
) -> _Smooth:
    """By default, the runs that are `judged` are those that gave the ranges."""
    counts = executor.sum(class_counts, sources)
    runs, positives = int(counts.sum()), int(counts[1])
    start, link, doubtful = _from_samples(box, sources, counts, settings, executor, scratch, kept)
    drawn = partial(sample, sources, size=_HELD_OUT, seed=(settings.seed, 2), executor=executor)
    held = Labelled.join([drawn(partial(_of_class, c)) for c in (False, True)])
    both = Labelled.join([held, judged := judged or doubtful])
    rows, first, back = np.unique(both.row, return_index=True, return_inverse=True)

    def from_every_run(start: Surface, link: Link) -> tuple[Surface, Floats, Floats]:
        surface, scores = propagate(start, link, sources, rows, executor, scratch)
        scores[np.isnan(scores)] = surface.score(both.x[first[np.isnan(scores)]])
        return surface, scores[back[: len(held.row)]], scores[back[len(held.row) :]]

    surface, held_scores, scores = from_every_run(start, link)
    if better := _better_link(link, held_scores, held.positive, positives / runs):
        link = better
        surface, held_scores, scores = from_every_run(surface, link)
    plain = Classifier(surface, link, None, runs, positives, held, link(held_scores))
    return _Smooth(plain, held_scores, judged, scores)


def _with_detail(
    smooth: _Smooth, cells: Cells, rule: Rule, settings: ClassifierSettings, executor: Executor
) -> tuple[Classifier, Floats]:
    """With any detail that helps; and its scores of the runs that are judged."""
    plain, held_scores, judged, scores = smooth
    if plain.runs <= max(settings.knots, NEIGHBORS):
        return plain, scores
    spaces, skill = [plain.surface.basis.prior.inputs], plain.skill()
    if skill["log_loss"] > skill["base_log_loss"] / 2:  # then its ranges may be wrong too
        spaces += unscaled(spaces[0])
    plant = partial(plant_runs, plain.surface, plain.link, cells, rule)
    forests = {each: plant(each) for each in (searchable(space, judged.x) for space in spaces)}
    if (found := choose(plain.link, forests, judged, scores, executor)) is None:
        return plain, scores
    detail, forest, scores = found
    chances = plain.link(detail.held_out(held_scores, forest, plain.held_out, executor))
    return replace(plain, detail=detail, held_out_chances=chances, forest=forest), scores


class _Apart(NamedTuple):
    """A level's own surface, and its left-out scores of that level's runs."""

    surface: LevelSurface
    held_scores: Floats
    scores: Floats


def _apart(
    whole: Classifier,
    judged: Labelled,
    sources: Sequence[LabelSource],
    fit: Callable[..., _Smooth],
    executor: Executor,
    levels: Mapping[Level, Hyperparameters | None],
) -> Iterator[_Apart]:
    """Fit, in turn, each of these levels that has two runs of each class."""
    for level, kept in levels.items():
        own = [replace(source, level=level) for source in sources]
        if (counts := np.array(executor.map(class_counts, own))).sum(axis=0).min() < 2:
            continue
        held, some = (each.take(at_level(level, each.x)) for each in (whole.held_out, judged))
        found = fit([*compress(own, counts.sum(axis=1))], kept, Labelled.join([held, some]))
        surface = LevelSurface(level, found.plain.surface, found.plain.link)
        yield _Apart(surface, *np.split(found.scores, [len(held.row)]))


def _helpful(tried: Iterator[_Apart], judged: Labelled, before: Floats) -> list[_Apart]:
    """Those that raise the log chances from `before`, if all do together. A clear loss ends it."""
    found, gains = [], np.empty(0)
    for each in tried:
        rows = at_level(each.surface.level, judged.x)
        own = each.surface.link.log_chance(each.scores, judged.positive[rows]) - before[rows]
        found += [each] * bool(own.sum() > 0)
        if is_gain(-(gains := np.append(gains, own)), 1.0):
            break
    return found if found and is_gain(gains, 1.0) else []


def _with_apart(whole: Classifier, found: Sequence[_Apart]) -> Classifier:
    chances = whole.held_out_chances.copy()
    for own, held_scores, _ in found:
        chances[at_level(own.level, whole.held_out.x)] = own.link(held_scores)
    return replace(whole, apart=tuple(each.surface for each in found), held_out_chances=chances)


def _better_link(link: Link, scores: Floats, positive: Mask, rate: float) -> Link | None:
    """Runs near the boundary say little of the stray rates, so these from everywhere check them."""
    weights = np.where(positive, rate / positive.sum(), (1 - rate) / (~positive).sum())
    other = link.refitted(scores, positive, weights)
    gains = other.log_chance(scores, positive) - link.log_chance(scores, positive)
    return other if is_gain(weights * gains, 1.0) else None


def _from_samples(
    box: tuple[Floats, Floats],
    sources: Sequence[LabelSource],
    counts: Integers,
    settings: ClassifierSettings,
    executor: Executor,
    scratch: Scratch,
    kept: Hyperparameters | None,
) -> tuple[Surface, Link, Labelled]:
    """A first surface, its link, and the runs that gave them.

    Of many runs, few lie near the boundary. A sample of both classes finds it roughly, and a second
    is drawn from near it. That one goes by the inputs alone, and so biases nothing.
    """
    runs, knots, seed = counts.sum(), settings.knots // 2, settings.seed
    size = settings.n_fit if runs <= settings.n_fit else settings.n_fit // 2
    drawn = sample(
        sources, partial(_by_class, counts.astype(float) ** -1.0), size, (seed, 0), executor
    )
    categories = equidistant(settings.categories, sources, executor)
    if kept:
        inputs = extended(kept.prior.inputs, categories)
        found = kept._replace(prior=replace(kept.prior, inputs=inputs))
    else:
        inputs = _inputs(*box, drawn.x, settings.categories)
        found = search(drawn, replace(inputs, categories=categories), knots)
    if runs > size:
        rough = conditioned(drawn, found, knots)[0]
        # The sample makes a rare class look common.
        if counts.min() < _RARE * runs:
            odds = counts[1] / counts[0] * (1 / drawn.positive.mean() - 1)
            found = found if kept else found._replace(link=found.link.reweighted(odds))
            rough, _ = propagate(
                rough, found.link, sources, drawn.row[:0], executor, scratch, _ROUGH
            )
        drawn = sample(sources, partial(_by_doubt, rough), settings.n_fit, (seed, 1), executor)
        found = found if kept else climb(drawn, found, knots)
    found = found if kept else with_likeness(drawn, found, knots)
    return conditioned(drawn, found, settings.knots)[0], found.link, drawn


def _inputs(low: Floats, high: Floats, x: Floats, categories: Sequence[int]) -> InputMap:
    """The unit box, in logarithms for inputs that are spread more evenly over those."""
    varies = high > low
    varies[[*categories]] = False
    span, bend = np.where(varies, high - low, 1.0), np.zeros(len(low))
    for k in np.flatnonzero(varies & (low > 0) & (high > _DECADES * low)):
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
