"""Estimate one output's parameters: the plain model, its extensions, then every run if asked."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.fit import starts
from dask_svecchia.fit.candidates import ROUGH, choose
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.judge import Judge, Trial
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.sketch import COARSE, FAINT, sketch
from dask_svecchia.fit.starts import Start
from dask_svecchia.geometry.partition import cell_rows, partition
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import Objective
from dask_svecchia.model.parts import PARTS
from dask_svecchia.model.parts.linear_map import MOST_MIXED
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.scratch import Scratch

PILOT_RUNS = 5000
"""The model's form, and the start of a fit to every run, come from at most so many runs."""

# Transforms make long, curved and nearly level valleys. Scoring leaves one when it gains less than
# so many nats a run in a step: sooner with more runs, whose steps cost more.
_LEVEL = (2000, 5000), (COARSE, 0.05)
_POLISH_RUNS = 2200  # past so many runs, automatic transforms get a falling share of max_iter
_FEWEST_TO_CHOOSE = 25
_IDLE_LOSS = 0.5  # a faint input is idle if the likelihood loses less than this without it


class Estimation(NamedTuple):
    """The final estimate and the way to it."""

    estimate: Estimate
    trials: list[Trial]
    size: int  # the runs in its likelihood


def estimate(problem: Problem, scratch: Scratch, resume: Start | None = None) -> Estimation:
    """Fit the parameters. From `resume`, the form of the model is kept and not chosen again."""
    settings, n = problem.settings, problem.extent.size
    size = min(n, settings.n_fit or PILOT_RUNS)
    start, steps, objective = resume, 0, None
    trials: list[Trial] = []
    if start is None:
        objective, found, trials = _shape(problem, min(size, PILOT_RUNS))
        start, steps = found.as_start(), found.iterations
    active = start.parameters.active
    if objective is None or objective.conditioner.cells.dataset.size != size:
        objective = problem.on_sample(size, active)
    found = _closely(problem, objective, start, steps)
    if settings.n_fit is not None or n <= size:
        return Estimation(_settled(objective, found), trials, size)

    with scratch.section() as section:
        # Cells cut for this output alone, so that its order does not depend on the others.
        data, executor, inputs = problem.cells.dataset, problem.executor, found.parameters.inputs
        rows = cell_rows(len(data.inputs) + 1, settings.cell_size)
        metric = inputs.metric(objective.scaled)
        cells = partition(data, metric, rows, executor, section, prepare=problem.selection)
        objective = problem.objective(cells, Selection(0), active, executor, section)
        level, label = _level(size, found.free), "Estimating from every run"
        last = maximise(objective, *found.as_start(), settings.max_iter, level=level, label=label)
        return Estimation(_settled(objective, last.after(found.iterations)), trials, n)


def _level(size: int, free: Free) -> float:
    return float(np.interp(size, *_LEVEL)) if free.parts else 0.0


def _closely(problem: Problem, objective: Objective, start: Start, earlier_steps: int) -> Estimate:
    settings, size = problem.settings, objective.conditioner.cells.dataset.size
    chosen = settings.choose_warping and start.free.parts
    share = settings.effort.polish * max((_POLISH_RUNS / size) ** 2, 0.2)
    budget = settings.max_iter * share if chosen else math.inf
    level = _level(size, start.free)
    found = maximise(objective, *start, settings.max_iter, level=level, budget=budget)
    return found.after(earlier_steps)


def _settled(objective: Objective, found: Estimate) -> Estimate:
    """With the likelihood, trend and expected information under the final ranges' order."""
    objective.reorder(found.parameters.inputs)
    final = objective(found.parameters, found.free, expected=True).likelihood
    return found._replace(likelihood=final)


