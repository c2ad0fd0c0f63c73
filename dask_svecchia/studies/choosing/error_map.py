"""Where a model errs: its own variances, scaled by how wrong they were at the runs nearby."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.studies.choosing.metric import SAME, JoinedMetric
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.drawing import hypercube
from dask_svecchia.studies.probing import Risk
from dask_svecchia.studies.spacing import Metric, Spacing
from dask_svecchia.surrogate.surrogate import Surrogate

_NEIGHBORS = 6
_TRUST = 0.1  # the weight of a variance as it is, beside the errors at all those neighbours
_FLOOR = 1e-24  # of an output's variance, which is rounding


class Forecast(NamedTuple):
    """Each is (points, processes)."""

    mean: Floats
    error: Floats  # the squared error that is expected of the mean
    noise: Floats  # the variance of a run about the mean response

    def take(self, rows: Integers) -> "Forecast":
        return Forecast(*(each[rows] for each in self))


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """Even points `x` of a domain, where runs succeed, and the model's forecast at each."""

    model: Surrogate
    served: Sequence[int]  # processes
    domain: Domain
    metric: Metric
    x: Floats
    executor: Executor

    @classmethod
    def of(
        cls,
        model: Surrogate,
        domain: Domain,
        served: Sequence[int],
        points: int,
        risk: float,
        seed: int,
        executor: Executor | None,
    ) -> "ErrorMap":
        x = hypercube(domain, points, (seed, model.runs.size))
        danger = Risk.of(model, x, risk, executor, served)
        x, domain = x[danger.safe], domain.noting(danger.notes)
        metric = JoinedMetric.for_runs(model, served, domain, x)
        return cls(model, served, domain, metric, x, model.placed(executor))

    @cached_property
    def nearest(self) -> tuple[Floats, Floats]:
        """Each point's squared distance to the nearest run, and that run's output."""
        model = self.model
        return Spacing.of(model.runs, self.metric, self.executor, model.selection).nearest(self.x)

    @cached_property
    def forecast(self) -> Forecast:
        return self.at(self.x)

    @cached_property
    def weights(self) -> Floats:
        """Of each process's squared error. Outputs count alike, each by its spread over `x`."""
        mean, error, noise = self.forecast
        spreads = mean.var(axis=0) + (error + noise).mean(axis=0)
        served = np.isin(range(len(spreads)), self.served)
        return np.asarray(served * self.model.outputs.weights / spreads)

    @cached_property
    def open(self) -> Mask:
        """The points that a run could tell more of: no run is there, or runs are noisy."""
        (squares, y), noisy = self.nearest, self.model.noisy[list(self.served)].any()
        return np.asarray((squares > SAME) | (noisy & np.isfinite(y)))

    def at(self, x: Floats) -> Forecast:
        model, points = self.model, self.model.inputs.points(x)
        with model.opened(self.executor) as predictor:
            laws, noise = predictor.marginals(points, False), predictor.noises(points) ** 2
        columns = zip(laws, model.metrics, model.misses, model.outputs.spreads, strict=True)
        error = [
            _variance(law) * _nearby(metric(x), metric(runs), _ratios(y, held)) + _FLOOR * spread**2
            for law, metric, (runs, y, held), spread in columns
        ]
        mean = np.column_stack([*map(model.outputs.centre, laws)])
        return Forecast(mean, np.column_stack(error), noise)

    def drawn(
        self, shares: Floats, count: int, generator: np.random.Generator, pending: Floats
    ) -> tuple[Integers, Floats]:
        """About so many open points, with chances in proportion to `shares`; and those chances.

        They are taken at even steps along a path that fills the space, so few are near each other.
        None is `pending`.
        """
        rows = np.flatnonzero(self.open)
        firsts = np.unique(np.vstack([pending, self.x[rows]]), axis=0, return_index=True)[1]
        rows = rows[np.sort(firsts[firsts >= len(pending)]) - len(pending)]
        if not (len(rows) and count):
            return rows[:0], np.empty(0)
        rows = rows[KDTree(self.metric(self.x[rows])).order]
        chances = _capped(shares[rows], min(count, len(rows)))
        edges = np.floor(np.cumsum(np.append(generator.random(), chances)))
        return rows[taken := np.diff(edges) > 0][:count], chances[taken][:count]


def _variance(law: Marginals) -> Floats:
    """From its middle, since the tail of a warped law may say nothing of a typical error."""
    low, high = law.interval(0.6827)
    return np.square((high - low) / 2)


def _ratios(y: Floats, held: Marginals) -> Floats:
    """Of each run's squared error to its variance, with a mean of 1 if they are honest."""
    return np.square(y - held.quantile(0.5)) / (_variance(held) + _FLOOR * np.var(y) + 1e-300)


def _nearby(queries: Floats, runs: Floats, values: Floats) -> Floats:
    """A mean of the nearest runs' values, weighted by inverse squared distance."""
    found, squares = KDTree(runs).nearest(queries, min(_NEIGHBORS, len(runs)))
    weights = 1 / (squares + 0.1 * squares.mean(axis=1, keepdims=True) + 1e-300)
    return np.asarray((np.average(values[found], axis=1, weights=weights) + _TRUST) / (1 + _TRUST))


def _capped(shares: Floats, total: int) -> Floats:
    """Chances in proportion that have this sum, but that none is over 1.

    >>> _capped(np.array([8.0, 1.0, 3.0]), 2).tolist()
    [1.0, 0.25, 0.75]
    """
    falling = np.sort(shares)[::-1]
    scales = (total - np.arange(total)) / np.cumsum(falling[::-1])[::-1][:total]
    return np.minimum(shares * scales[np.argmax(scales * falling[:total] <= 1 + 1e-12)], 1)
