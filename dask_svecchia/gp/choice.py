"""Automatic model choice: an extension stays only if held-out runs are predicted better."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp import starts
from dask_svecchia.gp.calibration import calibrate
from dask_svecchia.gp.gradients import mean_gradient
from dask_svecchia.gp.objective import Objective
from dask_svecchia.gp.problem import Problem
from dask_svecchia.gp.scoring import Estimate, maximise
from dask_svecchia.gp.starts import Start

ROUGH_TOLERANCE = 0.5
"""Candidates are compared long before the last digits of their parameters settle."""

_STEPS = 14
_SMOOTHER, _ROUGHER = (math.inf, 4.5), (2.5, 1.5, 0.5)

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
    settings, sites = problem.settings, problem.held_out(held, plain.parameters)
    trials: list[Trial] = []

    def score(estimate: Estimate) -> _Scored:
        process = problem.process(estimate.parameters)
        moments, _ = problem.leave_out(process, sites)
        # Always the local correction, so that the chosen mean does not depend on that setting.
        calibration = calibrate("local", moments, estimate.parameters.output(sites.y))
        marginals = process.calibrated(calibration).marginals(moments)
        errors = (marginals.mean - sites.y) / problem.extent.span[-1]
        return _Scored(estimate, errors**2, -marginals.log_density(sites.y))

    def attempt(name: str, words: str, make: Callable[[Start], Start]) -> bool:
        nonlocal best
        old = best.estimate
        start = make(Start(old.parameters, old.free))
        added = len(start.free.names) - len(old.free.names)
        if not added and start.parameters.nu == old.parameters.nu:
            return False
        steps = min(_STEPS, settings.max_iter)
        new = maximise(objective, *start, steps, tolerance=ROUGH_TOLERANCE, label=f"Trying {words}")
        trial = Trial(name, words, False, None, None)
        if not added or new.likelihood.value - old.likelihood.value > added:
            scored = score(new)
            ratio = math.sqrt(scored.squares.sum() / max(best.squares.sum(), 1e-300))
            gain = float(np.mean(best.scores - scored.scores))
            trial = Trial(name, words, _is_better(scored, best), ratio, gain)
            best = scored if trial.accepted else best
        trials.append(trial)
        import os

        if os.environ.get("SV_DEBUG"):
            import time

            print(
                "   ",
                name,
                trial.accepted,
                trial.rmse_ratio,
                trial.log_score_gain,
                round(new.likelihood.value - old.likelihood.value),
                new.iterations,
                new.stopped,
                round(time.process_time(), 1),
            )
        if trial.accepted:
            total = old.iterations + new.iterations
            best = best._replace(estimate=new._replace(iterations=total))
        return trial.accepted

    def attempt_nu(nu: float) -> bool:
        words = "the squared exponential" if math.isinf(nu) else f"smoothness {nu}"
        return attempt(f"nu={nu}", words, lambda start: starts.with_smoothness(start, nu))

    best = score(plain)
    for name in settings.transforms if settings.choose_warping else ():
        if name != "output" or not problem.known_noise:
            attempt(name, _WORDS[name], lambda start, name=name: extend(problem, start, name))
    if settings.choose_nu and not any(attempt_nu(nu) for nu in _SMOOTHER):
        all(attempt_nu(nu) for nu in _ROUGHER)
    return best.estimate, trials


def _is_better(new: _Scored, old: _Scored) -> bool:
    """Whether one measure is clearly better and the other is no worse."""
    errors, scores = _evidence(old.squares - new.squares), _evidence(old.scores - new.scores)
    return (errors > 1 and scores > -1) or (scores > 2 and errors > 0)


def _evidence(gains: Floats) -> float:
    """The mean of paired gains, in standard errors."""
    return float(gains.mean() / max(gains.std() / math.sqrt(len(gains)), 1e-300))
