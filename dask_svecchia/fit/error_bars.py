"""Predict some runs from all the others, and set the error bars by what that shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Integers
from dask_svecchia.fit.grid_error import Between, between_levels
from dask_svecchia.fit.judge import Trial, best_diagonal
from dask_svecchia.fit.problem import HeldOut, Problem
from dask_svecchia.fit.stages import Estimation
from dask_svecchia.fit.variance_correction import fit_correction, student
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.terms.drift import Drift
from dask_svecchia.model.variance_correction import Correction, Fallback, Moments

HELD_OUT_RUNS = {"local": 4000, "global": 2000, None: 2000}
"""How many runs are predicted from the others, to correct the variances and to report on."""

_NEW_POINTS, _LEAST_LEFT = 250, 0.4


@dataclass(frozen=True, eq=False)
class Corrected:
    """A finished process, with the evidence on it."""

    problem: Problem
    estimation: Estimation
    process: Process
    held_out: HeldOut
    between: list[Between]
    factor: float  # the mean correction of the held-out runs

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
    def rmse(self) -> float:
        return math.dist(self.laws.mean, self.held_out.y) / math.sqrt(len(self.held_out.y))


def last_runs(problem: Problem, estimation: Estimation) -> Sites:
    """Those to hold out: first the ones that estimation did not use."""
    drawn, settings = len(problem.sample.row), problem.settings
    count = min(drawn, round(settings.effort.held_out * HELD_OUT_RUNS[settings.correction]))
    return problem.held_out(slice(drawn - count, drawn), estimation.estimate.parameters)


def corrected(
    problem: Problem, estimation: Estimation, process: Process, without: Corrected | None = None
) -> Corrected:
    """The process with its variance correction. `without` is the same with no learned trend."""
    kind, parameters = problem.settings.correction, process.model.parameters
    output, sites = parameters.output, last_runs(problem, estimation)
    tested = best_diagonal(problem, process, sites, damp=True)
    process, moments, raised = tested.process, tested.moments, tested.raised
    groups = problem.groups(sites.row)
    units = sites.row.astype(np.int64) if groups is None else groups
    correction = fit_correction(kind, moments, parameters.output(sites.y), units)
    held_out = HeldOut.of(sites, process.changed(correction=correction).marginals(moments), raised)
    if kind == "local" or (kind and (estimation.estimate.free.parts or problem.grouped)):
        optimism = _optimism(problem, estimation, len(sites.y), groups)
        if learned := process.model.learned:  # its own share of the mean never saw these runs
            optimism = 1 + (optimism - 1) * (1 - learned.weight) ** 2
        correction = replace(correction, factor=correction.factor * optimism)
    if kind:
        idle = np.flatnonzero(parameters.inputs.relevance == 0)
        widths = problem.extent.varies[idle].astype(float)
        profile = replace(correction.profile, idle=idle, widths=widths)
        correction = replace(correction, profile=profile)
    relevant = {k: ends for k, ends in problem.levels.items() if process.model.relevance[k]}
    between = between_levels(process, problem.sample.x, relevant)
    if kind == "local":
        errors = (output(sites.y) - held_out.location) / held_out.scale
        drift = Drift.of(moments.place, errors, process.model.relevance)
        # A trend shrinks such errors with the rest, and leaves them in no shape that can be found.
        earlier = without.process.model.correction.drift if without else None
        drifts = [each for each in (drift, earlier) if each]
        drift = max(drifts, key=lambda each: each.share, default=None)
        correction = replace(correction, gaps=tuple(each.gaps for each in between), drift=drift)
    factor = float(np.mean(correction(moments)))
    if without and (learned := process.model.learned):
        correction = _for_learned(problem, process.changed(correction=correction), moments)
        limit = float(np.max(moments.variance + moments.nugget))
        correction = replace(correction, fallback=Fallback(without.factor / learned.left, limit))
    process = process.changed(correction=correction)
    return Corrected(problem, estimation, process, held_out, between, factor)


def _for_learned(problem: Problem, process: Process, held: Moments) -> Correction:
    """The correction for all the members together, from that for those blind to each fold.

    Their mean errs by less than they do, by exactly their variance about it. That is measured at
    new points, which mix the inputs of different runs and are no farther from the rest.
    """
    learned, correction = process.model.learned, process.model.correction
    if learned is None or learned.withheld.folds == 1 or correction.kind is None or problem.grouped:
        return correction
    generator = np.random.default_rng(problem.settings.seed)
    x = np.vstack([generator.permuted(problem.sample.x, axis=0) for _ in range(3)])[:_NEW_POINTS]
    whole = process.predict(x)
    if (usual := whole.variance <= np.quantile(held.variance, 0.95)).mean() < 0.5:
        return correction
    blind = map(process.under, map(learned.blind_to, range(learned.withheld.folds)))
    each = [one.predict(x[usual]) for one in blind]
    means, variances = np.array([m.mean for m in each]), np.array([*map(correction.variance, each)])
    apart = np.sum((means - means.mean(axis=0)) ** 2 / variances, axis=0) / (len(each) - 1)
    # Members that differ by more than they are said to err show that variance to be too small.
    share = float(np.median(apart))
    left = min(max(1 - share, _LEAST_LEFT * max(share, 1)), 1)
    # The whole trend fits every run more closely, which alone would narrow a local correction.
    shift = np.mean(np.log([correction(m) for m in each]) - np.log(correction(whole.take(usual))))
    return replace(
        correction, factor=correction.factor * left * min(math.exp(max(shift, 0)), len(each))
    )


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
    read = (c for c in estimate.parameters.inputs.categories if c.read)
    fitted += sum(c.places.size + c.further.size for c in read) * size // problem.extent.size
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
