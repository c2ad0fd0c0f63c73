"""A step up a quadratic model that is trusted only so far."""

import numpy as np
from scipy.linalg import lapack

from dask_svecchia.arrays import Floats, Mask

_RIDGE = 1e-10  # of the diagonal, so that rounding leaves no direction without curvature
_AIM, _SHORT, _TRIES = 0.85, 0.6, 30  # the first two are shares of the reach


def damped_step(
    information: Floats, gradient: Floats, reach: Floats, low: Floats, high: Floats
) -> Floats:
    """Levenberg and Marquardt's step, damped until no entry passes its `reach`.

    Entries that would pass `low` or `high` are held there. Those with an infinite reach are not
    damped. The peak in a box would instead take every flat direction as far as it may go, where the
    model is least true.
    """
    scale = np.sqrt(np.maximum(information.diagonal(), 0) + 1e-6 * abs(gradient) + 1e-30)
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
