"""Where runs lie on a bound of the output, try a smooth process that is cut off there."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.fit.error_bars import Corrected, last_runs
from dask_svecchia.fit.judge import Losses
from dask_svecchia.fit.problem import HeldOut, Problem
from dask_svecchia.fit.survey import scan
from dask_svecchia.model.observations.censored import Censored
from dask_svecchia.model.process import Process
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.storage.runs import Runs

_FEWEST_WITHIN = 10
_NAME, _WORDS = "pile", "a smooth surface cut off at the output's bounds"


def with_censoring(
    problem: Problem, whole: Corrected, finish: Callable[[Problem], Corrected]
) -> Corrected:
    """The better of `whole`, which takes runs on a bound at their word, and such a process.

    `finish` estimates and corrects one from the runs within the bounds.
    """
    sample, output = problem.sample, whole.process.model.parameters.output
    piled = output.on_bound(sample.y[:, 0])
    if not piled.any() or len(np.unique(sample.y[~piled])) < _FEWEST_WITHIN:
        return whole
    selection = problem.selection.narrowed(partial(_within, problem.selection.output, output))
    counts = scan(problem.cells.dataset, selection, True, problem.executor).counts
    extent = problem.extent._replace(counts=counts)
    inner = finish(replace(problem, selection=selection, extent=extent, sample=sample.take(~piled)))

    model, runs = inner.process.model, sample.take(piled)
    moments = inner.process.predict(runs.x)
    prior = model.parameters.variance * model.correction(moments)
    pile = Censored.of(runs.row, runs.y[:, 0], inner.process.marginals(moments), prior)
    model = replace(model, pile=pile)
    process = Process.of(model, problem.cells, problem.selection, problem.executor)
    sites = last_runs(whole.problem, whole.estimation)
    moments, raised = whole.problem.leave_out(process, sites)
    laws, old = process.marginals(moments), Losses.of(whole.laws, whole.held_out.y)
    trial, best = Losses.of(laws, sites.y).against(old, _NAME, _WORDS), whole
    if trial.accepted:
        best = replace(
            inner, problem=whole.problem, process=process, held_out=HeldOut.of(sites, laws, raised)
        )
    return best.having_tried([trial])


def _within(column: int, output: OutputMap, runs: Runs) -> Mask:
    return ~output.on_bound(runs.y[:, column])
