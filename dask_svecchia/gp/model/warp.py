"""Monotone maps of the unit interval onto itself, for inputs and outputs alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats

BEND_LIMITS = (-18.0, 40.0)
POWER_LIMITS = (-2.5, 2.5)
"""The inverse steepens as exp|μ| at one end, where a rare small error would become a wild one."""


@dataclass(frozen=True, eq=False)
class Warp:
    """A shifted Box–Cox transform of each column, scaled to fix 0 and 1.

    With bend κ and power μ,

        L(u) = log(1 + (exp κ − 1) u) / κ,    w(u) = (exp(μ L) − 1) / (exp μ − 1).

    μ = κ is the identity, μ = 0 a shifted logarithm, and κ < 0 its mirror image; the Box–Cox
    exponent is μ / κ. The shift makes the family the same in any units. A little outside [0, 1],
    before its pole, the map goes on as a straight line; `reach` says how far that is.
    """

    bend: Floats
    power: Floats
    reach: float = 1.0

    def __call__(self, u: Floats) -> Floats:
        inside = np.clip(u, *self._edges)
        w = _grow(_shrink(inside, self.bend), self.power)
        return w if np.array_equal(inside, u) else w + (u - inside) * self.slope(u)

    @cached_property
    def inverse(self) -> "Warp":
        return Warp(self.power, self.bend, self.reach)

    def slope(self, u: Floats) -> Floats:
        """dw/du."""
        k, m = _nonzero(self.bend), _nonzero(self.power)
        level = _shrink(np.clip(u, *self._edges), k)
        return np.exp((m - k) * level) * (m / np.expm1(m) * np.expm1(k) / k)

    def by_bend(self, u: Floats) -> Floats:
        """dL/dκ, for u in [0, 1]. With a power of 0, that is dw/dκ."""
        k = _nonzero(self.bend, 1e-5)
        return (np.exp(k) * u / (1 + np.expm1(k) * u) - _shrink(u, k)) / k

    def derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        """The derivatives of w, and of log dw/du, by κ and μ: each (2, *u.shape), u in [0, 1]."""
        k, m = _nonzero(self.bend, 1e-5), _nonzero(self.power, 1e-5)
        level, moved = _shrink(u, k), self.by_bend(u)
        grown = np.exp(m * level) / np.expm1(m)
        by_power = level * grown + _grow(level, m) / np.expm1(-m)
        log_by_bend = (m - k) * moved - level - 1 / np.expm1(-k) - 1 / k
        log_by_power = level + 1 / m + 1 / np.expm1(-m)
        return np.stack([m * grown * moved, by_power]), np.stack([log_by_bend, log_by_power])

    @cached_property
    def _edges(self) -> tuple[Floats, Floats]:
        margin = self.reach / np.maximum(np.maximum(abs(self.bend), abs(self.power)), 4.0)
        return _grow(-margin, self.bend), _grow(1 + margin, self.bend)


def _nonzero(rate: Floats, least: float = 1e-30) -> Floats:
    return np.where(abs(rate) < least, least, rate)


def _shrink(u: Floats, rate: Floats) -> Floats:
    rate = _nonzero(rate)
    return np.log1p(np.expm1(rate) * u) / rate


def _grow(level: Floats, rate: Floats) -> Floats:
    if not rate.any():
        return level
    rate = _nonzero(rate)
    return np.expm1(rate * level) / np.expm1(rate)
