"""Summarise blocks of the likelihood as small sums that add up across tasks."""

import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.kernels.likelihood import ABSENT, Sums, Targets, block_sums
from dask_svecchia.likelihood.conditioning_sets import Blocks
from dask_svecchia.likelihood.dense_sums import dense_sums, pooled_scores, pooled_sums
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.matern import family
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Sites
from dask_svecchia.storage.scratch import Parcel

_BLOCKS_A_CALL = 1280


class SiteSums(NamedTuple):
    """What each target adds on its own. Vectors go by the free parameters of the output's warp."""

    runs: float
    log_counts: float  # with what any noise law adds to the replicates' determinant
    within: float  # the replicates' sum of squares, in the units of t
    log_slope: float  # the Jacobian of the output's transform
    within_by: Floats
    log_slope_by: Floats
    log_slope_outer: Floats


@dataclass(frozen=True)
class Terms:
    """The values are the residual, the trend's basis, and the derivatives by the output's warp."""

    blocks: Sums
    sites: SiteSums
    observed: Floats  # see `_observed`; empty if the blocks have an information of their own

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(
            Sums(*map(operator.add, self.blocks, other.blocks)),
            SiteSums(*map(operator.add, self.sites, other.sites)),
            self.observed + other.observed,
        )


def summarise(
    parameters: Parameters,
    free: Free,
    executor: Executor,
    parcels: tuple[Parcel, Parcel],
    whole: bool = False,
    expected: bool = True,
) -> Terms:
    """The sums of one piece, with derivatives by the covariance's free parameters in order.

    That by the log variance holds only what known noise adds to it, and is last. If the piece is
    `whole`, it has one block of all the sites. Unless the `expected` information is wanted, the
    observed one is given, which is cheaper.
    """
    sites, sets, targets = Blocks.load(parcels)
    pool = _Columns(parameters, free, sites)
    matern = family(parameters.nu, 3 if "nu" in free else 2)
    matrix, pairs = pool.arrays()
    leading, observed = sets[:, : targets.max()], np.empty((0, 0, 0))
    formed = None if expected else 1 + len(parameters.beta)  # all that the gradient needs

    def own(at: slice) -> Integers:
        return leading[at][np.arange(leading.shape[1]) < targets[at, None]]

    def some(at: slice) -> tuple[Floats, ...]:
        sums, each = block_sums(
            matern, matrix, pool.dims, pool.values, sets[at], targets[at], pairs, expected, formed
        )
        return *sums, observed if expected else _observed(each, pool, own(at))

    if whole:
        sums = dense_sums(parameters.nu, matrix, pool.dims, pool.values, pairs)
    else:
        parts = executor.map(some, spans(len(sets), _BLOCKS_A_CALL))
        *arrays, observed = (sum(arrays[1:], arrays[0]) for arrays in zip(*parts, strict=True))
        sums = Sums(*arrays)
    return Terms(
        pool.by_parameter(sums), _site_sums(parameters, sites, pool, own(slice(None))), observed
    )


def summarise_pooled(parameters: Parameters, free: Free, sites: Sites, outputs: Floats) -> Terms:
    """The exact sums of several `outputs` that share a correlation. See `pooled_sums`."""
    pool = _Columns(parameters, free, sites)
    matrix, pairs = pool.arrays()
    sums = pool.by_parameter(pooled_sums(parameters.nu, matrix, pool.dims, outputs, pairs))
    return Terms(sums, _site_sums(parameters, sites, pool, np.arange(len(outputs))), np.empty(0))


def scores_of(
    parameters: Parameters, free: Free, sites: Sites, outputs: Floats
) -> tuple[Floats, Floats]:
    """`pooled_scores`, by parameter."""
    pool = _Columns(parameters, free, sites)
    matrix, pairs = pool.arrays()
    scores, information = pooled_scores(parameters.nu, matrix, pool.dims, outputs, pairs)
    return pool.joined(scores), pool.joined(pool.joined(information).T)


def _observed(each: Targets, pool: "_Columns", sites: Integers) -> Floats:
    """Gauss and Newton's curvature, as the sums of outer products of two sets of derivatives.

    They are those of each innovation, and of the logarithm of each deviation in the output's own
    units. Both go by the covariance's parameters, a factor on it, and the output's warp.
    """
    by, p = pool.log_slope_by[:, sites].T, len(pool.starts)
    errors, logs = np.empty((2, len(sites), p + 1 + by.shape[1]))
    errors[:, :p], logs[:, :p] = -pool.joined(each.falls), pool.joined(each.traces) / 2
    errors[:, p], logs[:, p] = -each.innovations[:, 0] / 2, 0.5
    errors[:, p + 1 :], logs[:, p + 1 :] = each.innovations[:, pool.values - by.shape[1] :], -by
    return np.array([errors.T @ errors, logs.T @ logs])


