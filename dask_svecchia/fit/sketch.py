"""A first estimate from a few hundred runs, and what it says of how many the search needs."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.fit import starts
from dask_svecchia.fit.fisher_scoring import maximise
from dask_svecchia.fit.problem import FEW_RUNS, Problem
from dask_svecchia.fit.starts import Start

FAINT = 0.02
"""An input may be idle if its relevance is below this share of the greatest."""

COARSE = 0.02
"""A climb that only shows the way ends once a step gains less than so many nats a run."""

_RUNS, _EACH, _STEPS = 200, 20, 12  # the second is for each parameter
_PREDICTIVE, _RESOLVED = 0.3, 3.0  # leads: errors of three quarters of the spread, and a twentieth
_SEARCH_RUNS, _SEARCH_EACH = 2000, 200  # the second is for each input


class Sketch(NamedTuple):
    """Where the plain model's estimation starts."""

    start: Start
    lead: float = 0.0  # the nats a run by which it beats white noise

    def search_size(self, size: int) -> int:
        """How many of `size` runs the candidates need.

        Where a few runs resolve the simulator, transforms gain far more from steps than from runs.
        Elsewhere the choice turns on detail that only many runs show.
        """
        few = max(_SEARCH_RUNS, _SEARCH_EACH * int(self.start.parameters.active.sum()))
        return few if self.lead > _RESOLVED and size > 1.5 * few else size


def sketch(problem: Problem, size: int, active: Mask, logs: Collection[str] = ()) -> Sketch:
    """A few runs lead most of the way to the estimate from `size` of them, if they can predict.

    They cannot see weak inputs, and an input that the neighbours ignore seldom comes back.
    """
    start = starts.plain(problem, active, logs)
    few = _RUNS + _EACH * len(start.free.names)
    if size <= max(3 * few, FEW_RUNS) or problem.counts or "ranges" not in start.free:
        return Sketch(start)
    objective = problem.on_sample(few, start.parameters.active)
    found = maximise(objective, *start, min(problem.settings.max_iter, _STEPS), level=COARSE)
    blind = -math.log(np.std(problem.sample.y[:few]) * math.sqrt(2 * math.pi * math.e) + 1e-300)
    if (lead := found.likelihood.value / found.likelihood.runs - blind) < _PREDICTIVE:
        return Sketch(start)
    nugget = min(found.parameters.nugget, start.parameters.nugget)  # more runs resolve more detail
    start = Start(replace(found.parameters, nugget=nugget), start.free)
    return Sketch(starts.loosened(start, FAINT), lead)
