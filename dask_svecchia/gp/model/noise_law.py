"""How the noise of a stochastic simulator varies with its inputs."""

from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats, Integers

_STEP = 1e-6


def waves(place: Floats, terms: Integers) -> Floats:
    """Products of two factors, each an (input, order): 1, a slope, and then cosines."""
    u, order = np.clip(place[:, terms[..., 0]], 0, 1), terms[..., 1]
    factors = np.where(order == 1, 1 - 2 * u, np.cos(np.pi * order * u))
    return np.asarray(factors[..., 0] * factors[..., 1])


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """The nugget is multiplied by the exponential of a sum of `waves` of the warped inputs."""

    terms: Integers  # (terms, 2, 2)
    coefficients: Floats
    low: float  # the ends of that sum at the runs, which it never passes
    high: float

    @property
    def inputs(self) -> Integers:
        return np.unique(self.terms[self.terms[..., 1] > 0][:, 0])

    def __call__(self, place: Floats) -> Floats:
        total = np.zeros(len(place))
        for term, coefficient in zip(self.terms, self.coefficients, strict=True):
            total += coefficient * waves(place, term)
        return np.exp(np.clip(total, self.low, self.high))

    def gradient(self, place: Floats) -> Floats:
        """Of the factor, by the place."""
        gradient = np.zeros_like(place)
        for k in self.inputs:
            step = _STEP * (np.arange(place.shape[1]) == k)
            gradient[:, k] = (self(place + step) - self(place - step)) / (2 * _STEP)
        return gradient
