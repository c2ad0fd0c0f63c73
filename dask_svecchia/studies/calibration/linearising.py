"""A prediction with tails, a transform or a bound, as the normal law that an observation sees.

A measurement y of g(z), with z a standard normal, has the density ∫ N(y; g(z), σ²) N(z) dz. Making
g straight at the peak of that integrand is exact as σ or the law's width goes to 0, and close in
between.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp

from dask_svecchia.arrays import Floats
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.tails import NORMAL

_HALVINGS = 8


class Linear(NamedTuple):
    """Normal laws in the user's units."""

    mean: Floats
    deviation: Floats
    excess: Floats  # what the logarithm of the true density of the measurement has over theirs


def linearised(law: Marginals, y: Floats, sigma: Floats) -> Linear:
    """The laws, as seen by measurements `y` with the deviations `sigma`."""
    output = law.output
    free = replace(law, output=replace(output, floor=-np.inf, ceiling=np.inf))
    if free.output.linear and law.tails == NORMAL:
        peak = np.zeros_like(law.location)
    else:
        peak = _peak(free, np.clip(y, output.floor, output.ceiling), sigma)
    value, deviation = _tangent(free, peak)
    mean = value - deviation * peak
    if not output.bounded:
        return Linear(mean, deviation, np.zeros_like(mean))
    return _against_bounds(law, mean, np.maximum(deviation, 1e-9 * sigma), y, sigma)


def _tangent(law: Marginals, z: Floats) -> tuple[Floats, Floats]:
    """g and its slope."""
    value = law.at(z)
    return value, law.scale * law.tails.slope(z) / law.output.slope(value)


def _deviates(law: Marginals, y: Floats) -> Floats:
    return law.tails.inverse((law.output(y) - law.location) / (law.scale + 1e-150))


def _peak(law: Marginals, y: Floats, sigma: Floats) -> Floats:
    """By bisection between the prediction and the measurement."""
    near, far = np.zeros_like(law.location), _deviates(law, y)
    for _ in range(_HALVINGS):
        value, slope = _tangent(law, middle := (near + far) / 2)
        onward = abs(y - value) * slope > abs(middle) * sigma**2
        near, far = np.where(onward, middle, near), np.where(onward, far, middle)
    return np.where(near == 0, near, (near + far) / 2)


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
            past = side * _deviates(law, np.array([bound]))
            terms.append(log_ndtr(past) + _log_normal(y - bound, sigma))
            values.append(np.full_like(mean, bound))
    exact = logsumexp(terms, axis=0)
    shares = np.exp(terms - exact)
    mean, deviation = np.sum(shares * values, axis=0), deviation * np.sqrt(shares[0])
    return Linear(mean, deviation, exact - _log_normal(y - mean, np.hypot(deviation, sigma)))


def _log_normal(error: Floats, deviation: Floats) -> Floats:
    return -np.log(deviation) - (error / deviation) ** 2 / 2
