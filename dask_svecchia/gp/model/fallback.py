"""Far from the runs no held-out error vouches for a learned trend, so its gain is not claimed."""

from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats

_OUTSIDE = 0.3  # so many widths outside the training box, none of the gain is left


@dataclass(frozen=True, eq=False)
class Fallback:
    """Adds to the correction, until the variance is about what it would be without the trend.

    That goes by how far the uncorrected variance passes the greatest of any held-out run, and by
    the fourth power of the distance outside the box, like the squared error of a straight line.
    """

    factor: float  # the correction that would undo the trend's gain
    limit: float
    varies: Floats  # 1 for each input that has a box, or else 0

    def __call__(self, base: Floats, place: Floats) -> Floats:
        return self.factor * (np.maximum(1 - self.limit / base, 0) + self._outside(place)[0])

    def gradient(self, base: Floats, place: Floats) -> tuple[Floats, Floats]:
        """Its derivatives by the uncorrected variance, and by the place."""
        by_base = np.where(base > self.limit, self.limit / base / base, 0)
        return self.factor * by_base, self.factor * self._outside(place)[1]

    def _outside(self, place: Floats) -> tuple[Floats, Floats]:
        excess = (place - np.clip(place, 0, 1)) * self.varies / _OUTSIDE
        square = np.minimum(np.square(excess).sum(axis=1), 1)
        return square**2, (4 * square * (square < 1))[:, None] * excess / _OUTSIDE
