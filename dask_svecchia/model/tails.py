"""The shape of a predictive law: a normal, or one with heavier tails and perhaps a skew."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.model.codec import stored

_FARTHEST = 300.0  # of the argument of sinh, whose square must not overflow


@stored("tails")
@dataclass(frozen=True)
class Tails:
    """Johnson's S_U law with mean 0 and variance 1, as a rising map of a standard normal z.

    Before it is standardised, the map is sinh(weight × z + atanh skew). A weight of 0 is the normal
    law, and 0.6 is close to Student's t with 5 degrees of freedom. Up to a weight of 1, a central
    95% interval stays within 3% of ±1.96 deviations if there is no skew.

    Examples
    --------
    >>> Tails(0.6)(np.array([0.0, 1.96, 2.576])).round(2).tolist()
    [0.0, 2.02, 3.08]
    """

    weight: float = 0.0
    skew: float = 0.0  # between −1 and 1, where the law is a lognormal

    def __call__(self, z: Floats) -> Floats:
        if not self.weight:
            return z
        centre, spread = self._moments
        return (np.sinh(self._argument(z)) - centre) / spread

    def inverse(self, error: Floats) -> Floats:
        if not self.weight:
            return error
        centre, spread = self._moments
        return (np.arcsinh(error * spread + centre) - math.atanh(self.skew)) / self.weight

    def slope(self, z: Floats) -> Floats:
        if not self.weight:
            return np.ones_like(z)
        return np.cosh(self._argument(z)) * (self.weight / self._moments[1])

    @property
    def symmetric(self) -> "Tails":
        return Tails(self.weight)

    def _argument(self, z: Floats) -> Floats:
        return np.clip(self.weight * z + math.atanh(self.skew), -_FARTHEST, _FARTHEST)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        shift, grown = math.atanh(self.skew), math.expm1(self.weight**2)
        variance = grown * ((grown + 1) * math.cosh(2 * shift) + 1) / 2
        return math.sqrt(grown + 1) * math.sinh(shift), math.sqrt(variance)


NORMAL = Tails()
