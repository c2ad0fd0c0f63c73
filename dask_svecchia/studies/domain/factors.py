"""The independent pieces of a domain. Each sets one column, or several that move together."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from dask_svecchia.arrays import Floats, Mask

Columns = tuple[int, ...]

_LEAST_PROBABILITY = 1e-12
_HALVINGS = 50


def normal_scores(unit: Floats) -> Floats:
    """The finite standard normal quantiles of some probabilities."""
    return np.asarray(ndtri(np.clip(unit, 1e-15, 1 - 1e-15)))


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

    @abstractmethod
    def log_density(self, x: Floats) -> Floats:
        """Or the logarithm of the chance, if values are discrete."""

    def renumbered(self, places: Mapping[int, int]) -> Self:
        """The same, among other inputs."""
        return replace(self, columns=tuple(places[i] for i in self.columns))

    def ranks(self, x: Floats) -> tuple[Floats, Floats]:
        """For one column, the chances of a value below each of `x`, and of one up to it."""
        z, step = np.zeros((2, len(x))), 8.0
        for _ in range(_HALVINGS):
            values, step = self(ndtr(z).reshape(-1, 1)).reshape(z.shape), step / 2
            z += np.where([values[0] < x[:, 0], values[1] <= x[:, 0]], step, -step)
        return ndtr(z[0]), ndtr(z[1])

    def redrawn(self, x: Floats, kept: Mask, unit: Floats) -> Floats:
        """`x` with some of `parts` kept, and the others drawn given those."""
        return x if kept.any() else self(unit)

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

    def grid(self, part: Columns, points: int) -> Floats:
        """About so many values of one of `parts`, from end to end."""
        low, high = self.box[self.columns.index(part[0])]
        values = np.linspace(low, high, points)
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

    def log_density(self, x: Floats) -> Floats:
        inside = (self.low <= x) & (x <= self.high) & (self.nearest(x) == x)
        return np.where(inside[:, 0], -np.log(self.high - self.low + self.grain), -np.inf)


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
class Decades(Interval):
    """Uniform in the logarithm between two positive ends, and perhaps rounded."""

    whole: bool = False

    @property
    def grain(self) -> float:
        return float(self.whole)

    def __call__(self, unit: Floats) -> Floats:
        low, high = self.low - self.whole / 2, self.high + self.whole / 2
        return np.clip(self.nearest(low * (high / low) ** unit), self.low, self.high)

    def log_density(self, x: Floats) -> Floats:
        near, half = np.clip(self.nearest(x), self.low, self.high)[:, 0], self.whole / 2
        share = np.log((near + half) / (near - half)) if self.whole else 1 / near
        total = np.log((self.high + half) / (self.low - half))
        return np.where(near == x[:, 0], np.log(share / total), -np.inf)

    def nearest(self, x: Floats) -> Floats:
        return np.rint(x) if self.whole else x

    def grid(self, part: Columns, points: int) -> Floats:
        return np.unique(self.nearest(np.geomspace(self.low, self.high, points)))[:, None]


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

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.mean(cdist(x, self.values) == 0, axis=1)))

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

    def log_density(self, x: Floats) -> Floats:
        """From the law's own method, or else from its quantiles."""
        if not self.grain and hasattr(self.law, "logpdf"):
            return np.asarray(self.law.logpdf(x[:, 0]), float)
        below, up_to = self.ranks(x)
        with np.errstate(divide="ignore"):
            if self.grain:
                return np.log(up_to - below)
            step = 1e-4 * np.minimum(below, 1 - below)
            low, high = (self((below + each)[:, None])[:, 0] for each in (-step, step))
            inside = step > 1e-4 * _LEAST_PROBABILITY
            return np.where(inside, np.log(2 * step / (high - low + 1e-300)), -np.inf)

    def renumbered(self, places: Mapping[int, int]) -> Self:
        return replace(super().renumbered(places), support=self.support.renumbered(places))

    def ranks(self, x: Floats) -> tuple[Floats, Floats]:
        if self.grain or not hasattr(self.law, "cdf"):
            return super().ranks(x)
        chance = np.asarray(self.law.cdf(x[:, 0]), float)
        return chance, chance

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
