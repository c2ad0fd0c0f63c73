"""The judge, which keeps a candidate only if it predicts held-out runs better."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit.diagonal import evidence, tuned
from dask_svecchia.gp.fit.fisher_scoring import Estimate
from dask_svecchia.gp.fit.problem import Problem
from dask_svecchia.gp.fit.variance_correction import fit_local

_DECISIVE = 10.0


@dataclass(frozen=True)
class Trial:
    """An extension that was tried, and what it did to the held-out runs."""

    name: str  # some of `PARTS` joined by "+", or such as "nu=2.5"
    description: str
    accepted: bool
    rmse_ratio: float | None  # new over old; None if the likelihood gave no reason to look
    log_score_gain: float | None  # in nats a run


class Scored(NamedTuple):
    """A candidate, and how it predicted the held-out runs."""

    estimate: Estimate
    squares: Floats  # each run's squared error, in units of the output's range
    scores: Floats  # its negative log density


class Judge:
    """The best model so far, and the record of every challenge to it."""

    def __init__(self, problem: Problem, plain: Estimate, held: slice) -> None:
        self.problem, self.sites = problem, problem.held_out(held, plain.parameters)
        self.trials: list[Trial] = []
        self.best = self.score(plain)

    def score(self, estimate: Estimate) -> Scored:
        problem, y = self.problem, self.sites.y
        process, moments, _ = tuned(problem, estimate.parameters, self.sites, damp=False)
        # Always the local correction, so that the chosen mean does not depend on that setting.
        correction = fit_local(moments, (estimate.parameters.output(y) - moments.mean) ** 2)
        marginals = process.changed(correction=correction).marginals(moments)
        errors = (marginals.mean - y) / problem.extent.span[-1]
        return Scored(estimate, errors**2, -marginals.log_density(y))

    def prefers(self, new: Scored) -> bool:
        """Whether one measure is better, by more than chance, and the other about as good."""
        old = self.best
        errors, scores = evidence(old.squares - new.squares), evidence(old.scores - new.scores)
        added = len(new.estimate.free.names) - len(old.estimate.free.names)
        likelier = new.estimate.likelihood.value - old.estimate.likelihood.value > added + _DECISIVE
        accepted = errors > 0 and scores > -1 and (errors > 1 or scores > 2 or likelier)
        # A few wild errors can decide the RMSE, where the log score counts every run.
        accepted |= scores > 3 and likelier and errors > -1 and self._ratio(new) < 1.05
        return bool(accepted)

    def hear(self, new: Scored | None, name: str, words: str) -> bool:
        """Keep `new` if it is better, and record the trial. None was not worth a look."""
        trial = Trial(name, words, False, None, None)
        if new is not None:
            gain = float(np.mean(self.best.scores - new.scores))
            trial = Trial(name, words, self.prefers(new), self._ratio(new), gain)
            self.best = new if trial.accepted else self.best
        replaced = [name, *name.split("+") * trial.accepted]
        self.trials = [*(t for t in self.trials if t.accepted or t.name not in replaced), trial]
        return trial.accepted

    def _ratio(self, new: Scored) -> float:
        return math.sqrt(new.squares.sum() / max(self.best.squares.sum(), 1e-300))
