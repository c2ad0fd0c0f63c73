"""A small network, evaluated in double precision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats, Singles
from dask_svecchia.kernels.products import SOFTNESS, network
from dask_svecchia.model.codec import stored


@stored("network")
@dataclass(frozen=True, eq=False)
class Network:
    """offset + size × the layers applied to (u − centres) × scales, with a 1 appended."""

    centres: Floats
    scales: Floats  # 0 for an input that it does not see
    offset: float
    size: float
    layers: tuple[Singles, ...]  # each (units below, units above), as `kernels.training` has them

    name = "network"

    def facts(self) -> dict[str, int]:
        return {}

    def __call__(self, u: Floats) -> Floats:
        return self.offset + self.size * network(*self._doubles, self.standardized(u))

    def standardized(self, u: Floats) -> Floats:
        """What the first layer takes."""
        seen = np.flatnonzero(self.scales)
        points = np.ones((len(u), len(seen) + 1))
        points[:, :-1] = (u[:, seen] - self.centres[seen]) * self.scales[seen]
        return points

    def variance(self, u: Floats) -> Floats:
        """It has no steps whose place is in doubt."""
        return np.zeros(len(u))

    def gradient(self, u: Floats) -> Floats:
        first, hidden, last = self._doubles
        units, slopes = self.standardized(u), []
        for matrix in (first, *hidden):
            sums = np.einsum("ij,kj->ik", units, matrix)
            root = 1 / np.sqrt(sums**2 + SOFTNESS)
            gate = (1 + sums * root) / 2
            units, slope = sums * gate, gate + SOFTNESS / 2 * sums * root**3
            units[:, -1], slope[:, -1] = 1.0, 0.0
            slopes.append(slope)
        back = self.size * last
        for matrix in (*hidden[::-1], first):
            back = np.einsum("ik,kj->ij", back * slopes.pop(), matrix)
        gradient = np.zeros_like(u)
        gradient[:, self.scales != 0] = back[:, :-1]
        return gradient * self.scales

    @cached_property
    def _doubles(self) -> tuple[Floats, Floats, Floats]:
        first, *hidden, last = (np.ascontiguousarray(layer.T, float) for layer in self.layers)
        return first, np.array(hidden), last[0]
