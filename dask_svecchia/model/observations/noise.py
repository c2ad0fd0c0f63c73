"""How the noise of a stochastic simulator varies with its inputs."""

from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.codec import stored
from dask_svecchia.model.transforms import InputMap

_STEP = 1e-6


def waves(place: Floats, terms: Integers) -> Floats:
    """Products of two factors, each an (input, order): 1, a slope, and then cosines."""
    factors, which = _factors(place, terms)
    return np.asarray((factors[which[:, 0]] * factors[which[:, 1]]).T)


def _factors(place: Floats, terms: Integers) -> tuple[Floats, Integers]:
    """Each distinct factor at every place, and which two each term has."""
    distinct, which = np.unique(terms.reshape(-1, 2), axis=0, return_inverse=True)
    u, order = np.clip(place.T[distinct[:, 0]], 0, 1), distinct[:, 1:]
    return np.where(order == 1, 1 - 2 * u, np.cos(np.pi * order * u)), which.reshape(-1, 2)


@stored("even_noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """A factor on the nugget. This one is 1 everywhere."""

    @property
    def inputs(self) -> Integers:
        """Those along which it varies."""
        return np.empty(0, int)

    def __call__(self, place: Floats) -> Floats:
        """At warped inputs."""
        return np.ones(len(place))

    def at(self, inputs: InputMap, x: Floats) -> Floats | float:
        """At inputs in the user's units."""
        return 1.0

    def gradient(self, place: Floats) -> Floats:
        """Of the factor, by the place."""
        gradient = np.zeros_like(place)
        for k in self.inputs:
            step = _STEP * (np.arange(place.shape[1]) == k)
            gradient[:, k] = (self(place + step) - self(place - step)) / (2 * _STEP)
        return gradient


EVEN = Noise()


@stored("noise_law")
@dataclass(frozen=True, eq=False)
class NoiseLaw(Noise):
    """The nugget is multiplied by the exponential of a sum of `waves` of the warped inputs."""

    terms: Integers  # (terms, 2, 2)
    coefficients: Floats
    low: float  # the ends of that sum at the runs, which it never passes
    high: float

    @property
    def inputs(self) -> Integers:
        return np.unique(self.terms[self.terms[..., 1] > 0][:, 0])

    def __call__(self, place: Floats) -> Floats:
        total, (factors, which) = np.zeros(len(place)), _factors(place, self.terms)
        for (a, b), coefficient in zip(which, self.coefficients, strict=True):
            total += coefficient * (factors[a] * factors[b])
        return np.exp(np.clip(total, self.low, self.high))

    def at(self, inputs: InputMap, x: Floats) -> Floats:
        return self(inputs.warped(x))
