"""Changes to the diagonal of prediction blocks that may predict held-out runs better."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.selection import hear
from dask_svecchia.fit.tested import Tested
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.variance_correction import Moments

_OVERCONFIDENT = 100.0  # a mean squared standardised error
_DAMPING = 1e-12
_SMOOTHING = (0.3, 3, 30)  # as multiples of the held-out runs' mean squared error
_TOLL = 0.01


def best_diagonal(problem: Problem, process: Process, sites: Sites) -> Tested:
    """The process, or the best of its variants."""
    return best_diagonal_of(Tested.on(problem, sites, process), sites)


def best_diagonal_of(usual: Tested, sites: Sites) -> Tested:
    """The same for one that has been tested on these sites."""
    best, problem = usual, usual.problem
    for walk in _walks(problem, usual.process, usual.moments, sites.y):
        for variant in walk:
            tried = Tested.on(problem, sites, variant)
            if not hear(best.evidence, tried.evidence, toll=_TOLL).accepted:
                break
            best = tried
    return best


def _walks(
    problem: Problem, process: Process, moments: Moments, y: Floats
) -> Iterator[Iterable[Process]]:
    """Another nugget, or more jitter, in steps to be taken while they help.

    Errors ten times those predicted mean that blocks resolve detail which the model does not
    describe, and a jitter far above rounding then damps the weights. Far larger ones smooth over
    what should not be followed: the noise that is all that a learned trend leaves, or each group's
    own quirks.
    """
    settings, model, parameters = problem.settings, process.model, process.model.parameters
    errors = moments.mean - parameters.output(y)
    surprise = np.mean(errors**2 / model.correction.variance(moments))
    if settings.ranges is None and parameters.nugget < _DAMPING and surprise > _OVERCONFIDENT:
        yield [process.changed(jitter=_DAMPING)]
    if settings.nugget is not None:
        return
    sizes = np.mean(errors**2) / model.variance * np.array(_SMOOTHING)
    if (learned := model.term(Learned)) and not learned.nugget:
        yield (process.under(replace(learned, nugget=size)) for size in sizes.tolist())
    if problem.grouped:
        yield (process.changed(jitter=size) for size in sizes[sizes < 1].tolist())
