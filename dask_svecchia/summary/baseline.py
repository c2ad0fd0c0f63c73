"""A straight-line fit, beside which an emulator's error can be put in proportion."""

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.record import Fit

_RIDGE = 1e-3  # of standardised inputs; it matters only if they nearly outnumber the runs
_MOST_FLAGS = 100


def baseline_rmse(fit: Fit, x: Floats | None = None, y: Floats | None = None) -> float:
    """That of a linear regression on the fit's held-out sample, or of its mean if that is less.

    It is tested on the runs `x` and `y`, or else on each run of the sample left out in turn.
    """
    held = fit.held_out
    raw, n = _terms(fit, held.x), len(held.y)
    centre, size = raw.mean(axis=0), raw.std(axis=0) + 1e-300
    terms, values = (raw - centre) / size, held.y - held.y.mean()
    solved = np.linalg.solve(terms.T @ terms + _RIDGE * np.eye(len(centre)), terms.T)
    if x is None or y is None:
        leverage = 1 / n + np.einsum("ij,ji->i", terms, solved)
        errors = (values - terms @ (solved @ values)) / np.maximum(1 - leverage, 1e-9)
    else:
        moved = np.where(raw.std(axis=0) > 0, _terms(fit, x) - centre, 0) / size
        values, errors = y - held.y.mean(), y - held.y.mean() - moved @ (solved @ values)
    return float(np.sqrt(min(np.mean(errors**2), np.mean(values**2))))


def _terms(fit: Fit, x: Floats) -> Floats:
    """The inputs in the unit box, and a flag for each level of a category."""
    inputs = fit.parameters.inputs
    few = (each for each in inputs.categories if len(each.codes) <= _MOST_FLAGS)
    flags = [x[:, each.input, None] == each.codes for each in few]
    varies = fit.record.high > fit.record.low
    return np.hstack([inputs.unit(x)[:, inputs.continuous & varies], *flags])
