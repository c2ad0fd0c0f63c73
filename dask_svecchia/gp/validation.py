"""Predict some runs from all the others, and correct the variances by what that shows."""

import numpy as np

from dask_svecchia.gp.calibration import calibrate
from dask_svecchia.gp.choice import evidence
from dask_svecchia.gp.parameters import Parameters
from dask_svecchia.gp.problem import Problem
from dask_svecchia.gp.process import Process
from dask_svecchia.gp.record import HeldOut

HELD_OUT_RUNS = {"local": 4000, "global": 2500, None: 2500}
"""How many runs are predicted from the others, to calibrate and to report on."""

_OVERCONFIDENT = 100.0  # a mean squared standardised error
_DAMPING = 1e-12


def validated(problem: Problem, parameters: Parameters) -> tuple[Process, HeldOut]:
    """The calibrated process. Runs that estimation did not use are held out first.

    Errors ten times those predicted mean that blocks resolve detail which the model does not
    describe, such as a weak input's. A jitter far above rounding then damps the weights, and is
    kept if the held-out error clearly falls. A model with fixed ranges is left as it was given.
    """
    settings, drawn = problem.settings, len(problem.sample.row)
    count = min(drawn, HELD_OUT_RUNS[settings.calibration])
    sites = problem.held_out(slice(drawn - count, drawn), parameters)
    process, actual = problem.process(parameters), parameters.output(sites.y)
    moments, raised = problem.leave_out(process, sites)
    squares = (moments.mean - actual) ** 2
    surprise = np.mean(squares / process.model.calibration.variance(moments))
    if settings.ranges is None and parameters.nugget < _DAMPING and surprise > _OVERCONFIDENT:
        damped = process.changed(jitter=_DAMPING)
        found = problem.leave_out(damped, sites)
        if evidence(np.sqrt(squares) - abs(found[0].mean - actual)) > 3:
            process, (moments, raised) = damped, found
    process = process.changed(calibration=calibrate(settings.calibration, moments, actual))
    marginals, rows = process.marginals(moments), sites.row.astype(np.int64)
    return process, HeldOut(rows, sites.x, sites.y, marginals.location, marginals.scale, raised)