def _shape(problem: Problem, size: int) -> tuple[Objective, Estimate, list[Trial]]:
    """Settle which inputs and transforms the model has, from at most `size` runs."""
    settings, drawn = problem.settings, len(problem.sample.row)
    automatic = settings.choose_nu or (settings.choose_warping and bool(settings.parts))
    automatic &= drawn >= _FEWEST_TO_CHOOSE
    if automatic or settings.parts:
        problem = problem.thinned
    if automatic:
        size = min(size, drawn - min(settings.effort.choice_runs, drawn // 5))
    active = problem.extent.varies[:-1] if settings.ranges is None else np.isfinite(settings.ranges)
    first = sketch(problem, size, active)
    few = first.search_size(size) if automatic else size
    objective, found = _plain(problem, few, active, start=first.start)
    for name in () if settings.choose_warping else settings.parts:
        start = starts.with_part(problem, found.as_start(), PARTS[name])
        found = _roughly(problem, objective, start, found.iterations)
    trials: list[Trial] = []
    if automatic:
        judge = Judge(problem, found, slice(size, size + settings.effort.choice_runs))
        logs: list[str] = []
        for name in starts.fresh_starts(problem):
            tried = [*logs, name]
            other, logged = _plain(problem, few, active, tried)
            if judge.hear(judge.score(logged), name, starts.FRESH[name]):
                objective, logs = other, tried
        found, trials = choose(problem, objective, judge)
    if few < size:
        objective, found = _widened(problem, objective, found, size)
    if settings.parts and "ranges" in found.free and found.parameters.inputs.mixing is None:
        idle = _idle(objective, found, None)  # those that `_plain` spared, and that still are
        if idle.any():
            start = starts.without_inputs(found.as_start(), idle)
            found = _roughly(problem, objective, start, found.iterations)
    return objective, found, trials


def _widened(
    problem: Problem, objective: Objective, found: Estimate, size: int
) -> tuple[Objective, Estimate]:
    """Climb far on the few runs of `objective`. More runs may then show a weak input's effect."""
    if found.free.parts:
        found = _closely(problem, objective, found.as_start(), found.iterations)
    objective = problem.on_sample(size, found.parameters.active)
    if found.parameters.inputs.mixing is None:
        found = _roughly(
            problem, objective, starts.loosened(found.as_start(), FAINT), found.iterations
        )
    return objective, found


def _plain(
    problem: Problem,
    size: int,
    active: Mask,
    logs: Collection[str] = (),
    start: Start | None = None,
) -> tuple[Objective, Estimate]:
    """The plain model, without the inputs that turn out to be idle. It starts from a `sketch`."""
    settings, steps = problem.settings, 0
    while True:
        start = start or sketch(problem, size, active, logs).start
        objective = problem.on_sample(size, active)
        found = _roughly(problem, objective, start, steps)
        if (
            "ranges" not in found.free
            or not (idle := _idle(objective, found, settings.select)).any()
        ):
            return objective, found
        if (levelled := idle & ~found.parameters.inputs.continuous).any():
            active = active & ~levelled  # so that a category with no effect leaves no trace
        else:
            steps, sample = found.iterations, problem.sample.take(slice(size))
            before, after = (
                problem.merger(a).count_repeats(sample, None) for a in (active, active & ~idle)
            )
            if after == before:
                break
            active = active & ~idle  # runs that nearly coincided crowded the sets, so start again
        start = None

    # An input that is lost in the plain model's error may matter once transforms have cut that.
    spare = settings.parts and settings.select is None and active.sum() <= MOST_MIXED
    if spare and problem.count_repeats(active & ~idle) == problem.count_repeats(active):
        return objective, found
    start = starts.without_inputs(found.as_start(), idle)
    return objective, _roughly(problem, objective, start, steps)


def _roughly(problem: Problem, objective: Objective, start: Start, earlier_steps: int) -> Estimate:
    level = COARSE if start.free.parts else ROUGH
    return maximise(objective, *start, problem.settings.max_iter, level=level).after(earlier_steps)


def _idle(objective: Objective, found: Estimate, threshold: float | None) -> Mask:
    """Inputs with a range past `threshold` boxes, and faint ones that the likelihood can spare."""
    start, relevance = found.as_start(), found.parameters.inputs.relevance

    def value(idle: Mask) -> float:
        return objective(*starts.without_inputs(start, idle), slopes=False).value

    idle = (relevance > 0) & (relevance < 1 / (threshold or np.inf))
    faint = np.flatnonzero((relevance > 0) & ~idle & (relevance < FAINT * relevance.max()))
    least = value(idle) - _IDLE_LOSS if len(faint) else 0.0
    for k in faint[np.argsort(relevance[faint])]:
        idle[k] = True
        idle[k] = value(idle) >= least
    return idle
