"""A prediction through a transform or against a bound, as the normal law that an observation sees.

A measurement y of g(t), with t normal, has the density ∫ N(y; g(t), σ²) N(t; μ, s²) dt. Making g
straight at the peak of that integrand is exact as σ → 0 and as s → 0, and close in between.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp

from dask_svecchia.arrays import Floats
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap

_HALVINGS = 8


class Linear(NamedTuple):
    """Normal laws in the user's units."""

    mean: Floats
    deviation: Floats
    excess: Floats  # what the logarithm of the true density of the measurement has over theirs


def linearised(law: Marginals, y: Floats, sigma: Floats) -> Linear:
    """The laws, as seen by measurements `y` with the deviations `sigma`."""
    output, location, scale = law.output, law.location, law.scale
    free = replace(output, floor=-np.inf, ceiling=np.inf)
    peak = (
        location
        if free.linear
        else _peak(free, law, np.clip(y, output.floor, output.ceiling), sigma)
    )
    value = free.inverse(peak)
    slope = 1 / free.slope(value)
    mean, deviation = value + slope * (location - peak), slope * scale
    if not output.bounded:
        return Linear(mean, deviation, np.zeros_like(mean))
    return _against_bounds(law, mean, np.maximum(deviation, 1e-9 * sigma), y, sigma)


def _peak(output: OutputMap, law: Marginals, y: Floats, sigma: Floats) -> Floats:
    """By bisection between the prediction and the measurement."""
    near, far = law.location, np.broadcast_to(output(y), law.location.shape)
    for _ in range(_HALVINGS):
        value = output.inverse(middle := (near + far) / 2)
        pull = abs(y - value) * law.scale**2
        onward = pull > abs(middle - law.location) * output.slope(value) * sigma**2
        near, far = np.where(onward, middle, near), np.where(onward, far, middle)
    return (near + far) / 2


def _against_bounds(
    law: Marginals, mean: Floats, deviation: Floats, y: Floats, sigma: Floats
) -> Linear:
    """The value lies on the floor, between the bounds, or on the ceiling."""
    output, total = law.output, np.hypot(deviation, sigma)
    given, narrow = mean + (deviation / total) ** 2 * (y - mean), deviation * sigma / total
    low, high = (output.floor - given) / narrow, (output.ceiling - given) / narrow
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    between = log_ndtr(high) + np.log(1e-300 - np.expm1(log_ndtr(low) - log_ndtr(high)))
    terms, values = [_log_normal(y - mean, total) + between], [mean]
    for side, bound in ((1, output.floor), (-1, output.ceiling)):
        if np.isfinite(bound):
            past = side * (output(np.array([bound])) - law.location) / (law.scale + 1e-150)
            terms.append(log_ndtr(past) + _log_normal(y - bound, sigma))
            values.append(np.full_like(mean, bound))
    exact = logsumexp(terms, axis=0)
    shares = np.exp(terms - exact)
    mean, deviation = np.sum(shares * values, axis=0), deviation * np.sqrt(shares[0])
    return Linear(mean, deviation, exact - _log_normal(y - mean, np.hypot(deviation, sigma)))


def _log_normal(error: Floats, deviation: Floats) -> Floats:
    return -np.log(deviation) - (error / deviation) ** 2 / 2
