"""Predict some runs from all the others, and set the error bars by what that shows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Integers
from dask_svecchia.gp.fit.judge import best_diagonal
from dask_svecchia.gp.fit.levels import Between, between_levels
from dask_svecchia.gp.fit.problem import HeldOut, Problem
from dask_svecchia.gp.fit.stages import Estimation
from dask_svecchia.gp.fit.variance_correction import fit_correction, student
from dask_svecchia.gp.model.drift import Drift
from dask_svecchia.gp.model.marginals import Marginals
from dask_svecchia.gp.model.process import Process
from dask_svecchia.gp.model.repeats import Sites

HELD_OUT_RUNS = {"local": 4000, "global": 2000, None: 2000}
"""How many runs are predicted from the others, to correct the variances and to report on."""


@dataclass(frozen=True, eq=False)
class Corrected:
    """A finished process, with the evidence on it."""

    estimation: Estimation
    process: Process
    held_out: HeldOut
    between: list[Between]

    @cached_property
    def laws(self) -> Marginals:
        """Of the held-out runs."""
        return self.held_out.laws(self.process)

    @cached_property
    def rmse(self) -> float:
        return math.dist(self.laws.mean, self.held_out.y) / math.sqrt(len(self.held_out.y))


def last_runs(problem: Problem, estimation: Estimation) -> Sites:
    """Those to hold out: first the ones that estimation did not use."""
    drawn = len(problem.sample.row)
    count = min(drawn, HELD_OUT_RUNS[problem.settings.correction])
    return problem.held_out(slice(drawn - count, drawn), estimation.estimate.parameters)


def corrected(problem: Problem, estimation: Estimation) -> Corrected:
    """The process of this estimate, with its bounds and its variance correction."""
    kind, parameters = problem.settings.correction, estimation.estimate.parameters
    floor, ceiling = problem.settings.output_bounds
    output = replace(parameters.output, floor=floor, ceiling=ceiling)
    parameters, sites = replace(parameters, output=output), last_runs(problem, estimation)
    tested = best_diagonal(problem, problem.process(parameters), sites, damp=True)
    process, moments, raised = tested.process, tested.moments, tested.raised
    groups = problem.groups(sites.row)
    units = sites.row.astype(np.int64) if groups is None else groups
    correction = fit_correction(kind, moments, parameters.output(sites.y), units)
    held_out = HeldOut.of(sites, process.changed(correction=correction).marginals(moments), raised)
    if kind == "local" or (kind and (estimation.estimate.free.parts or problem.grouped)):
        optimism = _optimism(problem, estimation, len(sites.y), groups)
        correction = replace(correction, factor=correction.factor * optimism)
    if kind:
        idle = np.flatnonzero(parameters.inputs.relevance == 0)
        widths = problem.extent.varies[idle].astype(float)
        profile = replace(correction.profile, idle=idle, widths=widths)
        correction = replace(correction, profile=profile)
    relevant = {k: ends for k, ends in problem.levels.items() if parameters.inputs.relevance[k]}
    between = between_levels(process, problem.sample.x, relevant)
    if kind == "local":
        errors = (output(sites.y) - held_out.location) / held_out.scale
        drift = Drift.of(moments.place, errors, parameters.inputs.relevance)
        correction = replace(correction, gaps=tuple(each.gaps for each in between), drift=drift)
    return Corrected(estimation, process.changed(correction=correction), held_out, between)


def _optimism(
    problem: Problem, estimation: Estimation, count: int, groups: Integers | None
) -> float:
    """By how much parameters fit the runs that they were estimated from better than new ones.

    With p parameters and n runs, that is 1 + 2p / n to first order. The local correction takes the
    whole of Akaike's (n + p) / (n − p), counts the inputs that were tried and dropped, and allows
    as Student's t does for the error in the factor itself.
    """
    estimate, size = estimation.estimate, estimation.size
    fitted = len(estimate.free.names)
    seen = np.clip((size - len(problem.sample.row) + count) / count, 0, 1)
    if groups is not None:  # then groups count, and the variance is at most doubled
        used = np.unique(np.asarray(problem.sample.group)[:size])
        seen, size = np.isin(groups, used).mean(), max(len(used), 2 * fitted, 1)
    if groups is not None or problem.settings.correction != "local":
        return float(1 + 2.0 * seen * fitted / size)
    if "ranges" in estimate.free:
        fitted += np.sum(problem.extent.varies[:-1] & (estimate.parameters.inputs.relevance == 0))
    share = min(seen * fitted / size, 0.5)
    return float((1 + share) / (1 - share) * student(count * (1 - share)))
