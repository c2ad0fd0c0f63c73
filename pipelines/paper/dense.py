"""The exact Gaussian process with Matérn smoothness 3.5, in dense NumPy and SciPy."""

import numpy as np
from scipy import linalg
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

_JITTER = 1e-13  # lets the search cross ranges at which the correlation is singular to rounding


def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(1 + r + 2r²/5 + r³/15) exp(−r), between points already divided by the ranges."""
    result = np.empty((len(a), len(b)))
    for rows in (slice(start, start + 64) for start in range(0, len(a), 64)):
        r = cdist(a[rows], b)
        result[rows] = (1 + r * (1 + r * (0.4 + r / 15))) * np.exp(-r)
    return result


def draw(z: np.ndarray, n: int, generator: np.random.Generator) -> tuple[np.ndarray, float]:
    """A draw of unit variance at the scaled points `z`, and the log density of its first `n`."""
    factor = linalg.cholesky(correlation(z, z).T, lower=True, overwrite_a=True, check_finite=False)
    white = generator.standard_normal(len(z))
    terms = np.log(np.diag(factor)) + (white**2 + np.log(2 * np.pi)) / 2
    return factor @ white, -float(terms[:n].sum())


def predict(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The means at `queries`, with a constant trend and ranges of maximum likelihood."""
    low, span = x.min(axis=0), np.ptp(x, axis=0)
    u, d = (x - low) / span, x.shape[1]
    found = minimize(
        deviance, np.zeros(d), (u, y), "L-BFGS-B", True, bounds=[(-5, 12)] * d, tol=1e-6
    )
    ranges = np.exp(found.x)
    _, trend, weights = _solve(u / ranges, y)
    return trend + correlation((queries - low) / span / ranges, u / ranges) @ weights


def deviance(log_ranges: np.ndarray, u: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus twice the log likelihood a run, up to a constant, and its gradient.

    The trend and the variance are profiled out.
    """
    z, n = u / np.exp(log_ranges), len(y)
    factor, trend, weights = _solve(z, y)
    variance = (y - trend) @ weights / n
    r = cdist(z, z)
    by_square = (3 + r * (3 + r)) * np.exp(-r) / 15  # −M′(r) / r
    by_square *= linalg.cho_solve((factor, True), np.eye(n)) - np.outer(weights, weights) / variance
    gradient = [np.vdot(by_square, np.subtract.outer(axis, axis) ** 2) for axis in z.T]
    return np.log(variance) + 2 * np.log(np.diag(factor)).mean(), np.array(gradient) / n


def _solve(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The Cholesky factor, the generalised least-squares mean, and the kriging weights."""
    factor = linalg.cholesky(correlation(z, z) + _JITTER * np.eye(len(y)), lower=True)
    ones, values = linalg.cho_solve((factor, True), np.column_stack([np.ones(len(y)), y])).T
    trend = values.sum() / ones.sum()
    return factor, trend, values - trend * ones
