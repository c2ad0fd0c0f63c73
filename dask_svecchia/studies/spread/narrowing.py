"""The runs that would most narrow the chance of passing a limit."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.probing import error_correlations
from dask_svecchia.studies.responses import Response
from dask_svecchia.studies.spacing import APART, Spacing
from dask_svecchia.studies.spread.tails import POSSIBLY, TailSample
from dask_svecchia.surrogate.surrogate import Surrogate

_CANDIDATES = 600
_DISTRUST = 1.5  # error bars count as so much wider, since they are least sure near a limit
_EXPLORING = 4  # one run in so many looks for regions that the emulator does not suspect


def narrowing_runs(
    model: Surrogate,
    response: Response,
    domain: Domain,
    sample: TailSample,
    runs: int,
    seed: int,
    executor: Executor,
) -> Floats:
    """(runs, inputs), of which any leading rows are a batch too."""
    generator = np.random.default_rng((seed, model.runs.size))
    spacing = Spacing.within(model, domain, executor, model.selection)
    with np.errstate(divide="ignore"):
        doubt = np.log(sample.weights * sample.share) + log_ndtr(-abs(sample.deviate) / _DISTRUST)
    # Priority sampling: each point stands for its own doubt, or for that of those left out.
    priority = np.maximum(doubt, -1e200) - np.log(generator.random(len(doubt)))
    count = max(_CANDIDATES, 3 * runs)
    near = _distinct(sample.x, np.argsort(-priority, kind="stable")[: 4 * count])[:count]
    mass = np.maximum(doubt[near], priority[near].min())
    mass, x = np.exp(mass - mass.max()), sample.x[near]
    covariance = _covariance(model, response, x, executor)
    sizes, noise = np.ones(len(x)), 1 / np.maximum(sample.share[near], 1e-3) ** 2 - 1 + 1e-6
    wide = sample.x[_distinct(sample.x, _as_likely(sample, generator)[: 8 * count])]
    points = np.vstack([x, wide])
    (room, _), place, chosen = spacing.nearest(points), domain.even(points), []
    # A noisy simulator gains from a repeat.
    room[: len(x)] = np.where(noise > 1, np.maximum(room[: len(x)], APART**2), room[: len(x)])
    for turn in range(1, runs + 1):
        left = np.maximum(sizes[:, None] ** 2 - covariance**2 / (sizes**2 + noise), 0)
        gains = np.where(room[: len(x)] >= APART**2, mass @ (sizes[:, None] - np.sqrt(left)), 0)
        gaps = np.where(np.arange(len(points)) < len(x), np.minimum(room, APART**2), room)
        if gains.max() > 0 and (turn % _EXPLORING or gaps.max() <= APART**2):
            k = int(gains.argmax())
            covariance -= np.outer(covariance[k], covariance[k]) / (sizes[k] ** 2 + noise[k])
            sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
        elif gaps[k := int(gaps.argmax())] < APART**2:
            raise InputError(
                f"These inputs allow only {turn - 1:,} new distinct runs; ask for fewer, or let "
                "the inputs take more values."
            )
        chosen.append(k)
        room = np.minimum(room, cdist(place, place[[k]], "sqeuclidean")[:, 0])
    return points[chosen]


def _distinct(x: Floats, rows: Integers) -> Integers:
    return rows[np.sort(np.unique(x[rows], axis=0, return_index=True)[1])]


def _as_likely(sample: TailSample, generator: np.random.Generator) -> Integers:
    """In a random order, the points that are about as likely as those that may pass the limit."""
    radii, weights = (
        np.linalg.norm(sample.z, axis=1),
        sample.weights * (sample.passed[:, POSSIBLY] > 0),
    )
    weights = weights if weights.any() else sample.weights**0.1
    return generator.permutation(
        np.flatnonzero(radii <= np.quantile(radii, 0.8, weights=weights, method="inverted_cdf"))
    )


def _covariance(model: Surrogate, response: Response, x: Floats, executor: Executor) -> Floats:
    """The correlations of the emulator's errors. A field's are those of its components together."""
    weights = [1.0] if response.mixing is None else np.mean(response.mixing.loadings**2, axis=0)
    return error_correlations(
        model, dict(zip(response.processes, weights, strict=True)), x, executor
    )
