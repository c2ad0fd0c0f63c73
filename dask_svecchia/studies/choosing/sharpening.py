"""The runs that would most lower a model's mean squared error."""

from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.studies.choosing.error_map import ErrorMap
from dask_svecchia.studies.probing import error_correlations
from dask_svecchia.surrogate.surrogate import Surrogate

_BLOCK = 768  # points whose errors are followed together
_POINTS_A_RUN = 8
_MOST_PROCESSES = 4
_LEAST_NOISE = 1e-6  # as a share of a point's variance


def points_for(runs: int) -> int:
    """The size of an `ErrorMap` from which to choose so many."""
    return max(8192, 4 * _POINTS_A_RUN * runs)


def sharpening_runs(errors: ErrorMap, runs: int, pending: Floats, seed: int) -> Floats:
    """Up to (runs, inputs), of which any leading rows are a batch too.

    Points are drawn where the error is, and each stands for the squared error around it. A run
    removes from each the square of their correlation (Cohn 1996), and the next is chosen given it.
    """
    generator = np.random.default_rng((seed, errors.model.runs.size, len(pending)))
    size = (squares := errors.forecast.error * errors.weights).sum(axis=1)
    count = max(_BLOCK, _POINTS_A_RUN * runs)
    rows, chances = errors.drawn(np.sqrt(size), count, generator, pending)
    if not len(rows):
        return errors.x[rows]
    noise = errors.forecast.noise[rows] @ errors.weights / size[rows]
    # Where a pending run lies among the points is all that is needed of its noise.
    z = errors.metric(np.vstack([errors.x[rows], pending]))
    near = KDTree(z[: len(rows)]).nearest(z[len(rows) :], 1)[0][:, 0]
    shares = squares.sum(axis=0) / np.maximum(errors.forecast.error.sum(axis=0), 1e-300)
    leading = np.argsort(-squares.sum(axis=0), kind="stable")[:_MOST_PROCESSES]
    mixture = {int(k): float(shares[k]) for k in leading if shares[k]}
    blocks = np.array_split(np.arange(len(rows)), -(-len(rows) // _BLOCK))
    quotas = np.diff(np.linspace(0, min(runs, len(rows)), len(blocks) + 1).round()).astype(int)
    mass, x = size[rows] / chances, errors.x[rows]
    items = [
        (np.vstack([pending[mine], x[own]]), mass[own], np.r_[noise[near[mine]], noise[own]], quota)
        for own, quota in zip(blocks, quotas, strict=True)
        for mine in [np.flatnonzero((own[0] <= near) & (near <= own[-1]))[:_BLOCK]]
    ]
    picks = errors.executor.local.map(partial(_greedy, errors.model, mixture), items)
    turns = np.concatenate([np.arange(len(each)) for each in picks])
    chosen = np.concatenate([own[each] for own, each in zip(blocks, picks, strict=True)])
    return x[chosen[np.argsort(turns, kind="stable")]]


def _greedy(
    model: Surrogate, mixture: dict[int, float], item: tuple[Floats, Floats, Floats, int]
) -> Integers:
    """The points begin with any that are pending, which have no mass."""
    x, mass, noise, quota = item
    pending, noise, chosen = len(x) - len(mass), noise + _LEAST_NOISE, list[int]()
    covariance = error_correlations(model, mixture, x, INLINE)
    for turn in range(pending + min(quota, len(mass))):
        variances = np.maximum(np.diag(covariance), 0) + noise
        if (k := turn) >= pending:
            gains = mass @ np.square(covariance[pending:, pending:]) / variances[pending:]
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            k = pending + chosen[-1]
        covariance -= np.outer(covariance[k], covariance[k] / variances[k])
    return np.array(chosen, int)
