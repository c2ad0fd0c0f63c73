"""Steps up a quadratic model that is trusted only so far."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from dask_svecchia.arrays import Floats, Mask

_RIDGE = 1e-10  # of the diagonal, so that rounding leaves no direction without curvature
_AIM, _SHORT, _TRIES = 0.85, 0.6, 30  # the first two are shares of the reach
_HALF = 0.499  # so that no point of a finer grid lies on the edge of a mesh
_MOST_EXACT = 128  # with more parameters, the exact peak in a box costs more than the likelihood


def _scale(information: Floats, gradient: Floats) -> Floats:
    """What brings each entry's curvature to about 1. It is positive even where there is none."""
    return np.sqrt(np.maximum(information.diagonal(), 0) + 1e-6 * abs(gradient) + 1e-30)


def damped_step(
    information: Floats, gradient: Floats, reach: Floats, low: Floats, high: Floats
) -> Floats:
    """Levenberg and Marquardt's step, damped until no entry passes its `reach`.

    Entries that would pass `low` or `high` are held there. Those with an infinite reach are not
    damped. The peak in a box would instead take every flat direction as far as it may go, where the
    model is least true.
    """
    scale = _scale(information, gradient)
    curvature, pull = information / scale / scale[:, None], gradient / scale
    floor, ceiling = np.where(low < -reach, -np.inf, low), np.where(high > reach, np.inf, high)
    weights, ends = 1 / (reach * scale), (floor * scale, ceiling * scale)
    damping, under, over = 0.0, 0.0, np.inf
    for _ in range(_TRIES):
        step, factor, free = _held_peak(curvature, pull, damping * weights**2, *ends)
        size = abs(share := step * weights).max(initial=0.0)
        if size <= 1 and (size > _SHORT or over < 2 * under or not damping):
            break
        under, over = (damping, over) if size > 1 else (under, damping)
        # Hebden's rule: the reciprocal of the step's length is nearly linear in the damping.
        push = (share * weights)[free]
        slope = push @ lapack.dpotrs(factor, push)[0] if push.any() else 0.0
        damping += (size / _AIM - 1) * (share[free] @ share[free]) / max(slope, 1e-100)
        if not under < damping < over:
            damping = max(np.sqrt(under * over), over / 100)
    return np.clip(step / scale, np.maximum(low, -reach), np.minimum(high, reach))


def _held_peak(
    curvature: Floats, pull: Floats, damping: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats, Mask]:
    """The peak, with the entry that is farthest past an end held there until none is.

    Also give the factor of the others' curvature, and which they are.
    """
    step, ridge = np.zeros(len(pull)), _RIDGE
    free = ~(((low >= 0) & (pull < 0)) | ((high <= 0) & (pull > 0)))
    factor = np.empty((0, 0))
    while free.any():
        rows = curvature[free]
        own = rows[:, free] + np.diag(damping[free] + ridge)
        factor, solved, failed = lapack.dposv(own, pull[free] - rows @ (step * ~free))
        if failed and ridge < 1e10:
            ridge *= 100
            continue
        step[free] = solved
        inside = np.minimum(np.maximum(step, low), high)
        if not (excess := abs(step - inside) / (abs(step) + 1e-300)).max() > 0:
            break
        worst = excess.argmax()
        step[worst], free[worst] = inside[worst], False
    return step, factor, free


def boxed_step(information: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """The peak in a box, so that a flat direction holds no other back."""
    scale = _scale(information, gradient)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    roots = np.sqrt(np.maximum(abs(values), 1e-10))
    target = vectors.T @ (gradient / scale) / roots
    step = vectors @ (target / roots) / scale
    if len(step) > _MOST_EXACT:
        curvature = (vectors * roots**2) @ vectors.T
        step = _pinned(curvature, gradient / scale, low * scale, high * scale) / scale
    elif not np.all((low <= step) & (step <= high)):
        from scipy.optimize import lsq_linear  # other fits should not wait for it

        bounds = low * scale, high * scale
        step = lsq_linear(roots[:, None] * vectors.T, target, bounds, method="bvls").x / scale
    return np.clip(step, low, high)


def _pinned(curvature: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Near the boxed peak: the worse half of those past a bound are pinned there, repeatedly."""
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    while free.any():
        pull = gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull)
        excess = abs(step - np.clip(step, low, high)) / (high - low + 1e-300)
        if not excess.any():
            break
        free &= excess < np.median(excess[excess > 0])
        step = np.clip(step, low, high)
    return step


def on_grid(point: Floats, metric: Floats) -> Floats:
    """A point of a grid whose meshes are about 1 wide in `metric`, by Babai's nearest planes.

    Each entry is rounded to a power of two, and those before it then make up for that as well as
    they can. So meshes are long where a valley runs, which is where rounding moves a step most.

    >>> valley = 1e6 * np.array([[1.0, -1.0], [-1.0, 1.0]]) + 32 * np.eye(2)
    >>> on_grid(np.array([0.7, 0.7]), valley).tolist()
    [0.75, 0.75]
    """
    factor, failed = lapack.dpotrf(metric + np.diag(_RIDGE * metric.diagonal()))
    if failed or not np.isfinite(factor).all():
        return point
    widths = 2.0 ** -np.round(np.log2(factor.diagonal()))
    shifts, rounded = (factor / factor.diagonal()[:, None]).T, point.copy()
    for k in reversed(range(len(point))):
        rounded[k] = (rounded[k] / widths[k] + _HALF) // 1 * widths[k]
        rounded[:k] -= (rounded[k] - point[k]) * shifts[k, :k]
    return rounded


def bent(information: Floats, secants: Iterable[tuple[Floats, Floats]]) -> Floats:
    """Bend the information to the curvature seen along recent steps, by BFGS updates.

    A simulator is not a draw from the model, so expected and observed curvature differ, and plain
    scoring then zigzags.
    """
    for step, change in secants:
        pushed = information @ step
        expected, seen = step @ pushed, step @ change
        if expected > 0 and 0.1 * expected < seen < 10 * expected:
            information = information + np.outer(change, change) / seen
            information = information - np.outer(pushed, pushed) / expected
    return information
