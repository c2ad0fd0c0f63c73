"""Where the levels of a category lie, so that like levels are near each other."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.codec import stored

_MOST_AXES, _SHARED_AXES = 16, 10


@stored("coordinates")
@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each level has a place along its input, perhaps further coordinates, and an axis of its own.

    The place stands in for the input, and has a range like any other. Along its own axis a level
    is equally far from all the others, for whatever it shares with none.
    """

    input: int
    codes: Floats  # (levels,) in rising order
    shares: Floats  # of the runs
    places: Floats  # about from 0 to 1
    further: Floats  # (levels, any) in the scaled space
    own: float  # the logarithm of the distance along the levels' own axes; -inf for none
    read: bool  # too many for the likelihood to move, they are read from the levels' surfaces

    def index(self, x: Floats) -> Integers:
        """Each run's level, or one past the last for a level that had no runs."""
        at = np.minimum(np.searchsorted(self.codes, x[:, self.input]), len(self.codes) - 1)
        return np.where(self.codes[at] == x[:, self.input], at, len(self.codes))

    def place(self, x: Floats) -> Floats:
        return np.append(self.places, self.places.mean())[self.index(x)]

    def boxed(self, places: Floats) -> Floats:
        """Stretched to fill the unit box."""
        return np.asarray((places - self.places.min()) / (np.ptp(self.places) or 1.0))

    @cached_property
    def axes(self) -> Floats:
        """Unit distances. Many levels share a few axes, at corners that are about as far apart."""
        count = len(self.codes)
        if math.isinf(self.own):
            return np.empty((count, 0))
        if count <= _MOST_AXES:
            return np.eye(count) / math.sqrt(2)
        corners = np.random.default_rng(0).permutation(2**_SHARED_AXES)[:count]
        return (corners[:, None] >> np.arange(_SHARED_AXES) & 1) * math.sqrt(2 / _SHARED_AXES)

    def extra(self, x: Floats, scale: float) -> Floats:
        """The coordinates beside the place, whose `scale` is given.

        In the last, a level that had no runs is as far from the others as they are from each other.
        """
        known = np.hstack([self.further, self.axes * math.exp(self.own)])
        table = np.pad(np.vstack([known, known.mean(axis=0)]), ((0, 0), (0, 1)))
        table[-1, -1] = self.width(scale)
        return table[self.index(x)]

    def width(self, scale: float) -> float:
        """About how far apart the farthest levels are."""
        sides = np.ptp(np.column_stack([self.places * scale, self.further]), axis=0)
        return math.hypot(*sides, math.exp(self.own))

    def stretched(self, factor: float) -> "Coordinates":
        return replace(self, further=self.further * factor, own=self.own + math.log(factor))

    def idle(self) -> "Coordinates":
        """With the place alone."""
        places = self.boxed(self.places)
        return replace(self, places=places, further=self.further[:, :0], own=-math.inf)