def _site_sums(parameters: Parameters, sites: Sites, pool: "_Columns", own: Integers) -> SiteSums:
    count, slope = sites.runs[own], parameters.output.slope(sites.y[own])
    loudness = np.broadcast_to(parameters.loudness(sites.x), len(sites.y))[own]
    within, by = sites.within[own] * slope**2 / loudness, pool.log_slope_by[:, own]
    if parameters.nugget == 0 or sites.noise.any():  # the scatter then says nothing of the nugget
        count, within = np.ones(len(own)), np.zeros(len(own))
    return SiteSums(
        count.sum(),
        np.log(count).sum() + (count - 1) @ np.log(loudness),
        within.sum(),
        float(count @ np.log(slope)),
        2 * by @ within,
        by @ count,
        by * count @ by.T,
    )


class _Columns:
    """The kernel's columns, and each derivative as a pair of them and a scale."""

    def __init__(self, parameters: Parameters, free: Free, sites: Sites) -> None:
        self.columns: list[Floats] = []
        self.pairs: list[tuple[int, int]] = []
        self.scales: list[float] = []
        self.starts: list[int] = []  # the first pair of each parameter
        inputs = parameters.inputs
        w = inputs.warped(sites.x)
        z = inputs.project(w, sites.x)
        self.dims = self._add(z).size
        self._add(parameters.nuggets(sites))
        self.values = self._add(self._values(parameters, free, sites)).size

        axes = np.searchsorted(inputs.axes, free["ranges"])
        self._derive(axes, axes, -1.0)
        for part in free.parts:
            for pairs in part.distances_by(parameters, free.places, sites.x, w, z):
                a, b = (at if each is z else self._add(each)[at] for each, at in pairs[:2])
                self._derive(a, b, pairs.scale, pairs.summed)
        absent = np.array([ABSENT])
        if "nu" in free:
            self._derive(absent, absent, 1.0)
        if "nugget" in free:
            self._derive(
                self._add(parameters.loudness(sites.x) / sites.runs), absent, parameters.nugget
            )
        if "variance" in free:
            self._derive(
                self._add(parameters.outside_noise(sites)), absent, -1 / parameters.variance
            )

    def arrays(self) -> tuple[Floats, Integers]:
        """The columns and the pairs."""
        return np.hstack(self.columns), np.array(self.pairs, int).reshape(-1, 2)

    def joined(self, by_pair: Floats) -> Floats:
        """Derivatives by pair along the last axis, as those by parameter."""
        scaled = by_pair * self.scales
        if len(self.starts) == len(self.scales):
            return scaled
        return np.add.reduceat(scaled, self.starts, axis=-1)

    def by_parameter(self, sums: Sums) -> Sums:
        """The kernel's sums, which go by pair."""
        if sums.information.size:
            sums = sums._replace(information=self.joined(self.joined(sums.information).T))
        return sums._replace(traces=self.joined(sums.traces), forms=self.joined(sums.forms.T).T)

    def _values(self, parameters: Parameters, free: Free, sites: Sites) -> Floats:
        basis = parameters.trend.basis(sites.x, parameters.inputs)
        by = [part.output_by(parameters, sites.y) for part in free.parts if part.moves_output]
        changes, self.log_slope_by = np.concatenate([np.empty((2, 0, len(sites.y))), *by], axis=1)
        residual = (
            parameters.output(sites.y) - basis @ parameters.beta - parameters.trend.offset(sites.x)
        )
        return np.column_stack([residual, basis, changes.T])

    def _add(self, columns: Floats) -> Integers:
        start = sum(block.shape[1] for block in self.columns)
        self.columns.append(columns if columns.ndim == 2 else columns[:, None])
        return np.arange(start, start + self.columns[-1].shape[1])

    def _derive(
        self, a: Integers, b: Integers, scale: float | Floats, summed: bool = False
    ) -> None:
        self.starts += range(len(self.pairs), len(self.pairs) + (1 if summed else len(a)))
        self.pairs += zip(a.tolist(), b.tolist(), strict=True)
        self.scales += scale.tolist() if isinstance(scale, np.ndarray) else [scale] * len(a)
