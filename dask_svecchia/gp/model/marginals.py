"""Each query's predictive law in the user's units: a normal, seen through the output's warp."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.gp.model.transforms import OutputMap

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS /= _WEIGHTS.sum()
_TAIL = 8.5  # standard deviations past which a normal has no mass, to rounding


@dataclass(frozen=True, eq=False)
class Marginals:
    """Independent predictions of one output: output(y) is normal with `location` and `scale`."""

    location: Floats
    scale: Floats
    output: OutputMap

    @property
    def mean(self) -> Floats:
        """The mean of each query."""
        return self._moments[0]

    @property
    def std(self) -> Floats:
        """The standard deviation of each query."""
        return self._moments[1]

    def quantile(self, probability: float) -> Floats:
        """The value that each query falls below with this probability."""
        if not 0 < probability < 1:
            raise InputError(f"The probability is {probability!r}; pass a number between 0 and 1.")
        return self.output.inverse(self.location + self.scale * ndtri(probability))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The ends of the central interval that holds this share of the probability."""
        if not 0 < level < 1:
            raise InputError(
                f"The level is {level!r}; pass a number between 0 and 1, such as 0.95."
            )
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def sample(self, k: int = 1, random_state: Any = 0) -> Floats:
        """(n, k) independent draws."""
        draws = np.random.default_rng(random_state).standard_normal((len(self.location), k))
        return self.output.inverse(self.location[:, None] + self.scale[:, None] * draws)

    def standardized(self, y: ArrayLike) -> Floats:
        """The errors of `y` as standard normal deviates, if the predictions are calibrated."""
        return (self.output(self._matching(y)) - self.location) / self.scale

    def log_density(self, y: ArrayLike) -> Floats:
        """The logarithm of the density at `y`, in the user's units."""
        slope = self.output.slope(self._matching(y))
        return np.log(slope / self.scale) - (self.standardized(y) ** 2 + math.log(2 * math.pi)) / 2

    def crps(self, y: ArrayLike) -> Floats:
        """The continuous ranked probability score of `y`: E|Y − y| − ½ E|Y − Y′|."""
        y, z = self._matching(y), self.standardized(y)
        if self.output.warp is None:
            return self.std * (z * (2 * ndtr(z) - 1) + 2 * _density(z) - 1 / math.sqrt(math.pi))
        # Twice the mean pinball loss over quantiles, integrated on either side of its kink.
        kink, total = np.clip(z, -_TAIL, _TAIL), np.zeros(len(y))
        for end, above in ((-_TAIL, 0.0), (_TAIL, 1.0)):
            for node, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
                at = kink + (end - kink) * (node + 1) / 2
                loss = (self.output.inverse(self.location + self.scale * at) - y) * (
                    above - ndtr(at)
                )
                total += weight * abs(end - kink) * _density(at) * loss
        return total

    def mean_gradient(self, by_location: Floats, by_scale: Floats) -> Floats:
        """The gradient of `mean`, given the (n, inputs) gradients of `location` and `scale`."""
        slopes = 1 / self.output.slope(self._at_nodes())
        return (slopes @ _WEIGHTS)[:, None] * by_location + (slopes @ (_WEIGHTS * _NODES))[
            :, None
        ] * by_scale

    def _at_nodes(self, rows: slice = slice(None)) -> Floats:
        return self.output.inverse(self.location[rows, None] + self.scale[rows, None] * _NODES)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        if self.output.warp is None:
            return self.output.inverse(self.location), self.scale * self.output.scale
        mean, std = np.empty((2, len(self.location)))
        for start in range(0, len(mean), 4096):
            rows = slice(start, start + 4096)
            values = self._at_nodes(rows)
            mean[rows] = (values * _WEIGHTS).sum(axis=1)
            std[rows] = np.sqrt(((values - mean[rows, None]) ** 2 * _WEIGHTS).sum(axis=1))
        # Where the spread is lost in the rounding of the mean, the slope gives it.
        linear = self.scale / self.output.slope(mean)
        return mean, np.where(linear < 1e-10 * abs(mean), linear, std)

    def _matching(self, y: ArrayLike) -> Floats:
        y = np.asarray(y, float)
        if y.shape != self.location.shape:
            raise InputError(
                f"y has shape {y.shape}; pass one value a query, {self.location.shape}."
            )
        return y


def _density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
