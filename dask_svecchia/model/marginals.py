"""Each query's predictive law in the user's units: a normal, through tails and a warp."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # which loads a submodule when it is first used
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.model.tails import NORMAL, Tails
from dask_svecchia.model.transforms import OutputMap

NOTICED_PULL = 0.01
"""As a share of the output's range, how far a mean must be from its median to be lopsided."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS /= _WEIGHTS.sum()
_EVEN_NODES, _EVEN_WEIGHTS = np.polynomial.legendre.leggauss(40)
_QUARTILE = 0.6745
_NOTICED, _NEWTON_STEPS = 1 + 1e-4, 4  # a noise that widens a law less than the first moves no mean
_TAIL = 8.5  # standard deviations past which a normal has no mass, to rounding


@dataclass(frozen=True, eq=False)
class Marginals:
    """Independent predictions of one output: output(y) = location + scale × tails(z).

    z is a standard normal, and `location` and `scale` are the mean and deviation of output(y).
    Whatever of that law lies past a bound of the output is a mass on the bound.
    """

    location: Floats
    scale: Floats
    output: OutputMap
    unskewed: Mask | None = None  # the queries whose median is taken as their mean
    tails: Tails = NORMAL

    def take(self, rows: slice | Mask | Integers) -> "Marginals":
        """Those of some of the queries."""
        unskewed = None if self.unskewed is None else self.unskewed[rows]
        return Marginals(self.location[rows], self.scale[rows], self.output, unskewed, self.tails)

    def at(self, z: Floats | float) -> Floats:
        """Each query's value at a standard normal deviate."""
        return self.output.inverse(self.location + self.scale * self.tails(np.asarray(z)))

    @cached_property
    def mean(self) -> Floats:
        """The mean of each query."""
        if self._averaged:
            return self._tamed._moments[0]
        mean, rest = self._median.copy(), ~np.asarray(self.unskewed)
        if rest.any():
            mean[rest] = self.take(rest).mean
        return mean

    @property
    def _averaged(self) -> bool:
        return self.unskewed is None or not np.count_nonzero(self.unskewed)

    @property
    def _tamed(self) -> "Marginals":
        """See `OutputMap.widest`."""
        return self._narrowed or self

    @cached_property
    def _narrowed(self) -> "Marginals | None":
        if self.output.warp is None or not np.count_nonzero(self.scale > self.output.widest):
            return None
        return replace(self, scale=np.minimum(self.scale, self.output.widest))

    @cached_property
    def _median(self) -> Floats:
        return self.output.inverse(self.location)

    @property
    def std(self) -> Floats:
        """The standard deviation of each query."""
        return self._moments[1]

    @property
    def lopsided(self) -> Mask:
        """Where a long tail pulls the mean past a quartile, so that the median says more."""
        noticed = NOTICED_PULL * abs(self.output.span)
        known = self._averaged  # then the deviation comes with the mean
        if self.output.warp is None or (known and not np.count_nonzero(self._tamed.std > noticed)):
            return np.zeros(len(self.location), bool)  # a mean is within a deviation of the median
        median = self._median
        if np.count_nonzero(found := abs(self.mean - median) > noticed):
            pulled = abs(self.output(self.mean) - self.location) > _QUARTILE * self.scale
            found &= pulled & ~self.output.on_bound(median)
        return np.asarray(found)

    def quantile(self, probability: float) -> Floats:
        """The value that each query falls below with this probability."""
        if not 0 < probability < 1:
            raise InputError(f"The probability is {probability!r}; pass a number between 0 and 1.")
        return self.at(scipy.special.ndtri(probability))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The ends of the central interval that holds this share of the probability."""
        check_level(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def sample(self, k: int = 1, random_state: Any = 0) -> Floats:
        """(n, k) independent draws."""
        draws = np.random.default_rng(random_state).standard_normal((len(self.location), k))
        return np.ascontiguousarray(self.at(draws.T).T)

    def standardized(self, y: ArrayLike) -> Floats:
        """The errors of `y` as standard normal deviates, if the predictions are calibrated."""
        z = self._deviates(y := self._matching(y))
        if self.output.bounded:  # a run on a bound takes the middle of the mass there
            for side, on in ((1, y == self.output.floor), (-1, y == self.output.ceiling)):
                z[on] = side * scipy.special.ndtri_exp(
                    scipy.special.log_ndtr(side * z[on]) - math.log(2)
                )
        return z

    def log_density(self, y: ArrayLike) -> Floats:
        """The logarithm of the density at `y`, in the user's units; on a bound, of its mass."""
        output, z = self.output, self._deviates(y := self._matching(y))
        density = np.log(output.slope(y) / self.scale / self.tails.slope(z))
        density -= (z**2 + math.log(2 * math.pi)) / 2
        if not output.bounded:
            return density
        cases = [(y < output.floor) | (y > output.ceiling), y == output.floor, y == output.ceiling]
        return np.select(
            cases, [-np.inf, scipy.special.log_ndtr(z), scipy.special.log_ndtr(-z)], density
        )

    def crps(self, y: ArrayLike) -> Floats:
        """The continuous ranked probability score of `y`: E|Y − y| − ½ E|Y − Y′|."""
        z = self._deviates(y := self._matching(y))
        if self.output.linear and self.tails == NORMAL:
            return self.std * (
                z * (2 * scipy.special.ndtr(z) - 1) + 2 * _density(z) - 1 / math.sqrt(math.pi)
            )
        # Twice the mean pinball loss over quantiles, integrated on either side of its kink.
        kink, total = np.clip(z, -_TAIL, _TAIL), np.zeros(len(y))
        for end, above in ((-_TAIL, 0.0), (_TAIL, 1.0)):
            for node, weight in zip(_EVEN_NODES, _EVEN_WEIGHTS, strict=True):
                at = kink + (end - kink) * (node + 1) / 2
                loss = (self.at(at) - y) * (above - scipy.special.ndtr(at))
                total += weight * abs(end - kink) * _density(at) * loss
        return total

    def mean_gradient(self, by_location: Floats, by_scale: Floats) -> Floats:
        """The gradient of `mean`, given the (n, inputs) gradients of `location` and `scale`."""
        nodes, weights, values = self._tamed._quadrature(slice(None))
        slopes = weights / self.output.slope(values) * ~self.output.on_bound(values)
        shifted, stretched = slopes.sum(axis=1), (slopes * nodes).sum(axis=1)
        stretched *= self.scale <= self.output.widest
        if self.unskewed is not None:
            own = ~self.output.on_bound(self._median) / self.output.slope(self._median)
            shifted = np.where(self.unskewed, own, shifted)
            stretched = stretched * ~self.unskewed
        return np.asarray(shifted[:, None] * by_location + stretched[:, None] * by_scale)

    def as_mean_of(self, runs: "Marginals") -> "Marginals":
        """The law of the mean response, from this one of the process and that of new `runs`.

        Through a transform or at a bound, noise moves the mean. The answer has the mean of `runs`,
        and moves with the process as that does. Under a logarithm it is exact.
        """
        if self.output.linear or not np.count_nonzero(runs.scale > _NOTICED * self.scale):
            return self
        gap = abs(runs.mean - self.mean)
        rows = (runs.scale > _NOTICED * self.scale) & (gap > (_NOTICED - 1) * self.std)
        law, runs, near = self.take(rows), runs.take(rows), (gap < self.std)[rows]
        moved = law.scale * runs._pull
        law = replace(law, location=np.where(near, law.location, self.output(runs.mean)))
        for _ in range(_NEWTON_STEPS if len(moved) else 0):
            pull = law._pull + 1e-300
            law = replace(law, scale=np.clip(moved / pull, 1e-150, runs.scale))
            step = np.clip((runs.mean - law.mean) / pull, -runs.scale, runs.scale)
            law = replace(law, location=law.location + step)
        location, scale = self.location.copy(), self.scale.copy()
        location[rows], scale[rows] = law.location, law.scale
        return replace(self, location=location, scale=scale)

    @property
    def _pull(self) -> Floats:
        """The derivative of `mean` by `location`."""
        return self.mean_gradient(np.ones((1, 1)), np.zeros((1, 1)))[:, 0]

    def _quadrature(self, rows: slice) -> tuple[Floats, Floats, Floats]:
        """Standardised errors, their weights, and the output at each.

        Through a warp, heavy tails would let the rarest errors decide the moments. So only those
        of a skewed noise count there.
        """
        tails = self.tails if self.output.warp is None or self.tails.skew else NORMAL
        output, location, scale = self.output, self.location[rows, None], self.scale[rows, None]
        nodes, weights = _NODES, _WEIGHTS
        if output.bounded:  # evenly between the bounds, and a node past each for its mass
            low, high = (
                tails.inverse((end - location) / np.maximum(scale, 1e-150)).clip(-_TAIL, _TAIL)
                for end in output(np.clip([output.floor, output.ceiling], -1e100, 1e100))
            )
            nodes = low + (high - low) * (_EVEN_NODES + 1) / 2
            weights = _EVEN_WEIGHTS * _density(nodes) * (high - low) / 2
            nodes = np.hstack([low - 1, nodes, high + 1])
            weights = np.hstack([scipy.special.ndtr(low), weights, scipy.special.ndtr(-high)])
            weights /= weights.sum(axis=1, keepdims=True)
        nodes = tails(nodes)
        return nodes, weights, output.inverse(location + scale * nodes)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        if self.output.linear:
            return self.output.inverse(self.location), self.scale * self.output.scale
        mean, std = np.empty(len(self.location)), np.empty(len(self.location))
        for start in range(0, len(mean), 4096):
            rows = slice(start, start + 4096)
            _, weights, values = self._quadrature(rows)
            values -= np.add.reduce(values * weights, 1, out=mean[rows])[:, None]
            np.sqrt(np.add.reduce(values * values * weights, 1), std[rows])
        if self.output.bounded:
            np.clip(mean, self.output.floor, self.output.ceiling, out=mean)
        rounding = 1e-10 * (abs(mean) + abs(self.output.low))
        if np.count_nonzero(std < rounding):  # unless a bound took the spread, the slope gives it
            linear = self.scale / self.output.slope(mean)
            std = np.where(linear < rounding, linear, std)
        return mean, std

    def _deviates(self, y: Floats) -> Floats:
        return self.tails.inverse((self.output(y) - self.location) / self.scale)

    def _matching(self, y: ArrayLike) -> Floats:
        y = np.asarray(y, float)
        if y.shape != self.location.shape:
            raise InputError(
                f"y has shape {y.shape}; pass one value a query, {self.location.shape}."
            )
        return y


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"The level is {level!r}; pass a number between 0 and 1, such as 0.95.")


def _density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
