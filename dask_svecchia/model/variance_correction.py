"""The variance correction: one factor, as in the paper, or one that follows local roughness."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dask_svecchia.arrays import Floats, Integers, Mask, within
from dask_svecchia.kernels.conditionals import BANDS
from dask_svecchia.model.codec import stored
from dask_svecchia.model.tails import NORMAL, Tails

DEGREE = 4
_ORDERS = np.arange(1.0, DEGREE + 1)


@stored("moments")
class Moments(NamedTuple):
    """Predictions of the transformed output, before any correction."""

    mean: Floats
    variance: Floats  # of the process alone
    nugget: Floats  # the variance of the estimated noise
    known: Floats  # that of the known noise
    roughness: Floats  # (n, BANDS) near 1 where the model fits the neighbours; NaN for none
    place: Floats  # (n, inputs) the warped inputs, which span [0, 1] over the training box
    doubt: Floats  # the variance that the terms add, which is not corrected

    def take(self, rows: Mask | Integers) -> "Moments":
        return Moments(*(array[rows] for array in self))

    def shrunk(self, share: float) -> "Moments":
        """Under a process that has this share of the variance."""
        variance, nugget = self.variance * share, self.nugget * share
        return self._replace(variance=variance, nugget=nugget, roughness=self.roughness / share)

    @staticmethod
    def join(parts: Sequence["Moments"]) -> "Moments":
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))


@stored("profile")
@dataclass(frozen=True, eq=False)
class Profile:
    """How the logarithm of the correction changes along the inputs.

    It is a sum of curves, which are level outside the box, and a rise past the box for idle inputs.
    An idle input's effect is hidden by the error only within the box. At k widths outside, it
    could be k times as large, so the variance is multiplied by 1 + k².
    """

    curved: Integers  # the inputs that have a curve
    coefficients: Floats  # (curved, DEGREE) of the Chebyshev polynomials from degree 1 up
    idle: Integers  # the inputs that the covariance does not see
    widths: Floats  # (idle,) where the box ends for each: 1, or 0 if the input was constant

    @classmethod
    def level(cls) -> "Profile":
        return cls(np.empty(0, int), np.empty((0, DEGREE)), np.empty(0, int), np.empty(0))

    def __call__(self, place: Floats) -> Floats:
        """The logarithm of each query's factor."""
        if len(self.curved):
            terms = polynomials(place.take(self.curved, 1)) * self.coefficients
            total = np.add.reduce(terms, (-2, -1))
        else:
            total = np.zeros(len(place))
        if len(self.idle):
            total += np.log1p(np.square(self._excess(place)).sum(axis=1))
        return total

    def gradient(self, place: Floats) -> Floats:
        """Its derivatives by the place."""
        gradient, excess, u = np.zeros_like(place), self._excess(place), place[:, self.curved]
        series = chebyshev.chebder(np.pad(self.coefficients.T, ((1, 0), (0, 0))), scl=2)
        slopes = chebyshev.chebval(2 * np.clip(u, 0, 1) - 1, series, tensor=False)
        gradient[:, self.curved] = slopes * ((u >= 0) & (u <= 1))
        gradient[:, self.idle] += 2 * excess / (1 + np.square(excess).sum(axis=1, keepdims=True))
        return gradient

    def _excess(self, place: Floats) -> Floats:
        return np.asarray((u := place[:, self.idle]) - within(u, 0, self.widths), float)


def polynomials(place: Floats) -> Floats:
    """The (n, inputs, DEGREE) polynomials."""
    return np.cos(np.arccos(2.0 * within(place, 0.0, 1.0) - 1.0)[..., None] * _ORDERS)


@stored("sparsity")
@dataclass(frozen=True, eq=False)
class Sparsity:
    """How the correction changes from where runs are dense to where they are sparse.

    It is a power of the uncorrected variance, within the range that held-out runs had.
    """

    power: float
    low: float
    high: float

    def level(self, base: Floats) -> Floats:
        """The logarithm of that variance, from the middle of the range."""
        return np.log(within(base, self.low, self.high) / (self.low * self.high) ** 0.5)

    def exponent(self, base: Floats) -> Floats:
        """The power that holds at each."""
        return np.where((base > self.low) & (base < self.high), self.power, 0.0)


@stored("fallback")
@dataclass(frozen=True, eq=False)
class Fallback:
    """Where runs are sparser than about any held-out run, a learned trend's gain is not claimed.

    Past that `limit`, the uncorrected variance counts as it would without the trend.
    """

    factor: float
    limit: float

    def __call__(self, base: Floats) -> Floats:
        return self.factor * np.maximum(1 - self.limit / base, 0)


