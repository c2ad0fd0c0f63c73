"""What a fit found, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dask_svecchia.arrays import Floats, root_mean_square
from dask_svecchia.fit import remarks
from dask_svecchia.fit.error_bars import Corrected
from dask_svecchia.fit.fisher_scoring import standard_errors
from dask_svecchia.fit.obstacles import (
    obstacles,
)
from dask_svecchia.fit.problem import HeldOut, Problem
from dask_svecchia.fit.selection import Trial
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.codec import encode, stored
from dask_svecchia.model.footprint import Footprint, Sampled
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.remote import Remote

_PROBES = 8


@stored("record")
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
    between_levels: float  # the RMSE that a query adds by lying between the inputs' levels
    doubts: tuple[str, ...]  # those of the warnings that rule out a good verdict
    footprint: Footprint | None  # format 1 has none
    not_tried: dict[str, str]  # see `obstacles`
    first_rmse: float | None = None  # of held-out runs, before any were added to this model
    outgrown: bool = False  # the added runs have raised that so far that it needs a refit
    noise_rmse: float = 0.0  # the part of the held-out error that is surely noise
    own_rmse: float | None = None  # that of the mean response, as the error bars state it
    outliers: tuple[int, ...] = ()  # the rows of wild runs, kept or not
    grouped: bool = False  # the runs came with groups
    family: int = 0  # the outputs that share its covariance, itself included; 0 if it was searched


@dataclass(frozen=True, eq=False)
class Fit:
    """One fitted output."""

    process: Process
    record: Record
    held_out: HeldOut
    lower: "Fit | None" = None  # of the next cheaper fidelity

    @property
    def levels(self) -> "list[Fit]":
        """The fits of all its fidelities, from the cheapest to itself."""
        return [*self.lower.levels, self] if self.lower else [self]

    def changed(self, change: "Callable[[Fit], Fit]") -> "Fit":
        """With `change` made to each of its fidelities, which then rests on the one below."""
        fit = change(self.levels[0])
        for level in map(change, self.levels[1:]):
            process = level.process.following(partial(_instead, fit.process))
            fit = replace(level, process=process, lower=fit)
        return fit

    @property
    def failed(self) -> int:
        """The runs that failed, at any fidelity."""
        return sum(level.record.failed for level in self.levels)

    @property
    def warnings(self) -> list[str]:
        """Those of all its fidelities."""
        return list(dict.fromkeys(each for level in self.levels for each in level.record.warnings))

    @property
    def parameters(self) -> Parameters:
        return self.process.model.parameters

    @property
    def held_out_marginals(self) -> Marginals:
        """The corrected predictions of `held_out.y`."""
        return self.held_out.laws(self.process)

    @cached_property
    def rmse(self) -> float:
        """Of those predictions."""
        return root_mean_square(self.held_out_marginals.mean - self.held_out.y)

    @property
    def remotes(self) -> list[Remote]:
        """Those that tell queries which are far from the runs of its better fidelities."""
        terms = (level.process.model.term(Remote) for level in self.levels[1:])
        return [term for term in terms if term]

    @cached_property
    def ground(self) -> tuple[str, bytes]:
        """Equal for fits that have the same `sampled`."""
        return repr(encode(self.record.footprint)), np.sort(self.held_out.row).tobytes()

    @cached_property
    def sampled(self) -> Sampled | None:
        """Tells queries that are far from the held-out runs of the cheapest fidelity."""
        footprint, x = self.levels[0].record.footprint, self.levels[0].held_out.x
        return None if footprint is None else Sampled(footprint, x)


def _instead(new: Process, _: Process) -> Process:
    return new


def record(
    problem: Problem, found: Corrected, repeats: int, resumed: bool, doubts: list[str]
) -> Record:
    """Gather the facts."""
    extent, estimate, held = problem.extent, found.estimation.estimate, found.held_out
    box, relevance = (extent.low[:-1], extent.span[:-1]), found.process.model.relevance
    numbers = held.x * estimate.parameters.inputs.continuous  # levels lend each other their runs
    tried = {trial.description for trial in found.estimation.trials}  # perhaps on the inner runs
    whole, own = (found.process.marginals(found.moments, noise).std for noise in (True, False))
    return Record(
        extent.size,
        extent.failed,
        repeats,
        found.estimation.size,
        resumed,
        extent.low[:-1],
        extent.high[:-1],
        float(estimate.likelihood.value),
        estimate.iterations,
        estimate.converged,
        estimate.stopped,
        estimate.free,
        estimate.free.split(standard_errors(estimate)),
        tuple(found.estimation.trials),
        tuple(remarks.notes(problem, found, repeats)),
        tuple(remarks.warnings(problem, found, doubts)),
        estimate.parameters.mean(held.x[:_PROBES]),
        remarks.between_levels(found),
        tuple(doubts),
        Footprint.of(numbers, found.problem.groups(held.row), box, problem.levels, relevance),
        {
            name: why
            for name, why in obstacles(problem).items()
            if extent.varies[-1] and name not in tried
        },
        noise_rmse=root_mean_square(np.sqrt(np.maximum(whole**2 - own**2, 0))),
        own_rmse=root_mean_square(own),
        grouped=problem.sample.group is not None,
    )
