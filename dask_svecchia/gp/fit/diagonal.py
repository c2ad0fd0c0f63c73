"""Changes to the diagonal of prediction blocks, each kept only if held-out errors fall."""

import math
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit.problem import Problem
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.gp.model.process import Process
from dask_svecchia.gp.model.repeats import Sites
from dask_svecchia.gp.model.variance_correction import Moments

_FAINT_NOISE = 1e-6  # as a share of the output's variance
_RELIEF = 0.01
_OVERCONFIDENT = 100.0  # a mean squared standardised error
_DAMPING = 1e-12
_SMOOTHING = (1e-4, 1e-3, 1e-2, 1e-1)  # jitters for groups, as shares of the output's variance


class Tuned(NamedTuple):
    """An uncorrected process, and its predictions of the held-out sites."""

    process: Process
    moments: Moments
    raised: Floats


def tuned(problem: Problem, parameters: Parameters, sites: Sites, damp: bool) -> Tuned:
    """The process with these parameters, with less of its nugget or, if `damp`, more jitter.

    A faint estimated nugget is often detail that the few neighbours of estimation could not
    resolve, and the many of prediction can; models that may have transforms try a hundredth of it.
    Errors ten times those predicted mean the opposite, that blocks resolve detail which the model
    does not describe, and a jitter far above rounding then damps the weights. The likelihood of
    grouped runs rewards following each group's own quirks, which a larger jitter smooths over.
    """
    settings, process = problem.settings, problem.process(parameters)
    plain = Tuned(process, *problem.leave_out(process, sites))
    actual, moments = parameters.output(sites.y), plain.moments
    errors, noise = abs(moments.mean - actual), parameters.nugget * parameters.variance
    if damp and problem.grouped and settings.nugget is None:
        for share in _SMOOTHING:
            smoothed = process.changed(jitter=share / parameters.variance)
            tried = Tuned(smoothed, *problem.leave_out(smoothed, sites))
            if evidence(errors - (lower := abs(tried.moments.mean - actual))) > 3:
                plain, errors = tried, lower
        if plain.process is not process:
            return plain
    surprise = np.mean(errors**2 / process.model.correction.variance(moments))
    relievable = settings.parts and settings.nugget is None and not problem.known_noise
    if relievable and 1e-3 * np.median(moments.variance) < noise < _FAINT_NOISE:
        process = process.changed(nugget_share=_RELIEF)
    elif (
        damp
        and settings.ranges is None
        and parameters.nugget < _DAMPING
        and surprise > _OVERCONFIDENT
    ):
        process = process.changed(jitter=_DAMPING)
    else:
        return plain
    changed = Tuned(process, *problem.leave_out(process, sites))
    return changed if evidence(errors - abs(changed.moments.mean - actual)) > 3 else plain


def evidence(gains: Floats) -> float:
    """The mean of paired gains, in standard errors."""
    return float(gains.mean() / max(gains.std() / math.sqrt(len(gains)), 1e-300))