@stored("calibration")
@dataclass(frozen=True, eq=False)
class Correction:
    """A query's variance is multiplied by b (w₀ + Σ w_k q_k)^power exp(profile) × sparsity.

    q_k is the mean square of the whitened residuals of its k-th band of neighbours. With a power
    of 0 and a level profile, this is the paper's factor b.
    """

    factor: float = 1.0
    power: float = 0.0
    weights: Floats | None = None  # one for each band, then w₀
    profile: Profile = field(default_factory=Profile.level)
    sparsity: Sparsity | None = None
    fallback: Fallback | None = None  # with a learned trend; it is added to the factor
    tails: Tails = NORMAL  # of a new run's error
    loudest: float = math.inf  # the greatest factor on the noise; past it is the simulator's detail
    detail: float = 0.0  # the share of the noise that may be such detail too

    @classmethod
    def stacked(cls, each: Sequence["Correction"]) -> "Correction":
        """For moments with a first axis of outputs. They have one `idle` and no `fallback`."""

        def column(values: Sequence[Any]) -> Any:
            return np.array(values, float)[:, None]

        curved = np.unique(np.concatenate([c.profile.curved for c in each])).astype(int)
        curves = np.zeros((len(each), 1, len(curved), DEGREE))
        for own, c in zip(curves, each, strict=True):
            own[0, np.searchsorted(curved, c.profile.curved)] = c.profile.coefficients
        sparsities = np.array([astuple(c.sparsity or Sparsity(0.0, 1.0, 1.0)) for c in each])
        return cls(
            column([c.factor for c in each]),
            column([c.power for c in each]),
            column([np.eye(BANDS + 1)[-1] if c.weights is None else c.weights for c in each]),
            replace(each[0].profile, curved=curved, coefficients=curves),
            Sparsity(*map(column, sparsities.T)),
            loudest=column([c.loudest for c in each]),
            detail=column([c.detail for c in each]),
        )

    @property
    def kind(self) -> str | None:
        """The setting that this amounts to."""
        if self.weights is not None:
            return "local"
        return None if self.factor == 1 else "global"

    @property
    def is_local(self) -> bool:
        """Whether a query's factor depends on its nearest runs."""
        return self.weights is not None or self.fallback is not None

    def __call__(self, moments: Moments) -> Floats:
        """Each query's factor."""
        if self.fallback is None:
            return self.product(moments)
        return self.product(moments) + self.fallback(moments.variance + moments.nugget)

    def is_precautionary(self, moments: Moments) -> Mask:
        """Where most of the factor is the `fallback`, which no held-out error has shown."""
        return self(moments) > 2 * self.product(moments)

    def product(self, moments: Moments) -> Floats:
        """The same without any `fallback`."""
        level = self.profile(moments.place)
        if sparsity := self.sparsity:
            level = level + sparsity.power * sparsity.level(moments.variance + moments.nugget)
        factor = self.factor * np.exp(level)
        if self.weights is None:
            return factor
        return factor * np.add.reduce(bands_of(moments.roughness) * self.weights, -1) ** self.power

    def slopes(self, moments: Moments) -> tuple[Floats, Floats]:
        """Of the corrected variance, by the uncorrected one and by the place."""
        base, product = moments.variance + moments.nugget, self.product(moments)
        by_base = product * (1 + (self.sparsity.exponent(base) if self.sparsity else 0))
        if self.fallback:
            by_base += self.fallback.factor * (base > self.fallback.limit)
        return by_base, base[:, None] * (product[:, None] * self.profile.gradient(moments.place))

    def variance(self, moments: Moments, noise: bool = True) -> Floats:
        """The corrected variance of a new run, or of its mean."""
        factor = self(moments)
        if noise:
            return factor * (moments.variance + moments.nugget) + moments.known + moments.doubt
        return factor * moments.variance + self.unresolved(factor) * moments.nugget + moments.doubt

    def noise(self, moments: Moments) -> Floats:
        """The variance of a run about its mean."""
        factor = self(moments)
        return (factor - self.unresolved(factor)) * moments.nugget + moments.known

    def unresolved(self, factor: Floats) -> Floats:
        """The part of a factor on the nugget that counts as the emulator's error, not as noise."""
        return factor - (1 - self.detail) * np.minimum(factor, self.loudest)


def bands_of(roughness: Floats) -> Floats:
    bands = np.empty((*roughness.shape[:-1], BANDS + 1))
    bands[..., :BANDS], bands[..., BANDS] = roughness, 1.0
    bands[np.isnan(bands)] = 1.0
    return bands
