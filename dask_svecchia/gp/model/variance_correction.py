"""The variance correction: one factor, as in the paper, or one that follows local roughness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.gp.model.profile import DEGREE, Profile, basis, screen
from dask_svecchia.kernels.conditionals import BANDS

_LEAST_RUNS = 40  # fewer held-out runs cannot support a local factor
_RUNS_FOR_A_TAIL = 500
_CHI_SQUARE_95 = 3.841458820694124
_START = np.array([0.0, 0.7, *np.zeros(BANDS), -2.0])
_PRIOR = np.array([0.0, 4.0, *np.full(BANDS + 1, 0.3)])


class Moments(NamedTuple):
    """Predictions of the transformed output, before any correction."""

    mean: Floats
    variance: Floats  # of the process alone
    nugget: Floats  # the variance of the estimated noise
    known: Floats  # that of the known noise
    roughness: Floats  # (n, BANDS) near 1 where the model fits the neighbours; NaN for none
    place: Floats  # (n, inputs) see `Profile`

    def take(self, rows: Mask | Integers) -> "Moments":
        return Moments(*(array[rows] for array in self))

    @staticmethod
    def join(parts: Sequence["Moments"]) -> "Moments":
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A query's variance is multiplied by b (w₀ + Σ w_k q_k)^power exp(profile).

    q_k is the mean square of the whitened residuals of its k-th band of neighbours. With a power
    of 0 and a level profile, this is the paper's factor b.
    """

    factor: float = 1.0
    power: float = 0.0
    weights: Floats | None = None  # one for each band, then w₀
    profile: Profile = field(default_factory=Profile.level)

    @property
    def kind(self) -> str | None:
        """The setting that this amounts to."""
        if self.weights is not None:
            return "local"
        return None if self.factor == 1 else "global"

    def __call__(self, moments: Moments) -> Floats:
        """Each query's factor."""
        factor = self.factor * np.exp(self.profile(moments.place))
        if self.weights is None:
            return factor
        return factor * (_bands(moments.roughness) * self.weights).sum(axis=1) ** self.power

    def variance(self, moments: Moments, noise: bool = True) -> Floats:
        """The corrected variance of a new run, or of the process alone."""
        factor = self(moments)
        if noise:
            return factor * (moments.variance + moments.nugget) + moments.known
        return factor * moments.variance


def calibrate(
    kind: str | None, moments: Moments, actual: Floats, groups: Integers | None = None
) -> Calibration:
    """The correction with the best log score on held-out runs.

    A local factor, with or without curves, must beat the simpler ones on runs that it was not
    fitted to, and that share none of their `groups`.
    """
    squares = (actual - moments.mean) ** 2
    if kind is None or len(squares) < 2 or not squares.any():
        return Calibration()
    units = np.arange(len(squares)) if groups is None else np.unique(groups, return_inverse=True)[1]
    if kind == "global" or units.max() + 1 < _LEAST_RUNS:
        return _fit_global(moments, squares)
    ways = _fit_global, fit_local, _fit_curves
    losses, odd = np.zeros(len(ways)), units % 2 == 1
    for half in (odd, ~odd):
        known, unseen = (moments.take(half), squares[half]), (moments.take(~half), squares[~half])
        losses += [_score(way(*known), *unseen) for way in ways]
    best = ways[np.argmin(losses)](moments, squares)
    return best if best.weights is None else _covering(best, moments, squares)


def _covering(calibration: Calibration, moments: Moments, squares: Floats) -> Calibration:
    """Rescaled so that 95% intervals cover 95%, which costs the log score almost nothing."""
    if len(squares) < _RUNS_FOR_A_TAIL or moments.known.any():
        return calibration
    tail = np.quantile(squares / calibration.variance(moments), 0.95) / _CHI_SQUARE_95
    return replace(calibration, factor=calibration.factor * float(np.clip(tail, 0.7, 1.4)))


def _bands(roughness: Floats) -> Floats:
    bands = np.ones((len(roughness), BANDS + 1))
    bands[:, :BANDS] = np.where(np.isnan(roughness), 1.0, roughness)
    return bands


def _score(calibration: Calibration, moments: Moments, squares: Floats) -> float:
    variance = calibration.variance(moments)
    return float(np.sum(np.log(variance) + squares / variance) / 2)


def _fit_global(moments: Moments, squares: Floats) -> Calibration:
    factor = max(float(np.mean(squares / Calibration().variance(moments))), 1e-12)
    if not moments.known.any():
        return Calibration(factor)
    from scipy.optimize import minimize_scalar

    def loss(log: float) -> float:  # known noise can hide the process, so stay near 1 if in doubt
        return _score(Calibration(np.exp(log)), moments, squares) + log**2 / 2

    return Calibration(float(np.exp(minimize_scalar(loss, bounds=(-15, 15)).x)))


def fit_local(moments: Moments, squares: Floats) -> Calibration:
    """The correction by roughness alone with the best log score for these squared errors."""
    return _fit(moments, squares, np.empty(0, int), np.empty(0))


def _fit_curves(moments: Moments, squares: Floats) -> Calibration:
    rough = fit_local(moments, squares)
    curved, precisions = screen(moments.place, squares / rough.variance(moments))
    return _fit(moments, squares, curved, precisions) if len(curved) else rough


def _fit(moments: Moments, squares: Floats, curved: Integers, precisions: Floats) -> Calibration:
    """The vector is log b, the power, the weights' logarithms and the curves' coefficients."""
    from scipy.optimize import minimize

    bands, base = _bands(moments.roughness), moments.variance + moments.nugget
    terms = basis(moments.place[:, curved]).reshape(len(squares), -1)
    start = np.append(_START, np.zeros(terms.shape[1]))
    prior = np.append(_PRIOR, np.repeat(precisions, DEGREE))
    start[0] = np.log(_fit_global(moments, squares).factor)
    prior[0] = float(moments.known.any())

    def unpack(vector: Floats) -> Calibration:
        weights, curves = np.exp(vector[2 : len(_START)]), vector[len(_START) :].reshape(-1, DEGREE)
        profile = replace(Profile.level(), curved=curved, coefficients=curves)
        return Calibration(math.exp(vector[0]), float(vector[1]), weights / weights.sum(), profile)

    def loss(vector: Floats) -> tuple[float, Floats]:
        power, weights = vector[1], np.exp(vector[2 : len(_START)])
        weights /= weights.sum()
        level = bands @ weights
        scaled = np.exp(vector[0] + terms @ vector[len(_START) :]) * level**power * base
        variance = scaled + moments.known
        by_log = (1 - squares / variance) * scaled / variance / 2
        by_weights = power * weights * ((by_log / level) @ bands - by_log.sum())
        gradient = np.r_[by_log.sum(), by_log @ np.log(level), by_weights, by_log @ terms]
        value = np.sum(np.log(variance / base) + squares / variance) + prior @ (vector - start) ** 2
        return value / 2, gradient + prior * (vector - start)

    bounds = [(start[0] - 15, start[0] + 15), (0.0, 1.5), *[(-20.0, 20.0)] * (BANDS + 1)]
    bounds += [(-3.0, 3.0)] * terms.shape[1]
    options = {"ftol": 1e-10}
    return unpack(minimize(loss, start, jac=True, bounds=bounds, options=options).x)
