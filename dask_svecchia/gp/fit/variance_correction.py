"""Predict some runs from all the others, and correct the variances by what that shows."""

from dataclasses import replace

import numpy as np

from dask_svecchia.gp.fit.diagonal import tuned
from dask_svecchia.gp.fit.problem import Problem
from dask_svecchia.gp.fit.record import HeldOut
from dask_svecchia.gp.fit.stages import Estimation
from dask_svecchia.gp.model.process import Process
from dask_svecchia.gp.model.variance_correction import calibrate

HELD_OUT_RUNS = {"local": 4000, "global": 2000, None: 2000}
"""How many runs are predicted from the others, to calibrate and to report on."""

_OPTIMISM = 2.0


def validated(problem: Problem, estimation: Estimation) -> tuple[Process, HeldOut]:
    """The calibrated process. Runs that estimation did not use are held out first."""
    kind, drawn = problem.settings.calibration, len(problem.sample.row)
    count, found = min(drawn, HELD_OUT_RUNS[kind]), estimation.estimate
    sites = problem.held_out(slice(drawn - count, drawn), found.parameters)
    process, moments, raised = tuned(problem, found.parameters, sites, damp=True)
    groups = problem.groups(sites)
    calibration = calibrate(kind, moments, found.parameters.output(sites.y), groups)
    marginals, rows = process.changed(calibration=calibration).marginals(moments), sites.row
    held_out = HeldOut(
        rows.astype(np.int64), sites.x, sites.y, marginals.location, marginals.scale, raised
    )
    if kind == "local" or (kind and (found.free.transforms or problem.grouped)):
        # Parameters fit the runs they were estimated from better than new ones, by about 2p / n.
        seen, size = np.clip((estimation.size - drawn + count) / count, 0, 1), estimation.size
        if groups is not None:  # then groups count, and the variance is at most doubled
            used = np.unique(np.asarray(problem.sample.group)[:size])
            seen, size = np.isin(groups, used).mean(), max(len(used), 2 * len(found.free.names), 1)
        optimism = 1 + _OPTIMISM * seen * len(found.free.names) / size
        calibration = replace(calibration, factor=calibration.factor * optimism)
    if kind:
        idle = np.flatnonzero(found.parameters.inputs.relevance == 0)
        widths = problem.extent.varies[idle].astype(float)
        profile = replace(calibration.profile, idle=idle, widths=widths)
        calibration = replace(calibration, profile=profile)
    return process.changed(calibration=calibration), held_out
