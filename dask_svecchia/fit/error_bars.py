"""Predict some runs from all the others, and set the error bars by what that shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers, root_mean_square
from dask_svecchia.fit.diagonal import best_diagonal
from dask_svecchia.fit.grid_error import Between, between_levels
from dask_svecchia.fit.problem import HeldOut, Problem
from dask_svecchia.fit.selection import Trial, Witnesses
from dask_svecchia.fit.stages import Estimation
from dask_svecchia.fit.tails import fit_tails
from dask_svecchia.fit.tested import evidence_on
from dask_svecchia.fit.variance_correction import CrossFitted, fit_correction, student
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.terms.drift import Drift
from dask_svecchia.model.variance_correction import Correction, Moments

HELD_OUT_RUNS = {"local": 4000, "global": 2000, None: 2000}
"""How many runs are predicted from the others, to correct the variances and to report on."""

_TURNING = 3.0


@dataclass(frozen=True, eq=False)
class Corrected:
    """A finished process, with the evidence on it."""

    problem: Problem
    estimation: Estimation
    process: Process
    held_out: HeldOut
    between: list[Between]
    moments: Moments  # of the held-out runs, before the correction
    corrections: CrossFitted

    @classmethod
    def kept(cls, problem: Problem, compute: Callable[[], "Corrected"]) -> "Corrected":
        """As `Problem.kept`, for a process that has all of the problem's runs."""
        fresh: list[Corrected] = []

        def entries() -> tuple[Any, ...]:
            fresh.append(found := compute())
            evidence = found.held_out, found.between, found.moments, found.corrections
            return found.estimation, found.process.model, *evidence

        estimation, model, *evidence = problem.kept("error-bars", entries)
        if fresh:  # with the trees that it has built
            return fresh[0]
        process = Process.of(model, problem.cells, problem.selection, problem.executor)
        return cls(problem, estimation, process, *evidence)

    def having_tried(self, trials: Sequence[Trial], first: bool = False) -> "Corrected":
        """With these on its record too."""
        own = self.estimation.trials
        trials = [*trials, *own] if first else [*own, *trials]
        return replace(self, estimation=self.estimation._replace(trials=trials))

    @cached_property
    def laws(self) -> Marginals:
        """Of the held-out runs."""
        return self.held_out.laws(self.process)

    @cached_property
    def evidence(self) -> Witnesses:
        return evidence_on(self.problem, self.process, self.laws, self.held_out.y)

    @cached_property
    def rmse(self) -> float:
        return root_mean_square(self.laws.mean - self.held_out.y)


def last_runs(problem: Problem, estimation: Estimation) -> Sites:
    """Those to hold out: first the ones that estimation did not use."""
    drawn, settings = len(problem.sample.row), problem.settings
    count = min(drawn, round(settings.effort.held_out * HELD_OUT_RUNS[settings.correction]))
    return problem.held_out(slice(drawn - count, drawn), estimation.estimate.parameters)


