"""Analytic gradients of the predicted mean, with each query's neighbours held fixed."""

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.gp.model.matern import variogram
from dask_svecchia.gp.model.process import Pool, Process, known_noise
from dask_svecchia.kernels.conditionals import DUAL, WEIGHTS
from dask_svecchia.kernels.matern import SLOPE

_ENTRIES = 2**20


def mean_gradient(process: Process, x: Floats) -> Floats:
    """The (n, inputs) derivatives of the mean by the inputs, both in the user's units.

    The transformed mean is k·K⁻¹r. Through a warped output the mean also moves with the variance,
    whose derivative is −2 (∂k)·K⁻¹k, and with the profile and sparsity of its correction.
    """
    model, parameters = process.model, process.model.parameters
    pool, sets, _ = process.neighbors(x)
    found = process.condition(x, pool, sets, want=DUAL)
    gradient = _through_covariances(process, x, pool, sets, found.weights)
    gradient += parameters.trend.gradient(x, parameters.inputs, parameters.beta)
    if parameters.output.linear:
        return gradient * parameters.output.scale
    moments = process.moments(x, found, known_noise(pool, sets))
    weights = process.condition(x, pool, sets, want=WEIGHTS).weights
    by_variance = -2 * parameters.variance * _through_covariances(process, x, pool, sets, weights)
    if sparsity := model.correction.sparsity:
        by_variance *= 1 + sparsity.exponent(moments.variance + moments.nugget)[:, None]
    by_factor = model.correction.profile.gradient(moments.place) * parameters.inputs.slope(x)
    by_variance += (moments.variance + moments.nugget)[:, None] * by_factor
    marginals = process.marginals(moments)
    by_scale = by_variance * (model.correction(moments) / marginals.scale / 2)[:, None]
    for gaps in model.correction.gaps:
        deviation, slope = gaps(moments.place)
        slope *= np.broadcast_to(parameters.inputs.slope(x), x.shape)[:, gaps.input]
        by_scale[:, gaps.input] += deviation * slope / marginals.scale
    return marginals.mean_gradient(gradient, by_scale)


def _through_covariances(
    process: Process, x: Floats, pool: Floats, sets: Integers, weights: Floats
) -> Floats:
    """The gradient by x of the weighted sum of a query's correlations with its set."""
    parameters = process.model.parameters
    z = parameters.inputs(x)
    by_z = np.empty_like(z)
    for rows in spans(len(z), max(1, _ENTRIES // (sets.shape[1] * z.shape[1]))):
        gaps = z[rows, None] - Pool.of(pool).z[sets[rows]]
        slopes = variogram(parameters.nu, np.einsum("ijk,ijk->ij", gaps, gaps), SLOPE)
        by_z[rows] = -2 * np.einsum("ij,ijk->ik", weights[rows] * slopes, gaps)
    return by_z @ parameters.inputs.matrix.T * parameters.inputs.slope(x)
