"""The climbs of the likelihood that begin and end an estimate, whether or not there is a search."""

import math
from collections.abc import Collection

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.fit import starts
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.sketch import COARSE, FAINT, sketch
from dask_svecchia.fit.starts import Start
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import Objective
from dask_svecchia.model.parts import PARTS
from dask_svecchia.model.parts.linear_map import MOST_MIXED

ROUGH = 0.002
"""A rough climb ends once the likelihood gains less than so many nats a run in a step."""

SCALES = ("ranges", "own", "spreads", "nugget", "variance")

# Transforms make long, curved and nearly level valleys. Scoring leaves one when it gains less than
# so many nats a run in a step: sooner with more runs, whose steps cost more.
_LEVEL = (2000, 5000), (COARSE, 0.05)
_POLISH_RUNS = 2200  # past so many runs, automatic transforms get a falling share of max_iter
_IDLE_LOSS = 0.5  # a faint input is idle if the likelihood loses less than this without it


def plain(
    problem: Problem, size: int, fresh: Collection[str] = (), level: float = ROUGH
) -> tuple[Objective, Estimate]:
    """A rough estimate from `size` runs, with the parts that the settings insist on."""
    objective, found = _without_idle(problem, size, fresh, level)
    for name in () if problem.settings.choose_warping else problem.settings.parts:
        start = starts.with_part(problem, found.as_start(), PARTS[name])
        found = _roughly(problem, objective, start, found.iterations)
    return objective, found


def finished(problem: Problem, objective: Objective, found: Estimate, size: int) -> Estimate:
    """Go on from a rough estimate under `objective` to a close one from `size` runs.

    It climbs far on the few runs first. More runs may then show a weak input's effect.
    """
    if objective.conditioner.cells.dataset.size < size:
        if found.free.parts:
            found = closely(problem, objective, found.as_start(), found.iterations)
        objective = problem.on_sample(size, found.parameters.active)
        if found.parameters.inputs.mixing is None:
            start = starts.loosened(found.as_start(), FAINT)
            found = _roughly(problem, objective, start, found.iterations)
    spared = problem.settings.parts and found.parameters.inputs.mixing is None
    if spared and "ranges" in found.free and (idle := _idle(objective, found, None)).any():
        start = starts.without_inputs(found.as_start(), idle)
        found = _roughly(problem, objective, start, found.iterations)
    return closely(problem, objective, found.as_start(), found.iterations)


def last_level(size: int, free: Free) -> float:
    """The gain in a step, in nats a run, below which a close climb ends."""
    return float(np.interp(size, *_LEVEL)) if free.parts else 0.0


def closely(problem: Problem, objective: Objective, start: Start, earlier_steps: int) -> Estimate:
    """The last climb."""
    settings, size = problem.settings, objective.conditioner.cells.dataset.size
    chosen = settings.choose_warping and start.free.parts
    share = settings.effort.polish * max((_POLISH_RUNS / size) ** 2, 0.2)
    budget = settings.max_iter * share if chosen else math.inf
    found = maximise(
        objective, *start, settings.max_iter, level=last_level(size, start.free), budget=budget
    )
    return found.after(earlier_steps)


def _without_idle(
    problem: Problem, size: int, fresh: Collection[str], level: float
) -> tuple[Objective, Estimate]:
    """The plain model, without the inputs that turn out to be idle. It starts from a `sketch`."""
    settings, steps = problem.settings, 0
    active = problem.extent.varies[:-1] if settings.ranges is None else np.isfinite(settings.ranges)
    while True:
        start = sketch(problem, size, active, fresh)
        objective = problem.on_sample(size, active)
        found = _roughly(problem, objective, start, steps, level)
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

    # An input that is lost in the plain model's error may matter once transforms have cut that.
    spare = settings.parts and settings.select is None and active.sum() <= MOST_MIXED
    if spare and problem.count_repeats(active & ~idle) == problem.count_repeats(active):
        return objective, found
    start = starts.without_inputs(found.as_start(), idle)
    return objective, _roughly(problem, objective, start, steps, level)


def _roughly(
    problem: Problem, objective: Objective, start: Start, earlier_steps: int, level: float = ROUGH
) -> Estimate:
    level = COARSE if start.free.parts else level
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
