"""A fidelity whose runs are too few to estimate ranges from.

Its own process is given the cheaper level's shape, or a round one, at a ladder of sizes. Each is
weighed by its exact evidence, under a prior that the levels move together, and most likely in the
same units. The likeliest is kept, with a variance that gives the 95% intervals of them all.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.starts import Start
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.terms.fidelity import LinkedTrend
from dask_svecchia.model.transforms import InputMap

FEW = 25

_WIDTHS = np.geomspace(0.03, 10, 12)  # of the box, in the scaled space
_USUAL_WIDTH, _WIDTH_SPREAD = 1.5, 1.5  # a normal prior on the logarithm
_SIZES = np.geomspace(1e-12, 1e4, 65)  # variances across the box, over the cheaper level's own
_USUAL_SIZE, _SIZE_SPREAD, _ANY_SIZE = 0.1, 2.0, 0.2  # a lognormal prior, and the rest's weight
_GAINS = ((0.1, 0.5), (1.5, 0.5))  # the gain's deviation about 1, and its prior weight
_OTHER_UNITS = (1.5, 0.01)  # the same, about the gain that the spreads of the two levels suggest
_NUGGETS = ((1e-9, 0.9), (0.1, 0.1))  # as shares of that variance, likewise
_PROBES = 200


class _Case(NamedTuple):
    evidences: Floats  # at each of the sizes
    parameters: Parameters
    gain: float
    mean: Floats  # at the probes
    variance: Floats
    own: Floats  # that of the process alone, given its trend


def from_few(problem: Problem, plain: Start, below: Parameters) -> Start:
    """Parameters that leave nothing to estimate. `plain` has the trend with the cheaper level."""
    base, extent, settings = plain.parameters, problem.extent, problem.settings
    trend = base.trend
    assert isinstance(trend, LinkedTrend)
    u = np.random.default_rng(settings.seed).random((_PROBES, len(extent.low) - 1))
    probes = np.where(extent.varies[:-1], base.inputs.raw(u), extent.low[:-1])
    base = base.knowing(np.vstack([problem.sample.x, probes]))
    shapes = [base.inputs]
    if settings.ranges is None and below.inputs.relevance.any():
        shapes.insert(0, below.inputs)
    cases = [case for shape in shapes for case in _cases(problem, base, shape, probes)]
    evidences = np.array([case.evidences for case in cases])
    weights = np.exp(evidences - evidences.max())
    best = cases[np.argmax(weights.sum(axis=1))]
    spreads = [
        np.mean(case.variance) * _SIZES / _SIZES[np.argmax(case.evidences)]
        + np.mean((case.mean - best.mean) ** 2)
        for case in cases
    ]
    variance = best.parameters.variance * _covering(weights, np.array(spreads)) / np.mean(best.own)
    trend = replace(trend, gain=best.gain, free=False)
    beta = best.parameters.beta[:-1]
    return Start(replace(best.parameters, trend=trend, variance=variance, beta=beta), Free())


def _covering(weights: Floats, variances: Floats) -> float:
    """The variance of the normal law that has the 95% interval of this mixture of normal laws."""
    from scipy.optimize import brentq
    from scipy.special import ndtr, ndtri

    logs, weights = np.log(variances + 1e-300), weights / weights.sum()

    def missed(log: float) -> float:
        return float(np.sum(weights * ndtr(ndtri(0.025) * np.exp((log - logs) / 2)))) - 0.025

    return math.exp(brentq(missed, logs.min() - 1, logs.max() + 1, xtol=1e-6))


def _size_prior() -> Floats:
    """The logarithm of each size's weight."""
    usual = np.exp(-((np.log(_SIZES / _USUAL_SIZE) / _SIZE_SPREAD) ** 2) / 2)
    return np.log((1 - _ANY_SIZE) * usual / usual.sum() + _ANY_SIZE / len(_SIZES))


