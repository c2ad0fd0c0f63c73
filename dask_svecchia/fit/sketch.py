"""A first estimate from a few hundred runs."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.fit import starts
from dask_svecchia.fit.fisher_scoring import maximise
from dask_svecchia.fit.problem import FEW_RUNS, Problem
from dask_svecchia.fit.starts import Start
from dask_svecchia.likelihood.log_likelihood import Objective

FAINT = 0.02
"""An input may be idle if its relevance is below this share of the greatest."""

COARSE = 0.02
"""A climb that only shows the way ends once a step gains less than so many nats a run."""

_RUNS, _EACH, _STEPS = 200, 20, 12  # the second is for each parameter
_RACED = 2  # so many of the short starts take so many steps, since a start says little by itself
_PREDICTIVE = 0.3  # nats a run better than white noise: errors of three quarters of the spread


def sketch(problem: Problem, size: int, active: Mask, fresh: Collection[str] = ()) -> Start:
    """A few runs lead most of the way to the estimate from `size` of them, if they can predict.

    They cannot see weak inputs, and an input that the neighbours ignore seldom comes back.
    """
    start = starts.plain(problem, active, fresh)
    if starts.SHORT in fresh:  # a few runs would take a wave for noise
        objective = problem.on_sample(size, active)
        leaders = sorted(starts.short(start), key=partial(_value, objective))[-_RACED:]
        raced = (maximise(objective, *each, _RACED, level=COARSE) for each in leaders)
        return max(raced, key=lambda each: each.likelihood.value).as_start()
    few = _RUNS + _EACH * len(start.free.names)
    if size <= max(3 * few, FEW_RUNS) or problem.counts or "ranges" not in start.free:
        return start
    objective = problem.on_sample(few, start.parameters.active)
    found = maximise(objective, *start, min(problem.settings.max_iter, _STEPS), level=COARSE)
    blind = -math.log(np.std(problem.sample.y[:few]) * math.sqrt(2 * math.pi * math.e) + 1e-300)
    if found.likelihood.value / found.likelihood.runs - blind < _PREDICTIVE:
        return start
    nugget = min(found.parameters.nugget, start.parameters.nugget)  # more runs resolve more detail
    start = Start(replace(found.parameters, nugget=nugget), start.free)
    return starts.loosened(start, FAINT)


def _value(objective: Objective, start: Start) -> float:
    objective.reorder(start.parameters.inputs)
    return objective(*start, slopes=False).value
