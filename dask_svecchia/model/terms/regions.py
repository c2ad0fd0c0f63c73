"""A member of a learned trend that has a network for each region of the inputs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.model.codec import stored
from dask_svecchia.model.terms.network import Network


@stored("border")
class Border(NamedTuple):
    """Across it, one side gives way to the other with two continuous derivatives."""

    input: int
    start: float
    width: float

    def across(self, u: Floats) -> Floats:
        """How far each point is, from 0 to 1."""
        return np.clip((u[:, self.input] - self.start) / self.width, 0, 1)

    def share(self, u: Floats) -> Floats:
        """That of the upper side."""
        t = self.across(u)
        return t**3 * (10 + t * (6 * t - 15))

    def slope(self, u: Floats) -> Floats:
        """Of that share."""
        t = self.across(u)
        return 30 * (t * (1 - t)) ** 2 / self.width


@stored("regions")
@dataclass(frozen=True, eq=False)
class Regions:
    """Two sides of a border, each of which may be divided again."""

    border: Border
    below: "Regions | Network"
    above: "Regions | Network"

    name = Network.name

    def facts(self) -> dict[str, int]:
        return {"regions": sum(each.facts().get("regions", 1) for each in (self.below, self.above))}

    def __call__(self, u: Floats) -> Floats:
        share, values = self.border.share(u), np.zeros(len(u))
        for side, weight in (self.below, 1 - share), (self.above, share):
            if len(rows := np.flatnonzero(weight > 0)):
                values[rows] += weight[rows] * side(u[rows])
        return values

    def variance(self, u: Floats) -> Floats:
        """It has no steps whose place is in doubt."""
        return np.zeros(len(u))

    def gradient(self, u: Floats) -> Floats:
        share, slope, gradient = self.border.share(u), self.border.slope(u), np.zeros_like(u)
        for side, weight in (self.below, 1 - share), (self.above, share):
            if len(rows := np.flatnonzero(weight > 0)):
                gradient[rows] += weight[rows, None] * side.gradient(u[rows])
        if len(rows := np.flatnonzero(slope)):
            gap = self.above(u[rows]) - self.below(u[rows])
            gradient[rows, self.border.input] += slope[rows] * gap
        return gradient
