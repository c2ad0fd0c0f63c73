"""From the user's inputs and output to the space in which the process is stationary."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, within
from dask_svecchia.model.codec import stored
from dask_svecchia.model.coordinates import Coordinates

BEND_LIMITS = (-18.0, 40.0)
POWER_LIMITS = (-2.5, 2.5)
"""The inverse steepens as exp|μ| at one end, where a rare small error would become a wild one."""
_MOST_SKEW = 0.5  # as for a lognormal law with this deviation, whose mean is 13% above its median
_PAIRS = 256
_FARTHEST = 1e30  # queries beyond this correlate with nothing, and their squares must not overflow


@stored("warp")
@dataclass(frozen=True, eq=False)
class Warp:
    """A shifted Box–Cox transform of each column, scaled to fix 0 and 1.

    With bend κ and power μ,

        L(u) = log(1 + (exp κ − 1) u) / κ,    w(u) = (exp(μ L) − 1) / (exp μ − 1).

    μ = κ is the identity, μ = 0 a shifted logarithm, and κ < 0 its mirror image; the Box–Cox
    exponent is μ / κ. The shift makes the family the same in any units. A little outside [0, 1],
    before its pole, the map goes on as a straight line; `reach` says how far that is, unless a
    `margin` in L is given. A line from beside a pole is steep enough to fling a point that is just
    outside the box many widths away. So if it `eases`, its slope falls to 1 within a second margin.
    """

    bend: Floats
    power: Floats
    reach: float = 1.0
    margin: float | None = None
    eases: bool = False  # such a warp has no `inverse`

    def __call__(self, u: Floats) -> Floats:
        inside, (_, _, m, grown) = self._inside(u), self._rates
        w = self._level(inside) if self._logarithmic else np.expm1(m * self._level(inside)) / grown
        if not np.count_nonzero(beyond := u - inside):
            return w
        slope, spare = self._slopes(inside)
        return w + beyond * (slope - spare) + self._margin * np.tanh(beyond * spare / self._margin)

    @classmethod
    def of_inputs(cls, bend: Floats) -> "Warp":
        """Shifted logarithms."""
        return cls(bend, np.zeros_like(bend), eases=True)

    @cached_property
    def inverse(self) -> "Warp":
        return Warp(self.power, self.bend, self.reach, self.margin)

    def slope(self, u: Floats) -> Floats:
        """dw/du."""
        slope, spare = self._slopes(inside := self._inside(u))
        if not self.eases:
            return slope
        return np.asarray(slope - spare * np.tanh((u - inside) * spare / self._margin) ** 2)

    def _slopes(self, inside: Floats) -> tuple[Floats, Floats | float]:
        """The slope, and how much of it is lost as it eases."""
        k, bent, m, grown = self._rates
        slope = np.exp((m - k) * self._level(inside)) * (m / grown * bent / k)
        return slope, np.maximum(slope - 1, 0) if self.eases else 0.0

    def _level(self, u: Floats) -> Floats:
        return np.log1p(self._rates[1] * u) / self._rates[0]

    def _inside(self, u: Floats) -> Floats:
        return within(u, *self._edges)

    @cached_property
    def _rates(self) -> tuple[Floats, Floats, Floats, Floats]:
        k, m = _nonzero(self.bend), _nonzero(self.power)
        return k, np.expm1(k), m, np.expm1(m)

    @cached_property
    def _logarithmic(self) -> bool:
        return not self.power.any()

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

    def excess(self, u: Floats) -> Floats:
        """How far each is along the straight line."""
        return u - self._inside(u)

    @cached_property
    def _margin(self) -> Floats:
        margin = self.reach / np.maximum(np.maximum(abs(self.bend), abs(self.power)), 4.0)
        return margin if self.margin is None else np.full_like(margin, self.margin)

    @cached_property
    def _edges(self) -> tuple[Floats, Floats]:
        return _grow(-self._margin, self.bend), _grow(1 + self._margin, self.bend)


@cache
def _fixed_points(inputs: int) -> Floats:
    return np.random.default_rng(0).random((2 * _PAIRS, inputs))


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


@stored("input_map")
@dataclass(frozen=True, eq=False)
class InputMap:
    """Inputs go to the unit box, through a warp each, and through a linear map.

    With w the warped inputs, z = w (diag(1) + mixing) diag(scales). `mixing` may have more columns
    than there are inputs. An input with a scale of 0 has no coordinate of its own. In the unit box
    a category stands at the place of its level, and its other coordinates come last in z.
    """

    low: Floats
    span: Floats
    scales: Floats  # one over each range, in the unit box; 1 for the extra columns of `mixing`
    warp: Warp | None = None
    mixing: Floats | None = None
    categories: tuple[Coordinates, ...] = ()

    def __call__(self, x: Floats) -> Floats:
        """The scaled coordinates z."""
        return self.project(self.warped(x), x)

    def unit(self, x: Floats) -> Floats:
        u = x - self.low
        u /= self.span
        for category in self.categories:
            u[:, category.input] = category.place(x)
        return within(u, -_FARTHEST, _FARTHEST)

    def warped(self, x: Floats) -> Floats:
        return self.unit(x) if self.warp is None else self.warp(self.unit(x))

    def raw(self, u: Floats) -> Floats:
        """Inputs that are spread over the training box as `u` is over the unit box."""
        x = u * self.span + self.low
        for each in self.categories:
            x[..., each.input] = each.codes[(u[..., each.input] * len(each.codes)).astype(int)]
        return x

    def project(self, w: Floats, x: Floats) -> Floats:
        extras = [each.extra(x, self.scales[each.input]) for each in self.categories]
        return np.hstack([self._linear(w), *extras]) if extras else self._linear(w)

    def pulled(self, by_z: Floats) -> Floats:
        """Derivatives by z, as those by the warped inputs."""
        return by_z[:, : len(self.axes)] @ self.matrix.T

    @cached_property
    def dims(self) -> int:
        """The number of coordinates of z."""
        return self(self.low[None]).shape[1] if self.categories else len(self.axes)

    @property
    def continuous(self) -> Mask:
        """The inputs that are no category."""
        return ~np.isin(np.arange(len(self.low)), [each.input for each in self.categories])

    def _linear(self, w: Floats) -> Floats:
        if self.mixing is not None:  # not BLAS, whose rounding depends on the other rows
            return np.einsum("ij,jk->ik", w, self.matrix)
        whole = len(self.axes) == w.shape[1]
        return (w if whole else w.take(self.axes, axis=1)) * self.scales[self.axes]

    @cached_property
    def axes(self) -> Integers:
        """Which entries of `scales` give a coordinate. There is always at least one."""
        return np.flatnonzero(self.scales) if self.scales.any() else np.zeros(1, int)

    @cached_property
    def matrix(self) -> Floats:
        """The linear map from warped inputs to z."""
        full = np.eye(len(self.low), len(self.scales))
        full = full if self.mixing is None else full + self.mixing
        return np.ascontiguousarray((full * self.scales)[:, self.axes])

    @property
    def relevance(self) -> Floats:
        """How far z moves as each input crosses the training box."""
        relevance = np.linalg.norm(self.matrix, axis=1)
        for category in self.categories:
            relevance[category.input] = category.width(relevance[category.input])
        return relevance

    @cached_property
    def separations(self) -> Floats:
        """The logarithms of the distances between some fixed pairs of points of the box."""
        z = self(self.raw(_fixed_points(len(self.low))))
        return np.log(np.linalg.norm(z[:_PAIRS] - z[_PAIRS:], axis=1) + 1e-300)

    @property
    def monotone(self) -> bool:
        return self.mixing is None and not self.categories

    def metric(self, scaled: bool) -> "InputMap":
        """The space of order and neighbours: this map, or else the unit box alone."""
        return self if scaled else InputMap(self.low, self.span, np.ones(len(self.low)))

    def stretched(self, factor: float) -> "InputMap":
        """The same map with every distance multiplied by `factor`."""
        categories = tuple(category.stretched(factor) for category in self.categories)
        return replace(self, scales=self.scales * factor, categories=categories)

    def slope(self, x: Floats) -> Floats:
        """The derivative of each warped input by its raw one."""
        return (1.0 if self.warp is None else self.warp.slope(self.unit(x))) / self.span


@stored("output_map")
@dataclass(frozen=True, eq=False)
class OutputMap:
    """The output goes through a warp of its own range, and is then centred and scaled.

    The way back stops at the output's bounds. With a negative `span`, the range is taken from its
    top, `low`, so that the small values of a negative output keep their digits.
    """

    low: float
    span: float
    centre: float
    scale: float
    warp: Warp | None = None
    floor: float = -math.inf
    ceiling: float = math.inf
    widest: float = math.inf  # a law's mean is taken as if its deviation were at most this

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.floor) or math.isfinite(self.ceiling)

    @property
    def linear(self) -> bool:
        """Whether a normal law comes back as a normal law."""
        return self.warp is None and not self.bounded

    def tamed(self, noise: float) -> "OutputMap":
        """With means that the tails of wide laws cannot carry toward the warp's pole.

        Only the deviation of the `noise`, which runs have shown, always counts in full.
        """
        if self.warp is None:
            return self
        bend, power = self.warp.bend.item(), float(_nonzero(self.warp.power).item())
        curvature = abs(bend - power) * math.expm1(abs(power)) / abs(power)  # the greatest
        own = _MOST_SKEW * abs(self.span) / self.scale / max(curvature, 1e-30)
        return replace(self, widest=math.hypot(own, 2 * noise))

    def times(self, factor: float) -> "OutputMap":
        """That of the output multiplied by a positive number."""
        names = "low", "span", "centre", "scale", "floor", "ceiling"
        return replace(self, **{name: getattr(self, name) * factor for name in names})

    def on_bound(self, y: Floats) -> Mask:
        return (y <= self.floor) | (y >= self.ceiling)

    def __call__(self, y: Floats) -> Floats:
        if self.warp is None:
            return (y - self.centre) / self.scale
        return (self.warp(self.unit(y)) * self.span + (self.low - self.centre)) / self.scale

    def unit(self, y: Floats) -> Floats:
        return (y - self.low) / self.span

    def inverse(self, t: Floats) -> Floats:
        if self.warp is None:
            y = t * self.scale + self.centre
        else:
            y = self.warp.inverse(self._warped(t)) * self.span + self.low
        return np.clip(y, self.floor, self.ceiling) if self.bounded else y

    def doubt(self, t: Floats, scale: Floats) -> Floats:
        """A deviation to add to `scale` where a learned warp is taken past the outputs seen.

        Its shift is known only as well as the runs at that end are, so the error in the output's
        own units does not fall below theirs. Where it must go straight, half the way is added.
        """
        if self.warp is None or self.warp.margin is None:
            return np.zeros(t.shape)
        w, back = self._warped(t), self.warp.inverse
        if not np.count_nonzero(abs(w - 0.5) > 0.5):
            return np.zeros(t.shape)
        steeper = np.maximum(back.slope(np.clip(w, 0, 1)) / back.slope(w) - 1, 0)
        excess = back.excess(w) * (self.span / self.scale / 2)
        return np.asarray(excess + np.sign((w - 0.5) * self.span) * steeper * scale)

    def _warped(self, t: Floats) -> Floats:
        return (t * self.scale + (self.centre - self.low)) / self.span

    def slope(self, y: Floats) -> Floats:
        """dt/dy."""
        slope = np.ones_like(y) if self.warp is None else self.warp.slope(self.unit(y))
        return slope / self.scale
