"""Automatic model choice: an extension stays only if held-out runs are predicted better."""

import math
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp import starts
from dask_svecchia.gp.calibration import fit_local
from dask_svecchia.gp.gradients import mean_gradient
from dask_svecchia.gp.objective import Objective
from dask_svecchia.gp.parameters import Free
from dask_svecchia.gp.problem import Problem
from dask_svecchia.gp.scoring import Estimate, maximise
from dask_svecchia.gp.starts import Start

ROUGH = 0.01
"""Candidates are compared once their likelihood gains less than so many nats a run in a step."""

_STEPS, _NU_STEPS = 10, 5
_HOPELESS = 0.2  # a smoothness that loses so many nats a run is not looked at further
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

    name: str  # one of `LEARNED`, or "nu=2.5"
    description: str
    accepted: bool
    rmse_ratio: float | None  # new over old; None if the likelihood gave no reason to look
    log_score_gain: float | None  # in nats a run


class _Scored(NamedTuple):
    estimate: Estimate
    squares: Floats  # each held-out run's squared error, in units of the output's range
    scores: Floats  # its negative log density


def extend(problem: Problem, start: Start, name: str) -> Start:
    """`start` with one of the `LEARNED` transforms."""
    if name == "inputs":
        return starts.warped_inputs(start, problem.sample)
    if name == "output":
        return starts.warped_output(start, problem.sample)
    x, inputs = problem.sample.x[:512], start.parameters.inputs
    gradients = np.empty((0, x.shape[1]))
    if np.count_nonzero(inputs.scales) > starts.MOST_MIXED:
        slope = 1.0 if inputs.warp is None else inputs.warp.slope(inputs.unit(x))
        gradients = mean_gradient(problem.process(start.parameters), x) * inputs.span / slope
    return starts.mixed_inputs(start, gradients)


def choose(
    problem: Problem, objective: Objective, plain: Estimate, held: slice
) -> tuple[Estimate, list[Trial]]:
    """Try each automatic extension in turn. `objective` must not hold the `held` runs."""
    settings, chooser = problem.settings, _Chooser(problem, objective, plain, held)
    if settings.choose_nu:
        chooser.try_smoothness(plain=True)
    before = chooser.best
    for name in settings.transforms if settings.choose_warping else ():
        if name != "output" or not problem.known_noise:
            chooser.try_transform(name)
    if settings.choose_nu and chooser.best is not before:  # transforms change what is left
        chooser.try_smoothness(plain=False)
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

    def try_transform(self, name: str) -> None:
        old = self.best.estimate
        start = extend(self.problem, Start(old.parameters, old.free), name)
        if added := len(start.free.names) - len(old.free.names):
            self._try(name, _WORDS[name], start, start.free, _STEPS, added)

    def try_smoothness(self, plain: bool) -> None:
        """Walk along the closed forms while that helps, in one direction or else the other.

        What is noise at one smoothness can be the effect of a weak input at another, so a `plain`
        model gives such inputs another chance. Transforms leave a smoother function, so after
        them the walk goes up first, and not down to a rung that was already refused.
        """
        here = _LADDER.index(self.best.estimate.parameters.nu)
        refused = {trial.name for trial in self.trials if not trial.accepted}
        up, down = _LADDER[here + 1 :], _LADDER[:here][::-1]
        down = tuple(takewhile(lambda nu: f"nu={nu}" not in refused, down))
        for rungs in (down, up) if plain else (up, down):
            before = self.best
            for nu in rungs:
                old = self.best.estimate
                start = starts.with_smoothness(Start(old.parameters, old.free), nu)
                start = starts.loosened(start) if plain else start
                words = "the squared exponential" if math.isinf(nu) else f"smoothness {nu}"
                moving = Free({name: old.free[name] for name in ("ranges", "nugget", "variance")})
                if not self._try(
                    f"nu={nu}", words, start, moving, _NU_STEPS, -_HOPELESS * old.likelihood.runs
                ):
                    break
            if self.best is not before:
                return

    def _try(
        self, name: str, words: str, start: Start, moving: Free, steps: int, least_gain: float
    ) -> bool:
        old, steps = self.best, min(steps, self.problem.settings.max_iter)
        level = ROUGH if start.free.transforms else ROUGH / 10
        new = maximise(
            self.objective, start.parameters, moving, steps, level=level, label=f"Trying {words}"
        )
        trial = Trial(name, words, False, None, None)
        if (gained := new.likelihood.value - old.estimate.likelihood.value) > least_gain:
            total = old.estimate.iterations + new.iterations
            scored = self._score(new._replace(free=start.free, iterations=total))
            ratio = math.sqrt(scored.squares.sum() / max(old.squares.sum(), 1e-300))
            gain = float(np.mean(old.scores - scored.scores))
            trial = Trial(
                name, words, _is_better(scored, old, gained - max(least_gain, 0)), ratio, gain
            )
            self.best = scored if trial.accepted else old
        self.trials = [each for each in self.trials if each.accepted or each.name != name]
        self.trials.append(trial)

        return trial.accepted

    def _score(self, estimate: Estimate) -> _Scored:
        problem, y = self.problem, self.sites.y
        process = problem.process(estimate.parameters)
        moments, _ = problem.leave_out(process, self.sites)
        # Always the local correction, so that the chosen mean does not depend on that setting.
        calibration = fit_local(moments, (estimate.parameters.output(y) - moments.mean) ** 2)
        marginals = process.changed(calibration=calibration).marginals(moments)
        errors = (marginals.mean - y) / problem.extent.span[-1]
        return _Scored(estimate, errors**2, -marginals.log_density(y))


def _is_better(new: _Scored, old: _Scored, gained: float) -> bool:
    """Whether the error is lower, the log score no worse, and the gain unlikely to be chance.

    `gained` is the rise in likelihood beyond what added parameters would give anyway.
    """
    errors, scores = evidence(old.squares - new.squares), evidence(old.scores - new.scores)
    return errors > 0 and scores > -1 and (errors > 1 or scores > 2 or gained > _DECISIVE)


def evidence(gains: Floats) -> float:
    """The mean of paired gains, in standard errors."""
    return float(gains.mean() / max(gains.std() / math.sqrt(len(gains)), 1e-300))
