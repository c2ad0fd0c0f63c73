"""Estimate one output's parameters: the plain model, its extensions, then every run if asked."""

from typing import NamedTuple

from dask_svecchia.fit import climbs
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.search import search
from dask_svecchia.fit.selection import Trial
from dask_svecchia.fit.starts import Start
from dask_svecchia.geometry.partition import cell_rows, partition
from dask_svecchia.likelihood.log_likelihood import Objective
from dask_svecchia.model.codec import stored
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.scratch import Scratch

PILOT_RUNS = 5000
"""The model's form, and the start of a fit to every run, come from at most so many runs."""

_FEWEST_TO_CHOOSE = 25


@stored("estimation")
class Estimation(NamedTuple):
    """The final estimate and the way to it."""

    estimate: Estimate
    trials: list[Trial]
    size: int  # the runs in its likelihood


def estimate(problem: Problem, scratch: Scratch, resume: Start | None = None) -> Estimation:
    """Fit the parameters. From `resume`, the form of the model is kept and not chosen again."""
    settings, n = problem.settings, problem.extent.size
    size = min(n, settings.n_fit or PILOT_RUNS)
    objective, found, trials = _on_sample(problem, size, resume)
    active, size = found.parameters.active, objective.conditioner.cells.dataset.size
    if settings.n_fit is not None or n <= size:
        return Estimation(_settled(objective, found), trials, size)

    with scratch.section() as section:
        # Cells cut for this output alone, so that its order does not depend on the others.
        data, executor, inputs = problem.cells.dataset, problem.executor, found.parameters.inputs
        rows = cell_rows(len(data.inputs) + 1, settings.cell_size)
        metric = inputs.metric(objective.scaled)
        cells = partition(data, metric, rows, executor, section, prepare=problem.selection)
        objective = problem.objective(cells, Selection(0), active, executor, section)
        level, label = climbs.last_level(size, found.free), "Estimating from every run"
        last = maximise(objective, *found.as_start(), settings.max_iter, level=level, label=label)
        return Estimation(_settled(objective, last.after(found.iterations)), trials, n)


def _on_sample(
    problem: Problem, size: int, resume: Start | None
) -> tuple[Objective, Estimate, list[Trial]]:
    """The estimate from at most `size` runs, of a form that at most `PILOT_RUNS` settled."""
    settings, pilot, steps = problem.settings, min(size, PILOT_RUNS), 0
    chooses = settings.choose_nu or (settings.choose_warping and bool(settings.parts))
    trials: list[Trial] = []
    if resume is None:
        if chooses and len(problem.sample.row) >= _FEWEST_TO_CHOOSE:
            found, trials, used = search(problem.thinned, pilot)
            objective = problem.on_sample(used, found.parameters.active)
        else:
            near = problem.thinned if settings.parts else problem
            objective, found = climbs.plain(near, pilot)
            if pilot == size or settings.parts:
                found = climbs.finished(near, objective, found, pilot)
        if pilot == size:
            return objective, found, trials
        resume, steps = found.as_start(), found.iterations
    objective = problem.on_sample(size, resume.parameters.active)
    return objective, climbs.closely(problem, objective, resume, steps), trials


def _settled(objective: Objective, found: Estimate) -> Estimate:
    """With the likelihood, trend and expected information under the final ranges' order."""
    objective.reorder(found.parameters.inputs)
    final = objective(found.parameters, found.free, expected=True).likelihood
    return found._replace(likelihood=final)
