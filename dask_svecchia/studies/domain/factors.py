"""The independent pieces of a domain. Each sets one column, or several that move together."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dask_svecchia.arrays import Floats

Columns = tuple[int, ...]

_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """Arrays of values have a column for each of `columns`."""

    columns: Columns

    @property
    @abstractmethod
    def box(self) -> Floats:
        """The (columns, 2) least and greatest values."""

    @abstractmethod
    def __call__(self, unit: Floats) -> Floats:
        """Values from as many probabilities, of which it may leave some unused."""

    @property
    def grain(self) -> float:
        """The usual step from one value to the next; 0 if they are continuous."""
        return 0.0

    @property
    def parts(self) -> tuple[Columns, ...]:
        """What counts as one input in a sensitivity analysis."""
        return (self.columns,)

    def nearest(self, x: Floats) -> Floats:
        """The nearest values that can be run, to some within the box."""
        return x

    def moved(self, x: Floats, part: Columns, values: Floats) -> Floats:
        """`x` with one of `parts` at these values, and the rest as little changed as may be."""
        return values

    def grid(self, part: Columns, points: int) -> Floats:
        """About so many values of one of `parts`, from end to end."""
        ends = self.box[self.columns.index(part[0])]
        values = np.linspace(*ends, points)
        return (np.unique(np.rint(values)) if self.grain else values)[:, None]


@dataclass(frozen=True, eq=False)
class Interval(Factor):
    """Uniform between two ends."""

    low: float
    high: float

    @property
    def box(self) -> Floats:
        return np.array([[self.low, self.high]])

    def __call__(self, unit: Floats) -> Floats:
        return np.minimum(self.low + unit * (self.high - self.low), self.high)


class Whole(Interval):
    """Each whole number between two whole ends is as likely as the others."""

    @property
    def grain(self) -> float:
        return 1.0

    def __call__(self, unit: Floats) -> Floats:
        return np.minimum(self.low + np.floor(unit * (self.high - self.low + 1)), self.high)

    def nearest(self, x: Floats) -> Floats:
        return np.rint(x) + 0.0  # never -0


@dataclass(frozen=True, eq=False)
class Levels(Factor):
    """One of a finite list, such as a category. A level that is listed twice is twice as likely."""

    values: Floats  # (levels, columns)

    @property
    def box(self) -> Floats:
        return np.column_stack([self.values.min(axis=0), self.values.max(axis=0)])

    @property
    def grain(self) -> float:
        return float(np.ptp(self.values, axis=0).max()) / max(len(self.values) - 1, 1)

    def __call__(self, unit: Floats) -> Floats:
        count = len(self.values)
        return self.values[np.minimum((unit[:, 0] * count).astype(int), count - 1)]

    def nearest(self, x: Floats) -> Floats:
        return self.values[cdist(x, self.values).argmin(axis=1)]

    def grid(self, part: Columns, points: int) -> Floats:
        """Every level; none if they set several columns at once, and so lie along no one axis."""
        levels = np.unique(self.values, axis=0)
        if len(self.columns) == 1:
            return levels
        return levels[::-1] if (np.count_nonzero(levels, axis=1) == 1).all() else levels[:0]


@dataclass(frozen=True, eq=False)
class Law(Factor):
    """The values of `support`, weighted by anything with a `ppf`. Its tails may pass the box."""

    law: Any
    support: Factor

    @property
    def box(self) -> Floats:
        return self.support.box

    @property
    def grain(self) -> float:
        return self.support.grain

    def __call__(self, unit: Floats) -> Floats:
        inside = np.clip(unit[:, 0], _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return self.nearest(np.asarray(self.law.ppf(inside), float)[:, None])

    def nearest(self, x: Floats) -> Floats:
        return self.support.nearest(x)

    def grid(self, part: Columns, points: int) -> Floats:
        return self.support.grid(part, points)


@dataclass(frozen=True, eq=False)
class Spread:
    """The distribution of some values. Unless it is `stepped`, it fills the gaps between them."""

    values: Floats
    stepped: bool

    def ppf(self, probabilities: Any) -> Floats:
        if self.stepped:
            return np.quantile(self.values, probabilities, method="inverted_cdf")
        return np.interp(probabilities, np.linspace(0, 1, len(self.values)), np.sort(self.values))
