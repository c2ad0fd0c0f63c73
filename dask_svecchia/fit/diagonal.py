"""Changes to the diagonal of prediction blocks that are worth bringing before the judge."""

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.problem import Problem
from dask_svecchia.model.process import Process
from dask_svecchia.model.variance_correction import Moments

FAINT_NOISE = 1e-6  # as a share of the output's variance
_RELIEF = 0.01
_OVERCONFIDENT = 100.0  # a mean squared standardised error
_DAMPING = 1e-12
_SMOOTHING = (1e-4, 1e-3, 1e-2, 1e-1)  # jitters for groups, as shares of the output's variance


def variants(
    problem: Problem, process: Process, moments: Moments, y: Floats, damp: bool
) -> list[Process]:
    """The process with less of its nugget or, if `damp`, more jitter, given its held-out errors.

    A faint estimated nugget is often detail that the few neighbours of estimation could not
    resolve, and the many of prediction can; models that may have transforms try a hundredth of it.
    Errors ten times those predicted mean the opposite, that blocks resolve detail which the model
    does not describe, and a jitter far above rounding then damps the weights. The likelihood of
    grouped runs rewards following each group's own quirks, which a larger jitter smooths over.
    """
    settings, parameters, found = problem.settings, process.model.parameters, []
    errors, noise = moments.mean - parameters.output(y), parameters.nugget * parameters.variance
    surprise = np.mean(errors**2 / process.model.correction.variance(moments))
    relievable = settings.parts and settings.nugget is None and not problem.known_noise
    dampable = settings.ranges is None and parameters.nugget < _DAMPING
    if relievable and 1e-3 * np.median(moments.variance) < noise < FAINT_NOISE:
        found.append(process.changed(nugget_share=_RELIEF))
    elif damp and dampable and surprise > _OVERCONFIDENT:
        found.append(process.changed(jitter=_DAMPING))
    if damp and problem.grouped and settings.nugget is None:
        found += [process.changed(jitter=share / parameters.variance) for share in _SMOOTHING]
    return found
