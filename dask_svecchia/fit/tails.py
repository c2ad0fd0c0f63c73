"""The tails that best suit the standardised errors of some held-out runs."""

from bisect import bisect
from functools import cache
from itertools import pairwise

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.model.tails import Tails

_WEIGHTS, _SKEWS = np.linspace(0, 1, 21).tolist(), (-0.95, -0.8, -0.5, 0.5, 0.8, 0.95)
_USUAL, _SPREAD = 0.9, 0.15  # a normal prior on the weight, for a simulator that has no noise
_SKEW_TOLL = 3.0  # nats


def fit_tails(errors: Floats, noisy: float) -> Tails:
    """The likeliest, where noise is the share `noisy` of the errors' variance.

    A noise is presumed normal, and an emulator's own errors heavy-tailed. Only noise can be skewed.
    """
    errors = errors[np.isfinite(errors)]

    @cache
    def loss(tails: Tails) -> float:
        z = tails.inverse(errors)
        prior = ((tails.weight - _USUAL * (1 - noisy)) / _SPREAD) ** 2 / 2
        toll = _SKEW_TOLL * bool(tails.skew)
        return float(np.sum(z**2 / 2 + np.log(tails.slope(z)))) + prior + toll

    def best(skew: float) -> Tails:
        """Where the loss stops falling, as it has one trough."""
        steps = [*pairwise(Tails(weight, skew) for weight in _WEIGHTS)]
        falls = bisect(steps, False, key=lambda pair: loss(pair[0]) <= loss(pair[1]))
        return Tails(_WEIGHTS[falls], skew)

    return min(map(best, (0.0, *_SKEWS) if noisy > 0.5 else (0.0,)), key=loss)
