"""Where runs are few, try conditioning on all of them: in prediction, and then in estimation."""

from dataclasses import replace

import numpy as np

from dask_svecchia.fit.diagonal import best_diagonal
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.obstacles import (
    ALL_RUNS,
    obstacles,
)
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.selection import Witnesses, hear
from dask_svecchia.fit.stages import Estimation
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.process import Process
from dask_svecchia.model.solvers.all_runs import AllRuns
from dask_svecchia.model.solvers.dense import MOST_DENSE
from dask_svecchia.model.solvers.shared import SharedSets

TRIALS = {"all runs": ALL_RUNS, "exact": "the exact likelihood"}

_SLIGHT = 0.1  # the risk that own neighbours must save, since they take ten times the work
_WORK, _EVALUATIONS = 8e9, (3, 15)  # the first over the runs cubed is how many it gets, if enough
_LEVEL = 0.005
_ROUNDING = 1e-4  # in the inverse covariance; with more, unlike processors climb different ways
_PROBES, _SKEW = 256, 0.05  # a mean so many deviations off adds 0.25% to its squared error


def with_all_runs(
    problem: Problem, estimation: Estimation, sites: int
) -> tuple[Estimation, Process]:
    """The process of this estimate, for so many `sites`, or a better one that uses them all.

    Neighbours only approximate the process, so the whole needs no margin to be kept. Queries often
    outnumber so few runs, so neighbours of their own must prove better than shared ones.
    """
    settings, found = problem.settings, estimation.estimate
    process, trials = problem.bounded_process(found.parameters), [*estimation.trials]
    usable = problem.extent.varies[-1] and ALL_RUNS not in obstacles(problem)
    if not (usable and settings.m_fit + 1 < sites <= MOST_DENSE):
        return estimation, process
    held = problem.held_out(slice(-settings.effort.all_runs_tested, None), found.parameters)

    def evidence(each: Process) -> Witnesses:
        return best_diagonal(problem, each, held).evidence

    best = evidence(process)
    if sites > settings.m_predict + 1:
        new = evidence(whole := process.changed(solver=AllRuns()))
        kept = not hear(new, best).accepted  # where the two part, it is the neighbours that err
        trials.append(trial := new.against(best, "all runs", TRIALS["all runs"], kept))
        process, best = (whole, new) if trial.accepted else (process, best)
        usable = trial.accepted
    budget = settings.effort.budgets * min(_WORK / sites**3, _EVALUATIONS[1])
    usable &= 0 < len(found.free.names) <= sites <= estimation.size
    if usable and budget >= _EVALUATIONS[0] and _resolved(process):
        exact = _polished(problem, estimation, budget)
        other = problem.bounded_process(exact.parameters).changed(solver=process.model.solver)
        trials.append(hear(best, new := evidence(other), "exact", TRIALS["exact"]))
        if trials[-1].accepted:
            process, found, best = other, exact, new
    if sites > settings.m_predict + 1 and not process.model.solver.uses_all_runs:
        new = evidence(shared := process.changed(solver=SharedSets()))
        if hear(best, new, toll=-_SLIGHT).accepted:
            process = shared
    return Estimation(found, trials, estimation.size), process


def sharpened(process: Process) -> Process:
    """Where runs are shared, a variance costs several means. See whether means can do without."""
    model = process.model
    inputs, output = model.parameters.inputs, model.parameters.output
    if not model.solver.shares_sets or output.warp is None or output.bounded:
        return process
    places = np.random.default_rng(0).beta(0.7, 0.7, (_PROBES, len(inputs.low)))  # edges are worst
    process = process.changed(sharp=False)  # or it would be compared with itself
    moments = process.predict(inputs.raw(np.minimum(places, 1 - 1e-9)))
    laws = process.marginals(moments, noise=False)
    return process.changed(
        sharp=bool(np.all(abs(laws.mean - output.inverse(moments.mean)) < _SKEW * laws.std))
    )


def _resolved(process: Process) -> bool:
    """Whether the slopes of the exact likelihood stand clear of rounding."""
    factor = AllRuns.dense(process.changed(jitter=0.0).conditioning).factor
    return bool(factor.jitter * factor.precisions.max() < _ROUNDING)


def _movable(found: Estimate) -> Free:
    free = found.free.changed(output_bend=[], output_power=[])
    return free.changed(bend=[], places=[]) if len(found.parameters.noise.inputs) else free


def _polished(problem: Problem, estimation: Estimation, budget: float) -> Estimate:
    """With the covariance moved up the exact likelihood. The output's warp stays as it is."""
    found, steps = estimation.estimate, problem.settings.max_iter
    objective = problem.on_sample(estimation.size, found.parameters.active)
    objective = replace(objective, conditioner=replace(objective.conditioner, whole=True))
    moving, label = _movable(found), f"Trying {TRIALS['exact']}"
    end = maximise(
        objective, found.parameters, moving, steps, level=_LEVEL, budget=budget, label=label
    )
    likelihood = found.likelihood._replace(parameters=end.parameters, value=end.likelihood.value)
    return found._replace(likelihood=likelihood)
