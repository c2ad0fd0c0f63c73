"""The variance correction that best suits the errors of some held-out runs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.fit.steps import damped_step
from dask_svecchia.kernels.conditionals import BANDS
from dask_svecchia.model.codec import stored
from dask_svecchia.model.variance_correction import (
    DEGREE,
    Correction,
    Moments,
    Profile,
    Sparsity,
    bands_of,
    polynomials,
)

_CHANCE = 2.0  # an input gets a curve if its evidence is over so many times that of pure chance
_LEAST_RUNS = 40  # fewer held-out runs can neither support a local factor, nor narrow intervals
_RUNS_FOR_A_TAIL = 500
_CHI_SQUARE_95 = 3.841458820694124
_SPARSITY_PRIOR = 10.0
_STEPS, _REACH, _TOLERANCE = 60, 2.0, 1e-3  # of scoring; the last is in nats
_START = np.array([0.0, 0.7, *np.zeros(BANDS), -2.0])
_PRIOR = np.array([0.0, 4.0, *np.full(BANDS + 1, 0.3)])


def student(degrees: float) -> float:
    """About how much more variance a 95% interval needs if the scale came from so few errors."""
    return 1 + 2.5 / degrees


@stored("cross-fitted")
class CrossFitted(NamedTuple):
    """The correction from all the held-out runs, and those that can be tested on them."""

    whole: Correction
    halves: tuple[Correction, Correction]  # from the `odd` runs or groups, and from the rest
    odd: Integers


def fit_correction(
    kind: str | None, moments: Moments, actual: Floats, units: Integers, curves: bool = True
) -> CrossFitted:
    """The correction with the best log score on held-out runs.

    A local factor must beat a global one on runs that it was not fitted to, and that share none of
    their `units`: their groups, or else their rows. With `curves` it may follow inputs too.
    """
    squares, labels = (actual - moments.mean) ** 2, np.unique(units)
    odd = np.isin(units, labels[1::2])
    if kind is None or len(labels) < 2 or not squares.any():
        return CrossFitted(Correction(), (Correction(), Correction()), labels[1::2])
    parts = [(moments.take(half), squares[half]) for half in (odd, ~odd)]
    ways = [_fit_global, _fit_curves if curves else fit_local] if kind == "local" else [_fit_global]
    ways = [_fit_no_narrower] if kind == "local" and len(labels) < _LEAST_RUNS else ways
    fits = {way: [way(*part) for part in parts] for way in ways}
    best = min(
        ways, key=lambda w: _log_score(fits[w][0], *parts[1]) + _log_score(fits[w][1], *parts[0])
    )
    found, parts = [*fits[best], best(moments, squares)], [*parts, (moments, squares)]
    if len(squares) >= _RUNS_FOR_A_TAIL and not moments.known.any():
        found = [_covering(each, *part) for each, part in zip(found, parts, strict=True)]
    return CrossFitted(found[2], (found[0], found[1]), labels[1::2])


def _covering(correction: Correction, moments: Moments, squares: Floats) -> Correction:
    """A local one rescaled so that 95% intervals cover 95%, at almost no cost in the log score."""
    if correction.weights is None:
        return correction
    tail = np.quantile(squares / correction.variance(moments), 0.95) / _CHI_SQUARE_95
    return replace(correction, factor=correction.factor * float(np.clip(tail, 0.7, 1.4)))


def _fit_no_narrower(moments: Moments, squares: Floats) -> Correction:
    return Correction(max(_fit_global(moments, squares).factor, 1.0))


def _log_score(correction: Correction, moments: Moments, squares: Floats) -> float:
    variance = correction.variance(moments)
    return float(np.sum(np.log(variance) + squares / variance) / 2)


def _fit_global(moments: Moments, squares: Floats) -> Correction:
    factor = max(float(np.mean(squares / Correction().variance(moments))), 1e-12)
    if not moments.known.any():
        return Correction(factor)
    from scipy.optimize import minimize_scalar

    def loss(log: float) -> float:  # known noise can hide the process, so stay near 1 if in doubt
        return _log_score(Correction(np.exp(log)), moments, squares) + log**2 / 2

    return Correction(float(np.exp(minimize_scalar(loss, bounds=(-15, 15)).x)))


def fit_local(moments: Moments, squares: Floats, tolerance: float = _TOLERANCE) -> Correction:
    """The correction without curves that has the best log score for these squared errors."""
    return _fit(moments, squares, np.empty(0, int), np.empty(0), tolerance)


def _fit_curves(moments: Moments, squares: Floats) -> Correction:
    rough = fit_local(moments, squares)
    curved, precisions = screen(moments.place, squares / rough.variance(moments))
    return _fit(moments, squares, curved, precisions) if len(curved) else rough


def _fit(
    moments: Moments,
    squares: Floats,
    curved: Integers,
    precisions: Floats,
    tolerance: float = _TOLERANCE,
) -> Correction:
    """The vector is log b, the power, the weights' logarithms, the curves and the sparsity."""
    outside = moments.known + moments.doubt
    bands, base = bands_of(moments.roughness), moments.variance + moments.nugget
    terms = polynomials(moments.place[:, curved]).reshape(len(squares), -1)
    sparsity = Sparsity(0.0, *np.quantile(np.maximum(base, 1e-100), [0.05, 1]).tolist())
    terms = np.column_stack([terms, sparsity.level(base)])
    start = np.append(_START, np.zeros(terms.shape[1]))
    prior = np.r_[_PRIOR, np.repeat(precisions, DEGREE), _SPARSITY_PRIOR]
    start[0] = np.log(_fit_global(moments, squares).factor)
    prior[0] = float(moments.known.any())

    def unpack(vector: Floats) -> Correction:
        weights, curves = (
            np.exp(vector[2 : len(_START)]),
            vector[len(_START) : -1].reshape(-1, DEGREE),
        )
        profile = replace(Profile.level(), curved=curved, coefficients=curves)
        return Correction(
            math.exp(vector[0]),
            float(vector[1]),
            weights / weights.sum(),
            profile,
            replace(sparsity, power=float(vector[-1])),
        )

    def loss(vector: Floats) -> tuple[float, Floats, Floats]:
        """With each run's variance, and the part of it that is corrected."""
        weights = np.exp(vector[2 : len(_START)])
        level = bands @ (weights / weights.sum())
        scaled = (
            np.exp(vector[0] + terms @ vector[len(_START) :] + vector[1] * np.log(level)) * base
        )
        variance = scaled + outside
        value = np.sum(np.log(variance / base) + squares / variance) + prior @ (vector - start) ** 2
        return value / 2, variance, scaled

    low, high = np.full((2, len(start)), [[-3.0], [3.0]])
    low[: len(_START)], high[: len(_START)] = -20.0, 20.0
    low[[0, 1, -1]], high[[0, 1, -1]] = (start[0] - 15, 0.0, 0.0), (start[0] + 15, 1.5, 1.0)
    vector, found, reach = start, loss(start), np.full(len(start), _REACH)
    by = np.column_stack([np.ones((len(base), len(_START))), terms])  # log `scaled`, by the vector
    for _ in range(_STEPS):
        weights, (value, variance, scaled) = np.exp(vector[2 : len(_START)]), found
        shares = bands * (weights := weights / weights.sum())
        level = bands @ weights
        by[:, 1], by[:, 2 : len(_START)] = (
            np.log(level),
            vector[1] * (shares / level[:, None] - weights),
        )
        part, surprise = scaled / variance, squares / variance
        gradient = ((surprise - 1) * part / 2) @ by - prior * (vector - start)
        information = (by.T * (part**2 * (1 + surprise) / 4)) @ by + np.diag(prior)
        step = damped_step(information, gradient, reach, low - vector, high - vector)
        while (promise := gradient @ step) > tolerance and not (found := loss(vector + step))[
            0
        ] < value:
            step /= 3
        if not promise > tolerance:
            break
        vector = vector + step
    return unpack(vector)


def screen(place: Floats, surprises: Floats) -> tuple[Integers, Floats]:
    """The inputs along which squared standardised errors drift, and a prior precision for each.

    Without a drift, an input's statistic is about `DEGREE`. The prior's variance is what
    would explain the excess.
    """
    n, spread = len(place), max(float(surprises.std()), 1e-300)
    centred, ratios = (surprises - surprises.mean()) / spread, np.empty(place.shape[1])
    for k, column in enumerate(place.T):
        terms = polynomials(column) - polynomials(column).mean(axis=0)
        ratios[k] = np.square(terms @ np.linalg.lstsq(terms, centred, 1e-3)[0]).sum() / DEGREE
    curved = np.flatnonzero(ratios > _CHANCE)
    return curved, n / 4 / (ratios[curved] - 1)
