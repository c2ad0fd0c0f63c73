"""Where runs lie on a bound of the output, try a smooth process that is cut off there."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.fit.error_bars import Corrected, cross_fitted, last_runs
from dask_svecchia.fit.learning.search import blind_sample
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.selection import hear
from dask_svecchia.fit.survey import scan
from dask_svecchia.fit.tested import evidence_on
from dask_svecchia.model.observations.censored import Censored
from dask_svecchia.model.process import Process
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.storage.runs import Runs
from dask_svecchia.storage.scratch import Scratch

_FEWEST_WITHIN = 10
_NAME, _WORDS = "pile", "a smooth surface cut off at the output's bounds"


def with_censoring(
    problem: Problem, whole: Corrected, finish: Callable[[Problem], Corrected], scratch: Scratch
) -> Corrected:
    """The better of `whole`, which takes runs on a bound at their word, and such a process.

    `finish` fits one, with any learned trend, to the runs within the bounds.
    """
    sample, output = problem.sample, whole.process.model.parameters.output
    on_bound = output.on_bound(sample.y[:, 0])
    if not on_bound.any() or len(np.unique(sample.y[~on_bound])) < _FEWEST_WITHIN:
        return whole
    selection = problem.selection.narrowed(partial(_within, problem.selection.output, output))
    counts = scan(problem.cells.dataset, selection, True, problem.executor).counts
    extent = problem.extent._replace(counts=counts)
    within = replace(problem, selection=selection, extent=extent, sample=sample.take(~on_bound))
    inner = finish(within.having(trend=problem.settings.trend.uncut()))

    model, runs = inner.process.model, sample.take(on_bound)
    moments = inner.process.predict(runs.x)
    prior = model.variance * model.correction(moments)
    cautious = model.correction.is_precautionary(moments)
    censored = Censored.of(runs, inner.process.marginals(moments), prior, cautious)
    model = replace(model, observation=censored)
    process = Process.of(model, problem.cells, problem.selection, problem.executor)
    tested = blind_sample(problem, [process, whole.process], scratch)
    sites = last_runs(tested, whole.estimation)
    (moments, raised), (before, _) = (tested.leave_out(p, sites) for p in (process, whole.process))
    laws = process.marginals(moments)
    old = evidence_on(problem, whole.process, whole.process.marginals(before), sites.y)
    trial, best = hear(old, evidence_on(problem, process, laws, sites.y), _NAME, _WORDS), whole
    if trial.accepted:
        held_out = cross_fitted(tested, process, inner.corrections, sites, moments, raised)
        best = replace(inner, problem=tested, process=process, held_out=held_out, moments=moments)
    return best.having_tried([trial])


def _within(column: int, output: OutputMap, runs: Runs) -> Mask:
    return ~output.on_bound(runs.y[:, column])
