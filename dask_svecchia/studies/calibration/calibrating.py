"""Bayesian calibration of a simulator's parameters against observations."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.progress import stage
from dask_svecchia.studies.calibration.blocks import check_cost
from dask_svecchia.studies.calibration.checkpoint import checkpoint_in, write_tables
from dask_svecchia.studies.calibration.checks import agreement, diagnosed, unconverged
from dask_svecchia.studies.calibration.discrepancy import Discrepancy
from dask_svecchia.studies.calibration.forward import Forward
from dask_svecchia.studies.calibration.likelihood import DataLikelihood
from dask_svecchia.studies.calibration.members import Models, members_of
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.posterior import Posterior
from dask_svecchia.studies.calibration.prior import Beliefs, Prior
from dask_svecchia.studies.calibration.table import Sheet, TextOptions, covariance_file
from dask_svecchia.studies.domain import Bounds, Constraints, Correlation, Distributions, Kinds
from dask_svecchia.studies.sampling.stages import Run, particles_for, sharpen

_THINNINGS = (1, 2, 4)  # draws that have not converged are taken again, further apart


@serial_blas()
def calibrate(
    model: Models,
    observations: Any,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    constraints: Constraints = None,
    covariance: Any = None,
    covariance_sheet: str | int | None = None,
    text_options: TextOptions = None,
    discrepancy: str = "given",
    noise: bool = True,
    draws: int = 2000,
    particles: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> Posterior:
    """Find which values of the parameters agree with observations, and how probable each is.

    Each observation is the simulator's output, plus a discrepancy, plus an error of measurement.
    The emulator's own error is allowed for. The draws come from tempered sequential Monte Carlo.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator; or a dictionary or list of them
        Inputs of the same name are one parameter.
    observations : DataFrame, xarray Dataset or path
        A row for each measurement, with `output`, `value`, `std`, perhaps `discrepancy`, and a
        field's coordinates. Inputs that have a column are controls; the others are the parameters.
    bounds, distributions, correlation, kinds : optional
        The prior, as in `sobol_indices`. By default it is uniform on the training box. A table of
        draws, such as an earlier posterior's, is smoothed.
    constraints : dict, optional
        Linear ones on the parameters, as ``{"a + 2*b": (None, 1)}``, which every draw meets.
    covariance : (rows, rows) or path, optional
        That of the measurements' errors, in place of `std`.
    covariance_sheet : str or int, optional
        The sheet that holds it: of the workbook `covariance`, or else of `observations`.
    text_options : dict, optional
        The `encoding`, `delimiter`, `decimal`, `header` or `sheet` of a file, as in `open_runs`.
    discrepancy : "given" or "estimate"
        Use only the column of that name, or also estimate a process over the controls.
    noise : bool
        Whether reality is like one noisy run of the simulator, or like the mean of many.
    draws : int
    particles : int, optional
        By default 2,000, or down to 500 if the emulators are costly. More find smaller modes.
    out : path, optional
        A folder for the tables, from which the same call resumes if it is killed.
    overwrite : bool
        Replace results in `out` that came from other models, observations or settings.
    random_state : int or None
    executor : Executor, optional

    Examples
    --------
    >>> import numpy as np
    >>> import dask_svecchia as sv
    >>> runs = sv.latin_hypercube({"time": (0, 2), "rate": (0, 1)}, 40)
    >>> gp = sv.ScaledVecchia(warping=None).fit(runs, np.exp(-runs.rate * runs.time))
    >>> seen = {"time": [1, 2], "value": [0.61, 0.37], "std": 0.01}
    >>> calibrate(gp, seen).summary().loc["rate", ["mean", "std"]].round(2).tolist()
    [0.5, 0.01]
    """
    if not (isinstance(discrepancy, str) and discrepancy in ("given", "estimate")):
        raise InputError(
            f"discrepancy is {discrepancy!r}; pass 'given' or 'estimate'. A known deviation goes "
            "in the observations' column called discrepancy."
        )
    members, draws, seed = members_of(model), whole(draws, "draws", 100), seed_of(random_state)
    executor = members[0].surrogate.placed(executor)
    sheet = Sheet.of(observations, text_options)
    if covariance_sheet is not None and covariance is None:
        covariance = observations
    if isinstance(covariance, str | os.PathLike):
        covariance = covariance_file(covariance, covariance_sheet, text_options)
    check_cost(observed := Observations.of(members, sheet, covariance))
    beliefs = Beliefs(bounds, distributions, kinds, correlation, constraints)
    prior = Prior.of([observed], [beliefs], executor)
    check_memory(64 * draws * len(prior.names), f"{draws:,} draws", "ask for fewer")
    estimated = Discrepancy.of(observed) if discrepancy == "estimate" else Discrepancy.none()
    with Forward.opened(observed, prior.names, noise, executor) as forward:
        likelihood = DataLikelihood.of(observed, prior, forward, estimated)
        count = particles_for(likelihood, particles)
        recipe = {
            "the models": [member.fingerprint for member in members],
            "the observations": observed.fingerprint,
            "the prior": prior.fingerprint,
            "the settings": [discrepancy, bool(noise), count, seed],
        }
        with checkpoint_in(out, "calibration", recipe, overwrite) as (state, save, moves):
            run, first = (
                Run(seed, count, executor, save, moves),
                likelihood.settled(prior.normals[:4], executor),
            )
            state = state or run.start(first)
            state, likelihood = sharpen(
                run, state, first, partial(first.settled, executor=executor)
            )
            for thinning in _THINNINGS:
                state, z = run.draw(state, likelihood, state.posterior, draws, thinning)
                if state.blurs.any() or not unconverged(False, diagnosed(prior, prior(z)), z):
                    break
            with stage("Comparing with the observations"):
                agreed = agreement(observed, likelihood, z, executor)
            posterior = Posterior(observed, likelihood, z, state.posterior, agreed)
            if out is not None:
                write_tables(posterior.tables, out, overwrite)
    for text in posterior.warnings.values():
        warn(text)
    return posterior