def corrected(
    problem: Problem,
    estimation: Estimation,
    process: Process,
    fitted_share: float = 1.0,
    curves: bool = True,
) -> Corrected:
    """The process with its variance correction, and the terms that are measured with that.

    The estimated parameters, which may have seen the held-out runs, give this share of the mean.
    """
    kind, parameters = problem.settings.correction, process.model.parameters
    output, sites = parameters.output, last_runs(problem, estimation)
    tested = best_diagonal(problem, process.unmeasured(), sites)
    process, moments, raised = tested.process, tested.moments, tested.raised
    groups, actual = problem.groups(sites.row), output(sites.y)
    corrections = fit_correction(kind, moments, actual, _units(problem, sites), curves)
    correction = corrections.whole
    held_out = cross_fitted(problem, process, corrections, sites, moments, raised)
    errors = (actual - held_out.location) / held_out.scale
    noisy = float(np.median(correction.noise(moments) / correction.variance(moments)))
    if kind == "local" or (kind and (estimation.estimate.free.parts or problem.grouped)):
        optimism = _optimism(problem, estimation, len(sites.y), groups, noisy)
        optimism = 1 + (optimism - 1) * fitted_share**2
        correction = replace(correction, factor=correction.factor * optimism)
    if kind:
        idle = np.flatnonzero(parameters.inputs.relevance == 0)
        widths = problem.extent.varies[idle].astype(float)
        profile = replace(correction.profile, idle=idle, widths=widths)
        correction = replace(correction, profile=profile)
    relevant = {k: ends for k, ends in problem.levels.items() if process.model.relevance[k]}
    between = between_levels(process, problem.sample.x, relevant)
    if kind == "local":
        correction = replace(correction, tails=fit_tails(errors[~output.on_bound(sites.y)], noisy))
        if problem.settings.nugget is None:
            correction = _with_detail(correction, moments)
        drift = Drift.of(moments.place, errors, process.model.relevance)
        terms = *(each.gaps for each in between), *process.model.terms, *filter(None, [drift])
        process = process.changed(terms=terms)
    process = process.changed(correction=correction)
    return Corrected(problem, estimation, process, held_out, between, moments, corrections)


def cross_fitted(
    problem: Problem,
    process: Process,
    corrections: CrossFitted,
    sites: Sites,
    moments: Moments,
    raised: Floats,
) -> HeldOut:
    """Held-out runs, each with the correction that the other half of them set."""
    first, second = (process.changed(correction=c).marginals(moments) for c in corrections.halves)
    scale = np.where(np.isin(_units(problem, sites), corrections.odd), second.scale, first.scale)
    return HeldOut.of(sites, replace(first, scale=scale), raised)


def _units(problem: Problem, sites: Sites) -> Integers:
    groups = problem.groups(sites.row)
    return sites.row.astype(np.int64) if groups is None else groups


def _with_detail(correction: Correction, moments: Moments) -> Correction:
    """An estimated nugget holds the noise, and whatever detail the runs are too few to resolve.

    Noise does not rise where the simulator is rough, so a factor above the usual is detail. And
    the bias that smoothing leaves is about as large as the variance that the process states.
    """
    detail = np.median(moments.variance / np.maximum(moments.nugget, moments.variance + 1e-300))
    loudest = np.median(correction(moments))
    return replace(correction, loudest=float(loudest), detail=float(detail))


def _optimism(
    problem: Problem, estimation: Estimation, count: int, groups: Integers | None, noisy: float
) -> float:
    """By how much parameters fit the runs that they were estimated from better than new ones.

    With p parameters and n runs, that is 1 + 2p / n to first order. The local correction takes the
    whole of Akaike's (n + p) / (n − p), counts the dropped inputs and every change that was tried,
    and allows as Student's t does for the error in the factor itself. A linear map can turn to suit
    the very runs that it saw, and flatters far more, unless their errors are mostly `noisy`.
    """
    estimate, size = estimation.estimate, estimation.size
    fitted = len(estimate.free.names)
    read = (c for c in estimate.parameters.inputs.categories if c.read)
    fitted += sum(c.places.size + c.further.size for c in read) * size // problem.extent.size
    seen = np.clip((size - len(problem.sample.row) + count) / count, 0, 1)
    if groups is not None:  # then groups count, and the variance is at most doubled
        used = np.unique(np.asarray(problem.sample.group)[:size])
        seen, size = np.isin(groups, used).mean(), max(len(used), 2 * fitted, 1)
    if groups is not None or problem.settings.correction != "local":
        return float(1 + 2.0 * seen * fitted / size)
    turned = 1 + _TURNING * min(seen * fitted / size, 1) * (1 - noisy) * ("mixing" in estimate.free)
    if "ranges" in estimate.free:
        fitted += np.sum(problem.extent.varies[:-1] & (estimate.parameters.inputs.relevance == 0))
    fitted += 2 * len(estimation.trials)  # the best of many flatters, as a parameter or two would
    share = min(seen * fitted / size, 0.5)
    return float((1 + share) / (1 - share) * student(count * (1 - share)) * turned**2)
