"""What a fit found, in the user's units, and what the user should be told about it."""

import math
from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit.fisher_scoring import OUT_OF_STEPS, Estimate, standard_errors
from dask_svecchia.gp.fit.judge import Trial
from dask_svecchia.gp.fit.problem import HeldOut, Problem
from dask_svecchia.gp.fit.stages import Estimation
from dask_svecchia.gp.likelihood.free_parameters import Free
from dask_svecchia.gp.model.marginals import Marginals
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.gp.model.process import Process

STILL_IMPROVING = "The transforms were still improving; a larger max_iter may lower the error."

_PROBES = 8
_USELESS = 0.97  # a held-out error above this share of the output's spread explains nothing


@dataclass(frozen=True, eq=False)
class Record:
    """The facts of one output's fit."""

    runs: int
    failed: int
    repeats: int
    estimated_from: int
    resumed: bool  # runs were added to an earlier fit, whose form it keeps
    low: Floats  # the training box
    high: Floats
    log_likelihood: float
    iterations: int
    converged: bool
    stopped: str
    free: Free
    errors: dict[str, Floats]  # standard errors of the vector of `free`, by its arrays
    trials: tuple[Trial, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    trend_probe: Floats  # the trend at a few held-out runs, to tell if a reloaded one is the same


@dataclass(frozen=True, eq=False)
class Fit:
    """One fitted output."""

    process: Process
    record: Record
    held_out: HeldOut

    @property
    def parameters(self) -> Parameters:
        return self.process.model.parameters

    @property
    def held_out_marginals(self) -> Marginals:
        """The corrected predictions of `held_out.y`."""
        return Marginals(self.held_out.location, self.held_out.scale, self.parameters.output)


def record(
    problem: Problem,
    estimation: Estimation,
    process: Process,
    held_out: HeldOut,
    repeats: int,
    resumed: bool,
) -> Record:
    """Gather the facts."""
    extent, found = problem.extent, estimation.estimate
    notes = _notes(problem, estimation, held_out, repeats)
    if jitter := process.model.jitter:
        notes.append(f"Predictions add a jitter of {jitter:g}, which lowered the held-out error.")
    if (share := process.model.nugget_share) < 1:
        notes.append(
            f"Predictions use {share:.0%} of the nugget, which lowered the held-out error."
        )
    return Record(
        extent.size,
        extent.failed,
        repeats,
        estimation.size,
        resumed,
        extent.low[:-1],
        extent.high[:-1],
        float(found.likelihood.value),
        found.iterations,
        found.converged,
        found.stopped,
        found.free,
        found.free.split(standard_errors(found)),
        tuple(estimation.trials),
        tuple(notes),
        tuple(_warnings(problem, estimation, held_out)),
        found.parameters.mean(held_out.x[:_PROBES]),
    )


def _notes(problem: Problem, estimation: Estimation, held_out: HeldOut, repeats: int) -> list[str]:
    extent, found = problem.extent, estimation.estimate
    names, inputs = np.array(problem.cells.dataset.inputs), found.parameters.inputs
    varies, notes = extent.varies[:-1], []
    if extent.failed:
        notes.append(f"Left out {extent.failed:,} failed run{'s' * (extent.failed > 1)}.")
    if repeats:
        notes.append(
            f"Merged {repeats:,} repeated run{'s' * (repeats > 1)} into the first at its inputs."
        )
    if problem.grouped:
        notes.append("Runs were held out with their groups, so errors are those of new groups.")
    if not extent.varies[-1]:
        return [*notes, f"The output is constant, at {extent.low[-1]:.10g}."]
    if not varies.all():
        notes.append(
            f"Constant inputs, whose effect cannot be learned: {', '.join(names[~varies])}."
        )
    if (idle := varies & (inputs.relevance == 0)).any():
        notes.append(
            f"Inputs with no effect, left out of the covariance: {', '.join(names[idle])}."
        )
    u = inputs.unit(problem.sample.x[:1000])[:, varies]
    for k in range(1, u.shape[1] if len(u) > 10 else 0):
        if (same := (abs(u[:, :k] - u[:, k, None]) < 1e-9).all(axis=0)).any():
            pair = f"{names[varies][np.argmax(same)]} and {names[varies][k]}"
            notes.append(f"Inputs {pair} are identical, so their effects cannot be told apart.")
    if _still_improving(found):
        notes.append(STILL_IMPROVING)
    if jittered := found.likelihood.jittered + np.count_nonzero(held_out.raised):
        notes.append(f"{jittered:,} nearly singular blocks needed more than the least jitter.")
    return notes


def _still_improving(found: Estimate) -> bool:
    """Transforms can simplify a smooth simulator almost without end, which is no fault."""
    return found.stopped == OUT_OF_STEPS and bool(found.free.parts)


def _warnings(problem: Problem, estimation: Estimation, held_out: HeldOut) -> list[str]:
    data, sample = problem.cells.dataset, problem.sample
    found, warnings = estimation.estimate, list(data.cautions)
    if sample.group is not None and not problem.grouped:
        warnings.append(
            "One group holds most of the runs, so they were held out singly, which flatters the "
            "error on other groups."
        )
    if problem.name in data.inputs and np.array_equal(
        sample.x[:, data.inputs.index(problem.name)], sample.y[:, 0]
    ):
        warnings.append(f"The output {problem.name} is also an input; drop that column from X.")
    if not found.converged and not _still_improving(found):
        warnings.append(
            f"The fit of {problem.name} did not converge: {found.stopped}. Check its held-out "
            "error; a larger max_iter, a nugget or another nu may help."
        )
    mean = Marginals(held_out.location, held_out.scale, found.parameters.output).mean
    error, spread = math.dist(mean, held_out.y) / math.sqrt(len(mean)), np.std(held_out.y)
    if problem.extent.varies[-1] and error > _USELESS * spread:
        warnings.append(
            f"The emulator of {problem.name} does no better than the mean on held-out runs; add "
            "runs, check the columns, or leave out inputs that cannot matter."
        )
    return warnings
