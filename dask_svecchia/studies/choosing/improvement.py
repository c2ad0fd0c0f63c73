"""The logarithm of the expected improvement, which stays finite where that underflows."""

import math

import numpy as np
from scipy.special import erfcx, ndtr

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.tails import NORMAL

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_CERTAIN = 8.5  # deviations past which a normal has no mass, to rounding
_SERIES = 100.0  # deviations past which the asymptotic series is the more exact
_FARTHEST = 1e150


def log_expected_improvement(law: Marginals, best: float, *, maximize: bool = False) -> Floats:
    """log E max(best − Y, 0) for each query, or log E max(Y − best, 0), in the user's units.

    Let Y = μ + σ g(U) with U standard normal, where g holds the law's tails and any warp, and let
    `best` be at U = a. Integration by parts gives

        E max(Y − best, 0) = σ ∫ₐ^∞ g′(u) P(U > u) du,

    which is the improvement of the normal times a weighted mean of the slope g′. The first has a
    closed form, taken in logarithms, and the second is a quadrature in which nothing cancels.
    Heavy tails through a warp may have no mean, so the warp's slope is held from 8.5 deviations
    past `best`, or past the median if that is the better.

    Parameters
    ----------
    law : Marginals
        From ``model.predict_marginals(X, noise=False)``.
    best : float
        The value to improve on.
    maximize : bool

    Examples
    --------
    >>> from dask_svecchia.model.transforms import OutputMap
    >>> law = Marginals(np.array([0.0, 100.0]), np.ones(2), OutputMap(0, 1, 0, 1))
    >>> log_expected_improvement(law, 0.0).round(2).tolist()
    [-0.92, -5010.13]
    """
    if not isinstance(law, Marginals):
        raise InputError("law is not one output's Marginals; pass one from predict_marginals.")
    if not math.isfinite(best):
        raise InputError(f"best is {best}; pass the best finite value so far.")
    output, sign = law.output, 1.0 if maximize else -1.0
    gap = output(np.array([best], float)) - law.location
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        error = np.clip(np.where(gap == 0, 0.0, gap / law.scale), -_FARTHEST, _FARTHEST)
        a = sign * law.tails.inverse(error)
        start = np.maximum(a, -_CERTAIN)
        # Up to `start` the improvement is certain, and is a difference of two quantiles.
        sure = sign * (law.at(sign * start) - best)
        certain = np.log(np.where(a < start, np.maximum(sure, 0.0), 0.0))
        normal = output.linear and law.tails == NORMAL
        slope = output.scale if normal else _mean_slope(law, start, sign)
        return np.logaddexp(certain, np.log(law.scale) + np.log(slope) + _log_excess(start))


def _log_excess(a: Floats) -> Floats:
    """log E max(U − a, 0) = log(φ(a) − a P(U > a))."""
    log_density = -a * a / 2 - math.log(2 * math.pi) / 2
    near = np.log(np.exp(log_density) - a * ndtr(-a))
    far = np.log1p(-a * math.sqrt(math.pi / 2) * erfcx(a / math.sqrt(2)))
    series = -2 * np.log(a) + np.log1p((-3 + (15 - 105 / a**2) / a**2) / a**2)
    return np.where(a < 1, near, log_density + np.where(a < _SERIES, far, series))


def _mean_slope(law: Marginals, start: Floats, sign: float) -> Floats:
    """The mean of g′ beyond `start`, weighted by P(U > u), until that has fallen by exp(−50)."""
    ahead, a = np.maximum(start, 0.0), start[:, None]
    width = ahead - start + 100 / (np.hypot(ahead, 10) + ahead)
    step = width[:, None] * (_NODES + 1) / 2
    weights = _WEIGHTS * erfcx((a + step) / math.sqrt(2)) * np.exp(-step * (a + step / 2))
    output, z = law.output, sign * (a + step)
    errors = sign * law.tails(z)
    held = np.minimum(errors, np.maximum(errors[:, :1], 0) + _CERTAIN)
    y, at_held = (
        output.inverse(law.location[:, None] + sign * law.scale[:, None] * each)
        for each in (errors, held)
    )
    slopes = np.where(output.on_bound(y), 1e-100, 1.0) * law.tails.slope(z) / output.slope(at_held)
    return np.asarray((weights * slopes).sum(axis=1) / weights.sum(axis=1))
