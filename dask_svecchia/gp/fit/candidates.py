"""Automatic model choice: an extension stays only if held-out runs are predicted better."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit import starts
from dask_svecchia.gp.fit.diagonal import evidence, tuned
from dask_svecchia.gp.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.gp.fit.problem import Problem
from dask_svecchia.gp.fit.starts import Start
from dask_svecchia.gp.likelihood.objective import Objective
from dask_svecchia.gp.model.parameters import Free
from dask_svecchia.gp.model.variance_correction import fit_local
from dask_svecchia.gp.predict.gradients import mean_gradient

ROUGH = 0.002
"""Candidates are compared once their likelihood gains less than so many nats a run in a step."""

_BUDGET, _NU_BUDGET = 10, 4  # evaluations for 5,000 runs; fewer runs can afford more
_HOPELESS = 0.2  # a smoothness that loses so many nats a run is not looked at further
_PROMISING = 0.5  # one that gains so much, and is still climbing, gets a second budget
_DECISIVE = 10.0
_LADDER = (0.5, 1.5, 2.5, 3.5, math.inf)

_WORDS = {
    "inputs": "warps of the inputs",
    "output": "a Box–Cox transform of the output",
    "linear": "a linear map of the inputs",
}


@dataclass(frozen=True)
class Trial:
    """An extension that was tried, and what it did to the held-out runs."""

    name: str  # some of `LEARNED` joined by "+", or such as "nu=2.5"
    description: str
    accepted: bool
    rmse_ratio: float | None  # new over old; None if the likelihood gave no reason to look
    log_score_gain: float | None  # in nats a run


class _Scored(NamedTuple):
    estimate: Estimate
    squares: Floats  # each held-out run's squared error, in units of the output's range
    scores: Floats  # its negative log density
    pending: tuple[str, ...] = ()  # its transforms that have not been accepted


def _ratio(new: _Scored, old: _Scored) -> float:
    return math.sqrt(new.squares.sum() / max(old.squares.sum(), 1e-300))


def extend(problem: Problem, start: Start, name: str) -> Start:
    """`start` with one of the `LEARNED` transforms."""
    if name == "inputs":
        return starts.warped_inputs(start, problem.sample)
    if name == "output":
        return starts.warped_output(start)
    x, inputs = problem.sample.x[:512], start.parameters.inputs
    gradients = np.empty((0, x.shape[1]))
    if np.count_nonzero(inputs.scales) > starts.MOST_MIXED:
        gradients = mean_gradient(problem.process(start.parameters), x) / inputs.slope(x)
    return starts.mixed_inputs(start, gradients)


def choose(
    problem: Problem, objective: Objective, plain: Estimate, held: slice
) -> tuple[Estimate, list[Trial]]:
    """Try each automatic extension in turn. `objective` must not hold the `held` runs."""
    settings, chooser = problem.settings, _Chooser(problem, objective, plain, held)
    if settings.choose_nu:  # transforms are found best under a smooth covariance
        chooser.try_smoothness([2.5], [math.inf])
    for name in settings.transforms if settings.choose_warping else ():
        if name != "output" or not problem.known_noise:
            chooser.try_transform(name)
    if settings.choose_nu:
        best = chooser.best.estimate
        here = _LADDER.index(best.parameters.nu)
        up, down = _LADDER[here + 1 :], _LADDER[:here][::-1]
        if best.free.transforms:
            chooser.try_smoothness(up, down)
        elif best.parameters.nu == 2.5:
            chooser.try_smoothness(down)
    return chooser.best.estimate, chooser.trials


class _Chooser:
    """The best model so far, and the record of every challenge to it."""

    def __init__(
        self, problem: Problem, objective: Objective, plain: Estimate, held: slice
    ) -> None:
        self.problem, self.objective = problem, objective
        self.sites = problem.held_out(held, plain.parameters)
        self.trials: list[Trial] = []
        self.best = self._score(plain)
        self.refused: _Scored | None = None

    def try_transform(self, name: str) -> None:
        """Add it to the best model so far.

        Warps of inputs and output often pay only together, so if those of the inputs were refused
        alone, they get a second hearing with the output's.
        """
        refused, self.refused = self.refused, None
        for base in [refused, self.best] if refused and name == "output" else [self.best]:
            old = base.estimate
            start = extend(self.problem, old.as_start(), name)
            if not (added := len(start.free.names) - len(old.free.names)):
                continue
            new = self._fit(base, start, start.free, _BUDGET, _WORDS[name])
            if new.likelihood.value - old.likelihood.value <= added:
                self._record(Trial(name, _WORDS[name], False, None, None))
                continue
            names = (*base.pending, name)
            scored = self._score(new)
            gain = (new.likelihood.value - old.likelihood.value) / old.likelihood.runs
            if gain > _PROMISING and not new.converged and not self._better(scored):
                new = self._fit(scored, new.as_start(), new.free, _BUDGET, _WORDS[name])
                scored = self._score(new)
            scored = scored._replace(pending=names)
            if name == "inputs":
                self.refused = scored
            if self._judge(scored, "+".join(names), " with ".join(_WORDS[n] for n in names)):
                self.trials = [
                    trial for trial in self.trials if trial.name not in names or trial.accepted
                ]
                return

    def try_smoothness(self, *walks: Sequence[float]) -> None:
        """Take the steps of a walk while they help; or, if its first does not, of the next walk.

        What is noise at one smoothness can be the effect of a weak input at another, so a plain
        model gives such inputs another chance.
        """
        for rungs in walks:
            before = self.best
            for nu in rungs:
                old = self.best.estimate
                start = starts.with_smoothness(old.as_start(), nu)
                start = start if old.free.transforms else starts.loosened(start)
                words = "the squared exponential" if math.isinf(nu) else f"smoothness {nu}"
                moving = Free({name: old.free[name] for name in ("ranges", "nugget", "variance")})
                new = self._fit(self.best, start, moving, _NU_BUDGET, words)
                if old.likelihood.value - new.likelihood.value > _HOPELESS * old.likelihood.runs:
                    self._record(Trial(f"nu={nu}", words, False, None, None))
                    break
                if not self._judge(self._score(new), f"nu={nu}", words):
                    break
            if self.best is not before:
                return

    def _fit(self, base: _Scored, start: Start, moving: Free, budget: int, words: str) -> Estimate:
        new = maximise(
            self.objective,
            start.parameters,
            moving,
            self.problem.settings.max_iter,
            level=ROUGH,
            budget=budget * math.sqrt(5000 / base.estimate.likelihood.runs),
            label=f"Trying {words}",
        )
        return new._replace(free=start.free, iterations=base.estimate.iterations + new.iterations)

    def _better(self, new: _Scored) -> bool:
        """Whether one measure is better, by more than chance, and the other about as good."""
        old = self.best
        errors, scores = evidence(old.squares - new.squares), evidence(old.scores - new.scores)
        added = len(new.estimate.free.names) - len(old.estimate.free.names)
        likelier = new.estimate.likelihood.value - old.estimate.likelihood.value > added + _DECISIVE
        accepted = errors > 0 and scores > -1 and (errors > 1 or scores > 2 or likelier)
        # A few wild errors can decide the RMSE, where the log score counts every run.
        accepted |= scores > 3 and likelier and errors > -1 and _ratio(new, old) < 1.05
        return bool(accepted)

    def _judge(self, new: _Scored, name: str, words: str) -> bool:
        """Keep `new` if it is better, and record the trial."""
        accepted, gain = self._better(new), float(np.mean(self.best.scores - new.scores))
        self._record(Trial(name, words, accepted, _ratio(new, self.best), gain))
        if accepted:
            self.best, self.refused = new._replace(pending=()), None
        return accepted

    def _record(self, trial: Trial) -> None:
        self.trials = [each for each in self.trials if each.accepted or each.name != trial.name]
        self.trials.append(trial)

    def _score(self, estimate: Estimate) -> _Scored:
        problem, y = self.problem, self.sites.y
        process, moments, _ = tuned(problem, estimate.parameters, self.sites, damp=False)
        # Always the local correction, so that the chosen mean does not depend on that setting.
        calibration = fit_local(moments, (estimate.parameters.output(y) - moments.mean) ** 2)
        marginals = process.changed(calibration=calibration).marginals(moments)
        errors = (marginals.mean - y) / problem.extent.span[-1]
        return _Scored(estimate, errors**2, -marginals.log_density(y))
