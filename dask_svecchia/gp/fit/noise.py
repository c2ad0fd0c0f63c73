"""Where the runs are noisy, try a noise that varies with the inputs."""

import math
from dataclasses import replace

import numpy as np

from dask_svecchia.gp.fit import starts
from dask_svecchia.gp.fit.candidates import ROUGH, SCALES
from dask_svecchia.gp.fit.diagonal import FAINT_NOISE
from dask_svecchia.gp.fit.fisher_scoring import LEVEL, Estimate, maximise
from dask_svecchia.gp.fit.judge import CLEARLY, Tested
from dask_svecchia.gp.fit.noise_regression import Evidence, regress
from dask_svecchia.gp.fit.problem import Problem
from dask_svecchia.gp.fit.stages import PILOT_RUNS, Estimation, estimate
from dask_svecchia.gp.fit.starts import Start
from dask_svecchia.gp.likelihood.free_parameters import Free
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.storage.shelf import Shelf

NAME, WORDS = "noise", "noise that varies with the inputs"

_FEWEST_RUNS, _PROBES, _TESTED = 40, 200, 2000
_NOISY = 0.3  # the share of a typical held-out variance that noise must be, if there are no repeats
_ROUNDS, _BUDGET = 2, 6
_MOVING = (*SCALES, "mixing")  # none of them moves the law's inputs


def with_noise_law(problem: Problem, estimation: Estimation, shelf: Shelf) -> Estimation:
    """The better of `estimation` and one with a law.

    A transform of the output may only have been evening out the noise, so it is heard again.
    """
    found, settings = estimation.estimate, problem.settings
    usable = settings.extended and "nugget" in found.free and not problem.known_noise
    if not (usable and problem.extent.size >= _FEWEST_RUNS and _noisy(problem, found.parameters)):
        return estimation
    sites, bases = problem.held_out(slice(-_TESTED, None), found.parameters), [found.as_start()]
    if found.parameters.output.warp and settings.choose_warping and not problem.lower:
        bases.append(starts.without_output_warp(problem, found.as_start()))

    def tested(parameters: Parameters) -> Tested:
        process = problem.process(parameters)
        return Tested(process, sites.y, *problem.leave_out(process, sites))

    best, size = found, min(estimation.size, max(PILOT_RUNS, settings.n_fit or 0))
    candidates = [new for base in bases if (new := _with_law(problem, base, size))]
    if not candidates:
        return estimation
    old, plain = tested(found.parameters).losses, found.likelihood.value * size / estimation.size
    new, losses = min(
        ((each, tested(each.parameters).losses) for each in candidates),
        key=lambda pair: pair[1].scores.mean() + math.log(pair[1].squares.mean()),
    )
    trial = losses.against(old, NAME, WORDS, likelier=new.likelihood.value - plain > CLEARLY)
    trials = [*estimation.trials, trial]
    if trial.accepted:
        best = new._replace(iterations=found.iterations + new.iterations)
        if found.parameters.output.warp and not new.parameters.output.warp:
            trials = [each for each in trials if each.name not in starts.OUTPUT_WARPS]
        if size < estimation.size:
            whole = estimate(problem, shelf, Start(new.parameters, _moving(new.free))).estimate
            best = best._replace(likelihood=best.likelihood._replace(parameters=whole.parameters))
    return Estimation(best, trials, estimation.size)


def _noisy(problem: Problem, parameters: Parameters) -> bool:
    if parameters.nugget * parameters.variance < FAINT_NOISE:
        return False
    sites = problem.held_out(slice(_PROBES), parameters)
    moments = problem.process(parameters).leave_out(sites)[0]
    repeats = problem.merger(parameters.active)(problem.sample).runs.mean() > 1.2
    return bool(repeats or np.median(moments.nugget / (moments.nugget + moments.variance)) > _NOISY)


def _moving(free: Free) -> Free:
    return Free({name: free[name] for name in _MOVING})


def _with_law(problem: Problem, start: Start, size: int) -> Estimate | None:
    """The law and the covariance, each fitted in turn given the other."""
    parameters, found = start.parameters, None
    sites = problem.merger(problem.extent.varies[:-1])(problem.sample)
    for _ in range(_ROUNDS):
        moments, output = (
            problem.leave_out(problem.process(parameters), sites)[0],
            parameters.output,
        )
        evidence = Evidence(
            moments.place,
            (output(sites.y) - moments.mean) ** 2,
            moments.variance + moments.doubt,
            sites.runs,
            sites.within * output.slope(sites.y) ** 2,
        )
        if (regressed := regress(evidence, problem.extent.varies[:-1])) is None:
            break
        law, noise = regressed
        parameters = replace(parameters, noise_law=law, nugget=noise / parameters.variance)
        objective, steps = problem.on_sample(size, parameters.active), problem.settings.max_iter
        moving, label = _moving(start.free), f"Trying {WORDS}"
        found = maximise(
            objective, parameters, moving, steps, level=ROUGH, budget=_BUDGET, label=label
        )
        parameters = found.parameters
    if found is None:
        return None
    likelihood = objective(parameters, start.free).likelihood
    return Estimate(
        likelihood, start.free, found.iterations, found.stopped if found.converged else LEVEL
    )
