"""The sums of `kernels.likelihood` for one block that holds every site: the exact likelihood.

The information is the average of the observed and the expected one (Gilmour, Thompson and Cullis,
1995), which needs no product of two whole matrices.
"""

import numpy as np
from scipy.linalg import lapack

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.kernels.likelihood import ABSENT, Sums
from dask_svecchia.kernels.matern import SLOPE, SMOOTHNESS
from dask_svecchia.kernels.products import squared_distances
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.solvers.dense import DenseFactor, anchor_last


@serial_blas()
def dense_sums(nu: float, pool: Floats, dims: int, values: int, pairs: Integers) -> Sums:
    """The arguments are those of `block_sums`."""
    pool, n = pool[anchor_last(pool[:, :dims])], len(pool)
    factor = DenseFactor.of(pool[:, :dims], pool[:, dims], nu)
    given = pool[:, dims + 1 : dims + 1 + values]
    white = factor.whiten(given)
    logs = 2 * np.log(np.diag(factor.lower)).sum() + np.log1p(factor.nuggets[-1])
    totals, squares = np.array([n, logs, factor.raised], float), white.T @ white
    if not len(pairs):
        return Sums(totals, squares, np.empty(0), np.empty((0, values, values)), np.empty((0, 0)))

    duals = factor.unwhiten(white)
    traces, pushed = _derivatives(factor, pool, pairs, duals)
    forms = np.einsum("iv,jiw->jvw", duals, pushed) / 2
    turned, variance = factor.whiten(pushed[:, :, 0].T), squares[0, 0] / n + 1e-300
    seen = 2 * forms[:, 0, 0] / variance
    # What the variance could explain is counted by its expectation, as the other sums count it.
    shared = (np.outer(traces, traces) - np.outer(seen, seen)) / n
    return Sums(totals, squares, traces, forms, (turned.T @ turned / variance + shared) / 2)


def _derivatives(
    factor: DenseFactor, pool: Floats, pairs: Integers, duals: Floats
) -> tuple[Floats, Floats]:
    """For each derivative K′ of the correlations, the trace of K⁻¹K′, and K′ times the `duals`."""
    inverse, apart = _inverse(factor), squared_distances(factor.z, factor.z)
    traces, pushed = np.empty(len(pairs)), np.empty((len(pairs), *duals.shape))
    moving = pairs[:, 1] != ABSENT
    for j in np.flatnonzero(~moving):
        if pairs[j, 0] == ABSENT:
            change = -variogram(factor.nu, apart, SMOOTHNESS)
            traces[j], pushed[j] = np.vdot(inverse, change), change @ duals
        else:
            diagonal = pool[:, pairs[j, 0]]
            traces[j], pushed[j] = np.diag(inverse) @ diagonal, diagonal[:, None] * duals

    # K′ = −2 slopes Δa Δb, whose four terms are each a product with `slopes` alone.
    slopes = variogram(factor.nu, apart, SLOPE) * (apart > 0)
    a, b = ((pool - pool.mean(axis=0))[:, at] for at in pairs[moving].T)
    inverse *= slopes
    traces[moving] = -4 * (inverse.sum(axis=1) @ (a * b) - np.einsum("ij,ij->j", a, inverse @ b))
    a, b, duals = a[:, :, None], b[:, :, None], duals[:, None]
    by_1, by_a, by_b, by_ab = (np.tensordot(slopes, c * duals, 1) for c in (1, a, b, a * b))
    pushed[moving] = -2 * (a * b * by_1 - a * by_b - b * by_a + by_ab).swapaxes(0, 1)
    return traces, pushed


def _inverse(factor: DenseFactor) -> Floats:
    """Of the whole correlation matrix."""
    n, pull = len(factor.reach), factor.pull
    half = lapack.dpotri(factor.lower.T, lower=0)[0][:n, :n]
    inverse = np.empty((n + 1, n + 1))
    np.add(half, half.T, out=inverse[:n, :n])
    inverse[range(n), range(n)] /= 2
    inverse[n, :n] = inverse[:n, n] = -inverse[:n, :n] @ pull
    inverse[n, n] = 1 / (1 + factor.nuggets[-1]) - pull @ inverse[n, :n]
    return inverse
