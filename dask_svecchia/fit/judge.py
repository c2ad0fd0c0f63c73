"""The one judge of smoothnesses, parts, jitters and all else that is optional.

A candidate stays if it lowers the held-out runs' log score plus the logarithm of their squared
error: by two standard errors, or by any amount if the likelihood clearly prefers it too. A
rougher covariance, which is the safer, then stays even if it loses by less than one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit import diagonal
from dask_svecchia.fit.fisher_scoring import Estimate
from dask_svecchia.fit.grid_error import between_levels
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.variance_correction import fit_local
from dask_svecchia.model.codec import stored
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.variance_correction import Moments

CLEARLY = 10.0  # nats of likelihood, beyond what added parameters gain by chance
_NEGLIGIBLE = 0.1  # of the squared error: levels that add less are not read again


@stored("trial")
@dataclass(frozen=True)
class Trial:
    """An extension that was tried, and what it did to the held-out runs."""

    name: str  # some of `PARTS` joined by "+", or such as "nu=2.5"
    description: str
    accepted: bool
    rmse_ratio: float | None  # new over old; None if the likelihood gave no reason to look
    log_score_gain: float | None  # in nats a run


class Losses(NamedTuple):
    """How a candidate predicted each held-out run."""

    squares: Floats  # of the errors, in units of the output's range
    scores: Floats  # negative log densities

    @classmethod
    def of(cls, laws: Marginals, y: Floats) -> "Losses":
        return cls(((laws.mean - y) / laws.output.span) ** 2 + 1e-300, -laws.log_density(y))

    def beat(self, old: "Losses", likelier: bool = False, rougher: bool = False) -> bool:
        """The rule."""
        scores, means = old.scores - self.scores, (old.squares.mean(), self.squares.mean())
        gain = scores.mean() + math.log(means[0]) - math.log(means[1])
        shares = scores + old.squares / means[0] - self.squares / means[1]
        margin = (-1 if rougher else 0) if likelier else 2
        return bool(gain > margin * shares.std() / math.sqrt(len(shares)))

    def against(
        self, old: "Losses", name: str, words: str, likelier: bool = False, rougher: bool = False
    ) -> Trial:
        """The verdict, with its evidence."""
        ratio = math.sqrt(self.squares.sum() / old.squares.sum())
        gain = float(np.mean(old.scores - self.scores))
        return Trial(name, words, self.beat(old, likelier, rougher), ratio, gain)


@dataclass(frozen=True, eq=False)
class Tested:
    """An uncorrected process, and its predictions of the held-out outputs `y`."""

    process: Process
    y: Floats
    moments: Moments
    raised: Floats

    @cached_property
    def laws(self) -> Marginals:
        """Always with the local correction, so that no choice depends on that setting."""
        squares = (self.process.model.parameters.output(self.y) - self.moments.mean) ** 2
        correction = fit_local(self.moments, squares)
        return self.process.changed(correction=correction).marginals(self.moments)

    @property
    def losses(self) -> Losses:
        return Losses.of(self.laws, self.y)


def best_diagonal(problem: Problem, process: Process, sites: Sites, damp: bool) -> Tested:
    """The process, or the best of its `diagonal.variants`."""
    best = Tested(process, sites.y, *problem.leave_out(process, sites))
    for variant in diagonal.variants(problem, process, best.moments, sites.y, damp):
        tried = Tested(variant, sites.y, *problem.leave_out(variant, sites))
        if tried.losses.beat(best.losses):
            best = tried
    return best


def with_levels(
    problem: Problem, tested: Tested, levels: Mapping[int, Floats]
) -> tuple[Losses, float]:
    """Its losses, with what is to be expected of moving each run to between its `levels`.

    Also give what that adds to the squared error, as a share of it.
    """
    laws, (squares, scores) = tested.laws, tested.losses
    if not (between := between_levels(tested.process, problem.sample.x, levels)):
        return tested.losses, 0.0
    square = sum(each.square for each in between) / laws.output.span**2
    widening = np.log1p(sum(each.variance for each in between) / laws.scale**2) / 2
    luck = (laws.standardized(tested.y) ** 2 - 1) / 2 * -np.expm1(-2 * widening)
    return Losses(squares + square, scores + widening - luck), square / squares.mean()


class Scored(NamedTuple):
    """An estimated candidate, and how it did."""

    estimate: Estimate
    losses: Losses


class Judge:
    """The best model so far, and the record of every challenge to it."""

    def __init__(self, problem: Problem, plain: Estimate, held: slice) -> None:
        self.problem, self.sites = problem, problem.held_out(held, plain.parameters)
        self.trials: list[Trial] = []
        self.levels = problem.levels
        self.best = self.score(plain, first=True)

    def score(self, estimate: Estimate, first: bool = False) -> Scored:
        """Its losses. The `first` decides whether levels matter."""
        process = self.problem.process(estimate.parameters)
        tested = best_diagonal(self.problem, process, self.sites, damp=False)
        losses, share = with_levels(self.problem, tested, self.levels)
        if first and share < _NEGLIGIBLE:
            self.levels, losses = {}, tested.losses
        return Scored(estimate, losses)

    def prefers(self, new: Scored) -> bool:
        return new.losses.beat(self.best.losses, *self._merits(new))

    def hear(self, new: Scored | None, name: str, words: str) -> bool:
        """Keep `new` if it is better, and record the trial. None was not worth a look."""
        trial = Trial(name, words, False, None, None)
        if new is not None:
            trial = new.losses.against(self.best.losses, name, words, *self._merits(new))
            self.best = new if trial.accepted else self.best
        replaced = [name, *name.split("+") * trial.accepted]
        self.trials = [*(t for t in self.trials if t.accepted or t.name not in replaced), trial]
        return trial.accepted

    def _merits(self, new: Scored) -> tuple[bool, bool]:
        """Whether it is clearly likelier than the best, and whether it is rougher."""
        ours, theirs = new.estimate, self.best.estimate
        likelier = _discounted(ours) - _discounted(theirs) > CLEARLY
        return likelier, ours.parameters.nu < theirs.parameters.nu


def _discounted(estimate: Estimate) -> float:
    """The likelihood, less what its parameters would gain by chance (Hurvich and Tsai 1989).

    That is one nat each where the runs are many, and far more where they are not.
    """
    p, n = len(estimate.free.names), estimate.likelihood.runs
    return float(estimate.likelihood.value - p * n / max(n - p - 1, 1))
