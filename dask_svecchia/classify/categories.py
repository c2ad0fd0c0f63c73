"""Where the levels of categories lie for a classifier. Nothing here depends on their names."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.classify.labels import LabelSource, Level
from dask_svecchia.classify.surface import Surface
from dask_svecchia.execution.executor import Executor
from dask_svecchia.model.coordinates import Coordinates
from dask_svecchia.model.transforms import InputMap

_PROBES, _COMPONENTS = 200, 3
_PLENTY = 100  # runs, from which a level may have ranges of its own


def equidistant(
    columns: Sequence[int], sources: Sequence[LabelSource], executor: Executor
) -> tuple[Coordinates, ...]:
    """For those of these inputs that have several levels: each a distance of 1 from the others."""
    found = []
    for k in columns:
        codes, counts = np.hstack(executor.map(partial(_tally, k), sources))
        codes, which = np.unique(codes, return_inverse=True)
        shares, none = np.bincount(which, counts) / counts.sum(), np.empty((len(codes), 0))
        found.append(Coordinates(k, codes, shares, np.zeros(len(codes)), none, 0.0, True))
    return tuple(each for each in found if len(each.codes) > 1)


def _tally(k: int, source: LabelSource) -> Floats:
    return np.array(np.unique(source().x[:, k], return_counts=True), float)


def by_likeness(surface: Surface, probes: Floats) -> InputMap:
    """Its map, with the principal components of the levels' chances as their coordinates.

    Two levels are then as far apart as they were, on average, but half of that is by likeness.
    """
    inputs, found = surface.basis.prior.inputs, []
    probes = probes[:: -(-len(probes) // _PROBES)]
    for each in inputs.categories:
        if (count := min(_COMPONENTS, len(each.codes) - 2)) > 0:
            x = np.tile(probes, (len(each.codes), 1))
            x[:, each.input] = each.codes.repeat(len(probes))
            chances = ndtr(surface.score(x)).reshape(len(each.codes), -1)
            vectors, sizes, _ = np.linalg.svd(chances - chances.mean(axis=0), full_matrices=False)
            further = (vectors * np.maximum(sizes, 1e-6))[:, :count]
            further *= math.exp(each.own) / 2 / np.linalg.norm(further.std(axis=0))
            each = replace(each, further=further, own=each.own - math.log(2) / 2)
        found.append(each)
    return replace(inputs, categories=tuple(found))


def searchable(inputs: InputMap, x: Floats) -> InputMap:
    """For finding neighbours. Many levels share a few axes, as in a regression."""
    found = []
    for each in inputs.categories:
        axes = each.axes[np.argsort(_as_met(each, x))] * math.exp(each.own)
        found.append(replace(each, further=np.hstack([each.further, axes]), own=-math.inf))
    return replace(inputs, categories=tuple(found))


def well_stocked(inputs: InputMap, runs: int, x: Floats) -> list[Level]:
    """The levels of `x` that have runs enough to be fitted alone, in one category that matters."""
    for each in sorted(inputs.categories, key=lambda each: -each.width(0.0)):
        enough = (np.rint(each.shares * runs) >= _PLENTY) & np.isin(each.codes, x[:, each.input])
        if enough.any():
            return [(each.input, float(each.codes[i])) for i in _as_met(each, x) if enough[i]]
    return []


def _as_met(category: Coordinates, x: Floats) -> Integers:
    """Its levels in the order that `x` first has them, which their names do not change."""
    first = np.full(len(category.codes), len(x))
    np.minimum.at(first, category.index(x), np.arange(len(x)))
    return np.argsort(first, kind="stable")


def unscaled(inputs: InputMap) -> list[InputMap]:
    """With every input that varies equally relevant; and so but without any categories."""
    numbers = replace(inputs, scales=np.sign(inputs.scales), categories=())
    categories = tuple(each.stretched(1 / each.width(0.0)) for each in inputs.categories)
    return [numbers, replace(numbers, categories=categories)] if categories else [numbers]


def extended(inputs: InputMap, categories: Sequence[Coordinates]) -> InputMap:
    """With the levels of `categories`. A new one is as far from the others as they are apart."""
    found, grown = [], {each.input: each for each in categories}
    for old in inputs.categories:
        new = grown[old.input]
        at = np.searchsorted(new.codes, old.codes)
        further = np.tile(old.further.mean(axis=0), (len(new.codes), 1))
        further[at] = old.further
        if old.further.size:
            axes = np.delete(np.eye(len(new.codes)), at, axis=1)
            further = np.hstack([further, axes * np.linalg.norm(np.ptp(old.further, axis=0))])
        found.append(replace(new, further=further, own=old.own))
    return replace(inputs, categories=tuple(found))
