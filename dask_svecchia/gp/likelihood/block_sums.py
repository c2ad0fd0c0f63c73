"""Summarise blocks of the likelihood as small sums that add up across tasks."""

import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp.likelihood.conditioning_sets import Blocks
from dask_svecchia.gp.likelihood.dense_sums import dense_sums
from dask_svecchia.gp.likelihood.free_parameters import Free
from dask_svecchia.gp.model.matern import family
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.gp.model.repeats import Sites
from dask_svecchia.kernels.likelihood import ABSENT, Sums, block_sums
from dask_svecchia.storage.shelf import Parcel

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
    """The values are the residual, its derivatives by the output's warp, and the trend's basis."""

    blocks: Sums
    sites: SiteSums

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(
            Sums(*map(operator.add, self.blocks, other.blocks)),
            SiteSums(*map(operator.add, self.sites, other.sites)),
        )


def summarise(
    parameters: Parameters,
    free: Free,
    executor: Executor,
    parcels: tuple[Parcel, Parcel],
    whole: bool = False,
) -> Terms:
    """The sums of one piece, with derivatives by the covariance's free parameters in order.

    That by the log variance holds only what known noise adds to it, and is last. If the piece is
    `whole`, it has one block of all the sites.
    """
    sites, sets, targets = Blocks.load(parcels)
    pool = _Columns(parameters, free, sites)
    matern = family(parameters.nu, 3 if "nu" in free else 2)
    matrix, scale = np.hstack(pool.columns), np.array(pool.scales)
    pairs = np.array(pool.pairs, int).reshape(-1, 2)
    if whole:
        sums = dense_sums(parameters.nu, matrix, pool.dims, pool.values, pairs)
    else:
        parts = executor.map(
            lambda at: block_sums(
                matern, matrix, pool.dims, pool.values, sets[at], targets[at], pairs
            ),
            spans(len(sets), _BLOCKS_A_CALL),
        )
        sums = Sums(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))
    sums = sums._replace(
        traces=pool.joined(sums.traces * scale),
        forms=pool.joined(sums.forms * scale[:, None, None]),
        information=pool.joined(pool.joined(sums.information * np.outer(scale, scale)).T).T,
    )
    own = sets[np.arange(sets.shape[1]) < targets[:, None]]
    count, slope = sites.runs[own], parameters.output.slope(sites.y[own])
    loudness = np.broadcast_to(parameters.loudness(sites.x), len(sites.y))[own]
    within, by = sites.within[own] * slope**2 / loudness, pool.log_slope_by[:, own]
    if parameters.nugget == 0 or sites.noise.any():  # the scatter then says nothing of the nugget
        count, within = np.ones(len(own)), np.zeros(len(own))
    return Terms(
        sums,
        SiteSums(
            count.sum(),
            np.log(count).sum() + (count - 1) @ np.log(loudness),
            within.sum(),
            float(count @ np.log(slope)),
            2 * by @ within,
            by @ count,
            by * count @ by.T,
        ),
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

    def joined(self, by_pair: Floats) -> Floats:
        """Along its first axis, by parameter."""
        return (
            by_pair if len(self.starts) == len(by_pair) else np.add.reduceat(by_pair, self.starts)
        )

    def _values(self, parameters: Parameters, free: Free, sites: Sites) -> Floats:
        basis = parameters.trend.basis(sites.x, parameters.inputs)
        by = [part.output_by(parameters, sites.y) for part in free.parts if part.moves_output]
        changes, self.log_slope_by = np.concatenate([np.empty((2, 0, len(sites.y))), *by], axis=1)
        residual = (
            parameters.output(sites.y) - basis @ parameters.beta - parameters.trend.offset(sites.x)
        )
        return np.column_stack([residual, changes.T, basis])

    def _add(self, columns: Floats) -> Integers:
        start = sum(block.shape[1] for block in self.columns)
        self.columns.append(columns if columns.ndim == 2 else columns[:, None])
        return np.arange(start, start + self.columns[-1].shape[1])

    def _derive(
        self, a: Integers, b: Integers, scale: float | Floats, summed: bool = False
    ) -> None:
        self.starts += range(len(self.pairs), len(self.pairs) + (1 if summed else len(a)))
        self.pairs += zip(a.tolist(), b.tolist(), strict=True)
        self.scales += np.broadcast_to(scale, len(a)).tolist()
