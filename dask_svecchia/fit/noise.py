"""Where the runs are noisy, try a noise that varies with the inputs."""

from dataclasses import replace

import numpy as np

from dask_svecchia.fit import starts
from dask_svecchia.fit.climbs import ROUGH, SCALES
from dask_svecchia.fit.delegation import delegated
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.noise_regression import Residuals, regress
from dask_svecchia.fit.obstacles import (
    VARYING_NOISE,
    obstacles,
)
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.selection import Trial, Witnesses, hear
from dask_svecchia.fit.stages import PILOT_RUNS, Estimation, estimate
from dask_svecchia.fit.starts import Start
from dask_svecchia.fit.tested import Tested
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.storage.scratch import Scratch

NAME, WORDS = "noise", VARYING_NOISE

_PROBES, _TESTED = 200, 2000
_NOISY = 0.3  # the share of a typical held-out variance that noise must be, if there are no repeats
_BUDGET = 6
_TIE = 0.04  # of risk
_MOVING = (*SCALES, "mixing")  # none of them moves the law's inputs


def with_noise_law(problem: Problem, estimation: Estimation, scratch: Scratch) -> Estimation:
    """The better of `estimation` and one with a law.

    A transform of the output may only have been evening out the noise, so it is heard again.
    """
    found, trials = estimation.estimate, estimation.trials
    settings, every = problem.settings, problem
    usable = "nugget" in found.free and VARYING_NOISE not in obstacles(problem)
    loud = found.parameters.nugget * found.parameters.variance >= settings.effort.even_noise
    if not (usable and loud):
        return estimation
    if not _noisy(problem := problem.thinned, found.parameters):
        return estimation
    if (first := _regressed(problem, found.parameters, _TESTED)) is None:
        return estimation
    sites = problem.held_out(slice(-_TESTED, None), found.parameters)

    def evidence(parameters: Parameters) -> Witnesses:
        return Tested.on(problem, sites, problem.process(parameters)).evidence

    old, size = evidence(found.parameters), min(estimation.size, settings.n_fit or PILOT_RUNS)
    best = _refined(problem, Start(first, found.free), size)
    new = evidence(best.parameters)
    if found.parameters.output.warp and settings.choose_warping and settings.trend.is_exact:
        raw = _refined(problem, starts.without_output_warp(problem, best.as_start()), size)
        if hear(new, other := evidence(raw.parameters), toll=other.score - new.score).accepted:
            best, new = raw, other
    trial = _heard(old, new)
    if not trial.accepted:
        return estimation._replace(trials=[*trials, trial])
    if not best.parameters.output.warp:
        trials = [
            each for each in trials if not (each.accepted and each.name in starts.OUTPUT_WARPS)
        ]
    if size < estimation.size:
        whole = estimate(every, scratch, Start(best.parameters, _moving(best.free))).estimate
        best = best._replace(likelihood=best.likelihood._replace(parameters=whole.parameters))
    best = best._replace(iterations=found.iterations + best.iterations, stopped=found.stopped)
    return Estimation(best, [*trials, trial], estimation.size)


def _heard(old: Witnesses, new: Witnesses) -> Trial:
    """A law is for the error bars, so a better log score excuses some risk.

    The regression has already shown that it is no chance. So it also wins a tie, in which the local
    correction does as well only by taking the noise for the emulator's error.
    """
    return hear(old, new, NAME, WORDS, toll=new.score - old.score - _TIE)


@delegated()
def _noisy(problem: Problem, parameters: Parameters) -> bool:
    sites = problem.held_out(slice(_PROBES), parameters)
    moments = problem.process(parameters).leave_out(sites)[0]
    repeats = problem.merger(parameters.active)(problem.sample).runs.mean() > 1.2
    return bool(repeats or np.median(moments.nugget / (moments.nugget + moments.variance)) > _NOISY)


def _moving(free: Free) -> Free:
    return Free({name: free[name] for name in _MOVING})


@delegated(f"Trying {WORDS}")
def _regressed(problem: Problem, parameters: Parameters, most: int | None) -> Parameters | None:
    """With the law that the errors at so many sites show under `parameters`, if they show any."""
    varies, output = problem.extent.varies[:-1], parameters.output
    sites = problem.merger(varies)(problem.sample).take(slice(most))
    moments = problem.leave_out(problem.process(parameters), sites)[0]
    squares, within = (
        (output(sites.y) - moments.mean) ** 2,
        sites.within * output.slope(sites.y) ** 2,
    )
    evidence = Residuals(
        moments.place, squares, moments.variance + moments.doubt, sites.runs, within
    )
    if (found := regress(evidence, varies)) is None:
        return None
    return replace(parameters, noise=found[0], nugget=found[1] / parameters.variance)


@delegated(f"Trying {WORDS}")
def _refined(problem: Problem, start: Start, size: int) -> Estimate:
    """The covariance given the law, the law given that, and the covariance again."""
    parameters, moving, steps = start.parameters, _moving(start.free), 0
    for last in (False, True):
        objective, most = problem.on_sample(size, parameters.active), problem.settings.max_iter
        found = maximise(
            objective,
            parameters,
            moving,
            most,
            level=ROUGH,
            budget=_BUDGET,
            label=f"Trying {WORDS}",
        )
        parameters, steps = found.parameters, steps + found.iterations
        if not last:
            parameters = _regressed(problem, parameters, None) or parameters
    return Estimate(
        objective(parameters, start.free, expected=True).likelihood,
        start.free,
        steps,
        found.stopped,
    )
