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

_PROBES = 3


@serial_blas()
def dense_sums(nu: float, pool: Floats, dims: int, values: int, pairs: Integers) -> Sums:
    """The arguments are those of `block_sums`."""
    pool = pool[anchor_last(pool[:, :dims])]
    factor = DenseFactor.of(pool[:, :dims], pool[:, dims], nu)
    given = pool[:, dims + 1 : dims + 1 + values]
    white = factor.whiten(given)
    totals, squares = _totals(factor), white.T @ white
    if not len(pairs):
        return Sums(totals, squares, np.empty(0), np.empty((0, values, values)), np.empty((0, 0)))

    duals, changes = factor.unwhiten(white), _Changes(factor, pool, pairs)
    traces, pushed = changes.against(_inverse(factor)), changes.times(duals)
    forms = np.einsum("iv,jiw->jvw", duals, pushed) / 2
    information = _information(factor, traces, white[:, 0], duals[:, 0], pushed[:, :, 0])
    return Sums(totals, squares, traces, forms, information)


@serial_blas()
def pooled_sums(nu: float, pool: Floats, dims: int, outputs: Floats, pairs: Integers) -> Sums:
    """The mean sums of (sites, k) `outputs`, each with a mean and a variance of its own.

    They are those of one output with no trend, whose variance is the geometric mean of theirs.
    """
    factor, pool, white = _pooled(nu, pool, dims, outputs)
    totals, squares = _totals(factor), np.full((1, 1), np.sum(white**2) / white.shape[1])
    if not len(pairs):
        return Sums(totals, squares, np.empty(0), np.empty((0, 1, 1)), np.empty((0, 0)))
    duals, changes = factor.unwhiten(white), _Changes(factor, pool, pairs)
    forms = changes.against(duals @ duals.T) / white.shape[1] / 2
    traces = changes.against(_inverse(factor))
    information = _pooled_information(factor, changes, traces, white, probes=1)
    return Sums(totals, squares, traces, forms[:, None, None], information)


@serial_blas()
def pooled_scores(
    nu: float, pool: Floats, dims: int, outputs: Floats, pairs: Integers
) -> tuple[Floats, Floats]:
    """(k, pairs) each output's own gradient; and one output's information, at its best variance."""
    factor, pool, white = _pooled(nu, pool, dims, outputs)
    changes, duals = _Changes(factor, pool, pairs), factor.unwhiten(white)
    traces = changes.against(_inverse(factor))
    forms = np.array([changes.against(np.outer(dual, dual)) for dual in duals.T])
    typical = np.random.default_rng(0).standard_normal((len(white), _PROBES))
    information = _pooled_information(factor, changes, traces, typical, _PROBES)
    scores = (forms / (np.mean(white**2) + 1e-300) - traces) / 2
    return scores, information - np.outer(traces, traces) / len(white) / 2


def _pooled(
    nu: float, pool: Floats, dims: int, outputs: Floats
) -> tuple[DenseFactor, Floats, Floats]:
    """The factor, the pool in its order, and the outputs whitened to one variance."""
    order = anchor_last(pool[:, :dims])
    factor = DenseFactor.of(pool[order, :dims], pool[order, dims], nu)
    white = centred(factor, outputs[order])[0]
    variances = np.mean(white**2, axis=0) + 1e-300
    return factor, pool[order], white * np.sqrt(np.exp(np.mean(np.log(variances))) / variances)


def _pooled_information(
    factor: DenseFactor, changes: "_Changes", traces: Floats, white: Floats, probes: int
) -> Floats:
    """Some random sums of the outputs stand in for them all."""
    white = white @ np.random.default_rng(0).choice([-1.0, 1.0], (white.shape[1], probes))
    pushed = changes.times(duals := factor.unwhiten(white))
    each = zip(white.T, duals.T, np.moveaxis(pushed, 2, 0), strict=True)
    return np.mean([_information(factor, traces, *probe) for probe in each], axis=0)  # type: ignore[no-any-return]


def centred(factor: DenseFactor, outputs: Floats) -> tuple[Floats, Floats]:
    """Each output less its generalised least-squares mean, whitened; and those means."""
    white = factor.whiten(np.column_stack([np.ones(len(outputs)), outputs]))
    means = white[:, 0] @ white[:, 1:] / (white[:, 0] @ white[:, 0])
    return white[:, 1:] - np.outer(white[:, 0], means), means


def _totals(factor: DenseFactor) -> Floats:
    return np.array([len(factor.z), factor.log_determinant, factor.raised], float)


def _information(
    factor: DenseFactor, traces: Floats, white: Floats, dual: Floats, pushed: Floats
) -> Floats:
    turned, variance = factor.whiten(pushed.T), np.mean(white**2) + 1e-300
    seen = pushed @ dual / variance
    # What the variance could explain is counted by its expectation, as the other sums count it.
    shared = (np.outer(traces, traces) - np.outer(seen, seen)) / len(white)
    return np.asarray((turned.T @ turned / variance + shared) / 2)


class _Changes:
    """The derivatives K′ of the correlations, one for each pair of columns of the pool.

    That of a distance is −2 slopes Δa Δb, whose four terms are each a product with `slopes` alone.
    """

    def __init__(self, factor: DenseFactor, pool: Floats, pairs: Integers) -> None:
        apart, self.moving = squared_distances(factor.z, factor.z), pairs[:, 1] != ABSENT
        self.slopes = variogram(factor.nu, apart, SLOPE) * (apart > 0)
        self.a, self.b = ((pool - pool.mean(axis=0))[:, at] for at in pairs[self.moving].T)
        self.others = {  # each a whole matrix, or a diagonal
            j: -variogram(factor.nu, apart, SMOOTHNESS) if column == ABSENT else pool[:, column]
            for j, column in enumerate(pairs[:, 0])
            if not self.moving[j]
        }

    def against(self, matrix: Floats) -> Floats:
        """The trace of each times a symmetric `matrix`, which is overwritten."""
        traces, a, b = np.empty(len(self.moving)), self.a, self.b
        for j, change in self.others.items():
            traces[j] = np.vdot(matrix, change) if change.ndim == 2 else np.diag(matrix) @ change
        matrix *= self.slopes
        traces[self.moving] = -4 * (
            matrix.sum(axis=1) @ (a * b) - np.einsum("ij,ij->j", a, matrix @ b)
        )
        return traces

    def times(self, vectors: Floats) -> Floats:
        """(pairs, sites, k) each times (sites, k) vectors."""
        pushed = np.empty((len(self.moving), *vectors.shape))
        for j, change in self.others.items():
            pushed[j] = change @ vectors if change.ndim == 2 else change[:, None] * vectors
        a, b, v = self.a[:, :, None], self.b[:, :, None], vectors[:, None]
        by_1, by_a, by_b, by_ab = (np.tensordot(self.slopes, c * v, 1) for c in (1, a, b, a * b))
        pushed[self.moving] = -2 * (a * b * by_1 - a * by_b - b * by_a + by_ab).swapaxes(0, 1)
        return pushed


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
