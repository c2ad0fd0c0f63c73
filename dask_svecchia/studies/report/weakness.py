"""Where along its inputs an emulator is weakest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers

_BINS, _FEWEST, _WORSE = 5, 15, 1.5


def stretches(values: Any) -> Integers:
    """Each run's fifth of the range, by rank; or its level, if there are few or they are text."""
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) <= 2 * _BINS or isinstance(distinct[0], str):
        return which
    return np.searchsorted(np.quantile(values, np.arange(1, _BINS) / _BINS), values, side="right")


def weakest(names: Sequence[str], columns: Sequence[Any], errors: Floats) -> str:
    """In words. Typical errors are compared, with a margin for chance, so no one run decides."""
    best, words = 0.0, "No stretch of any input stands out as worse than the rest."
    logs = np.log(abs(errors) + 0.1 * np.median(abs(errors)) + 1e-300)
    for name, values in zip(names, columns, strict=True):
        which = stretches(values)
        for inside in (which == k for k in np.unique(which)):
            if min(count := inside.sum(), len(inside) - count) < _FEWEST:
                continue
            excess = logs[inside].mean() - logs[~inside].mean()
            sure = excess - 3 * logs.std() * np.sqrt(1 / count + 1 / (len(inside) - count))
            if sure > best and excess > np.log(_WORSE):
                low, high = values[inside].min(), values[inside].max()
                where = f"from {low:.4g} to {high:.4g}" if low != high else _shown(low)
                best = sure
                words = (
                    f"It is weakest where {name} is {where}: errors there are typically "
                    f"{np.exp(excess):,.1f} times those elsewhere."
                )
    return words


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"