def _cases(problem: Problem, base: Parameters, shape: InputMap, probes: Floats) -> Iterator[_Case]:
    """For each width, nugget and prior of the gain, the case at the likeliest variance."""
    settings, sites = (
        problem.settings,
        problem.merger(problem.extent.varies[:-1]).separate(problem.sample),
    )
    x, n = np.vstack([sites.x, probes]), len(sites.y)
    basis = base.trend.basis(x, shape)
    own, term, trend = basis[:, :-1], basis[:, -1], base.trend
    assert isinstance(trend, LinkedTrend)
    term = term - term[:n].mean() * trend.has_intercept
    same = 1.0 if base.output.warp else 1 / trend.units  # under a warp, units are a ratio's
    gains = [*((same, *each) for each in _GAINS), (1.0, *_OTHER_UNITS)]
    inherited = trend.error(sites.x)
    z, size = shape(x), float(np.var(term)) + 1e-12
    apart = np.square(z[:, None] - z[:n]).sum(axis=2)
    width = math.sqrt(2 * z.var(axis=0).sum() * 6) or 1.0
    nuggets = _NUGGETS if settings.nugget is None else ((settings.nugget, 1.0),)
    for wanted in _WIDTHS if settings.ranges is None else [width]:
        stretch = wanted / width
        gamma = variogram(base.nu, (apart * stretch**2).ravel()).reshape(apart.shape)
        across = float(gamma[n:].mean()) + 1e-12
        prior = -((math.log(wanted / _USUAL_WIDTH) / _WIDTH_SPREAD) ** 2) / 2
        for (share, weight), (unit, deviation, chance) in product(nuggets, gains):
            nugget = share * across if settings.nugget is None else share
            noise = base.known_noise(sites) + unit**2 * inherited
            left = base.output(sites.y) - unit * term[:n]
            data = _Data(gamma, nugget, noise, own, unit * term, left, deviation)
            variances = _SIZES * unit**2 * size / across
            evidences = data.evidence(variances) + _size_prior() + prior + math.log(weight * chance)
            variance = float(variances[np.argmax(evidences)])
            gain, mean, whole, alone = data.predicted(variance)
            inputs = shape.stretched(stretch)
            parameters = replace(base, inputs=inputs, variance=variance, nugget=nugget)
            yield _Case(evidences, parameters, unit * gain, mean, whole, alone)


class _Data(NamedTuple):
    """Arrays have the runs' rows first, and then the probes'."""

    gamma: Floats  # (rows, runs) the variogram
    nugget: float
    noise: Floats
    own: Floats  # the trend's terms, whose prior is flat
    term: Floats
    left: Floats  # the runs less the term
    deviation: float

    def _system(self, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The runs' covariance, the basis at all the rows, and its coefficients' precision."""
        n, basis = len(self.left), np.column_stack([self.own, self.term])
        correlation = 1 - self.gamma[:n] + (self.nugget + 1e-13) * np.eye(n)
        covariance = np.multiply.outer(variance, correlation) + np.diag(self.noise)
        precision = basis[:n].T @ np.linalg.solve(covariance, basis[:n])
        precision += np.diag(np.r_[np.full(self.own.shape[1], 1e-8), self.deviation**-2])
        return covariance, basis, precision

    def evidence(self, variances: Floats) -> Floats:
        covariance, basis, precision = self._system(variances)
        basis, values = basis[: len(self.left)], self.left[:, None]
        beta = np.linalg.solve(precision, basis.T @ np.linalg.solve(covariance, values))
        left = values - basis @ beta
        squares = abs(np.sum(left * np.linalg.solve(covariance, left), axis=(1, 2)))
        squares += (beta[:, -1, 0] / self.deviation) ** 2
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(precision)[1]
        return np.asarray(-(logs + squares) / 2 - math.log(self.deviation))

    def predicted(self, variance: float) -> tuple[float, Floats, Floats, Floats]:
        """The gain; and at the probes the mean, its variance, and that of the process alone."""
        covariance, basis, precision = self._system(variance)
        n, cross = len(self.left), variance * (1 - self.gamma[len(self.left) :])
        beta = np.linalg.solve(precision, np.linalg.solve(covariance, self.left) @ basis[:n])
        weights = np.linalg.solve(covariance, cross.T).T
        unmet = basis[n:] - weights @ basis[:n]
        alone = np.maximum(variance - np.sum(weights * cross, axis=1), 1e-13 * variance)
        whole = alone + np.sum(unmet * np.linalg.solve(precision, unmet.T).T, axis=1)
        return 1 + float(beta[-1]), self.term[n:] + weights @ self.left + unmet @ beta, whole, alone
