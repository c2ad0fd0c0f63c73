"""Analytic gradients of the predicted mean, with each query's neighbours held fixed."""

from collections.abc import Iterator

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.kernels.conditionals import DUAL, WEIGHTS
from dask_svecchia.kernels.matern import SLOPE
from dask_svecchia.model.definition import Pool
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.process import Process

_ENTRIES = 2**20


def mean_gradient(process: Process, x: Floats) -> Floats:
    """The (n, inputs) derivatives of the mean by the inputs, both in the user's units.

    The transformed mean is k·K⁻¹r. Through a warped output the mean also moves with the variance,
    whose derivative is −2 (∂k)·K⁻¹k, and with the profile and sparsity of its correction.
    """
    model, parameters = process.model, process.model.parameters
    gradient = _of_location(process, x)
    if parameters.output.linear:
        return gradient * parameters.output.scale
    moments, correction = process.predict(x), model.correction
    base, product = moments.variance + moments.nugget, correction.product(moments)
    by_base = product * (1 + (correction.sparsity.exponent(base) if correction.sparsity else 0))
    by_place = product[:, None] * correction.profile.gradient(moments.place)
    if fallback := correction.fallback:
        by_base += fallback.factor * (base > fallback.limit)
    by_variance = -2 * model.variance * by_base[:, None] * _through_covariances(process, x, WEIGHTS)
    by_variance += base[:, None] * by_place * parameters.inputs.slope(x)
    if law := parameters.noise_law:
        by_loudness = (by_base * moments.nugget / law(moments.place))[:, None]
        by_variance += by_loudness * law.gradient(moments.place) * parameters.inputs.slope(x)
    marginals = process.marginals(moments)
    by_scale = by_variance / marginals.scale[:, None] / 2
    for gaps in model.correction.gaps:
        deviation, slope = gaps(moments.place)
        slope *= np.broadcast_to(parameters.inputs.slope(x), x.shape)[:, gaps.input]
        by_scale[:, gaps.input] += deviation * slope / marginals.scale
    return marginals.mean_gradient(gradient, by_scale)


def _of_location(process: Process, x: Floats) -> Floats:
    """The gradient of the transformed mean."""
    model = process.model
    gradient = _through_covariances(process, x, DUAL) + model.trend_gradient(x)
    if lower := model.parameters.trend.lower:
        below = lower.process.selection.moved(x)
        pull = model.gain * lower.carried(lower.process.means(below))[1]
        gradient += pull[:, None] * _of_location(lower.process, below)
    return gradient


def _through_covariances(process: Process, x: Floats, want: int) -> Floats:
    """The gradient by x of a query's correlations with its runs, summed with the weights wanted."""
    parameters = process.model.parameters
    z = parameters.inputs(x)
    by_z = np.empty_like(z)
    for rows, runs, weights in _weighted(process, x, z, want):
        gaps = z[rows, None] - runs
        slopes = variogram(parameters.nu, np.einsum("ijk,ijk->ij", gaps, gaps), SLOPE)
        by_z[rows] = -2 * np.einsum("ij,ijk->ik", weights * slopes, gaps)
    return parameters.inputs.pulled(by_z) * parameters.inputs.slope(x)


def _weighted(
    process: Process, x: Floats, z: Floats, want: int
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Blocks of queries, with the runs that they are conditioned on and the weights of those."""
    if process.model.dense:
        dense = process.dense
        for rows in spans(len(z), max(1, _ENTRIES // dense.factor.z.size)):
            yield rows, dense.factor.z, dense.dual if want == DUAL else dense.weights(z[rows])
        return
    pool, sets, _ = process.neighbors(x)
    weights = process.condition(z, pool, sets, want=want).weights
    for rows in spans(len(z), max(1, _ENTRIES // (sets.shape[1] * z.shape[1]))):
        yield rows, Pool.of(pool).z[sets[rows]], weights[rows]
