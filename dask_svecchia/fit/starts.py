"""Where estimation starts: the plain model, and each extension of a fitted one."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.errors import InputError
from dask_svecchia.fit.obstacles import (
    OUTPUT_LOG,
    obstacles,
)
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.settings import Settings
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.parts.categories import (
    estimated,
    set_apart,
    well_stocked,
    with_categories,
)
from dask_svecchia.model.parts.linear_map import MOST_MIXED
from dask_svecchia.model.parts.part import Clues, Part
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.training_runs import Extent
from dask_svecchia.model.transforms import InputMap, OutputMap, Warp

LOGS = {"log": OUTPUT_LOG, "log inputs": "logarithmic warps of the inputs"}
"""Of columns that span decades. A learned warp would take too many steps to come so far."""

SHORT = "short"
FRESH = LOGS | {"apart": "an emulator apart for each level", SHORT: "shorter ranges"}
"""What is tried from a fresh start. Neighbours at other levels can crowd out a level's own."""

OUTPUT_WARPS = {"log", "output"}  # the names of their trials

_FAINTEST = 0.05
_SHORTER, _SHORTEST, _QUIET = 3.0, 20.0, 1e-6


class Start(NamedTuple):
    """Parameters, and which of them to estimate."""

    parameters: Parameters
    free: Free


class Resumed(NamedTuple):
    """With a start, the form of its model is not chosen again, nor a learned trend trained."""

    start: Start | None = None
    learned: Learned | None = None


def plain(problem: Problem, active: Mask, logs: Collection[str] = ()) -> Start:
    """The paper's model of the `active` inputs, with any fixed transform and any of `FRESH`."""
    settings, extent = problem.settings, problem.extent
    sample = problem.merger(active)(problem.sample)
    low, span, nu = extent.low[:-1], extent.span[:-1], settings.nu or 3.5
    if settings.ranges is None:
        scales = active * _half_way(nu) / math.sqrt(max(1, active.sum()))
    else:
        scales = span / settings.ranges
    inputs, y = InputMap(low, span, scales), sample.y
    output = OutputMap(extent.low[-1], extent.span[-1], 0.0, 1.0, box_cox(settings, extent))
    if "log inputs" in logs:
        bend, logged = np.zeros(len(low)), np.flatnonzero(decades(problem)[:-1] & (low > 0))
        bend[logged] = np.log1p(span[logged] / low[logged])
        inputs = replace(inputs, warp=Warp.of_inputs(bend))
    if "log" in logs:
        near, far = sorted((extent.low[-1], extent.high[-1]), key=abs)
        output = OutputMap(near, far - near, 0.0, 1.0, _box_cox(abs(near), abs(far), 0.0))
    unit = output(y) / output.span
    centre = np.mean(unit) if settings.trend.has_intercept else 0.0
    scale = math.sqrt(np.mean((unit - centre) ** 2)) if extent.varies[-1] else 1.0
    output = replace(output, centre=centre * output.span, scale=(scale or 1.0) * abs(output.span))
    trend = settings.trend.under(output)
    parameters = Parameters(
        inputs,
        output,
        trend,
        nu,
        1.0 if settings.variance is None else settings.variance / output.scale**2,
        0.01 if settings.nugget is None else settings.nugget,
        np.empty(0),
    )
    parameters = with_categories(parameters, problem.counts, problem.sample)
    if "apart" in logs:
        parameters = set_apart(parameters, [k for k in well_stocked(problem.counts) if active[k]])
    parameters = replace(parameters, beta=trend.fitted(sample.x, parameters.inputs, output(y)))
    fixed = {"nu": settings.nu, "nugget": settings.nugget, "variance": settings.variance}
    free = Free().changed(**{name: [0] for name, value in fixed.items() if value is None})
    if settings.ranges is None:
        free = free.changed(ranges=np.flatnonzero(active))
    return Start(parameters, free.changed(**estimated(parameters.inputs)))


def with_part(problem: Problem, start: Start, part: Part) -> Start:
    """With an optional part."""
    if obstacle := part.obstacle(problem.sample):
        raise InputError(obstacle)
    process = cache(partial(problem.process, start.parameters))

    def means(x: Floats) -> Floats:
        return np.concatenate(
            [process().means(x[at]) for at in spans(len(x), process().block_rows)]
        )

    clues = Clues(problem.sample, lambda x: process().gradient(x), means)
    parameters, places = part.start(start.parameters, clues)
    return Start(parameters, start.free.changed(**places))


def with_smoothness(start: Start, nu: float) -> Start:
    """With another ν, and free ranges stretched so that the correlation falls about as fast."""
    parameters = start.parameters
    if "ranges" in start.free:
        inputs = parameters.inputs.stretched(_half_way(nu) / _half_way(parameters.nu))
        parameters = replace(parameters, inputs=inputs)
    return Start(replace(parameters, nu=nu), start.free)


def loosened(start: Start, faintest: float = _FAINTEST) -> Start:
    """With no free range so long that Fisher scoring would have lost sight of its input."""
    inputs, scales = start.parameters.inputs, start.parameters.inputs.scales.copy()
    scales[start.free["ranges"]] = np.maximum(scales[start.free["ranges"]], faintest * scales.max())
    return Start(replace(start.parameters, inputs=replace(inputs, scales=scales)), start.free)


def short(start: Start) -> list[Start]:
    """With next to no noise, and with short ranges: along every input, or along one alone."""
    parameters, inputs, free = start.parameters, start.parameters.inputs, start.free
    parameters = replace(parameters, nugget=_QUIET) if "nugget" in free else parameters
    own = np.eye(len(inputs.scales))[free["ranges"]]
    alone = np.where(own, _SHORTEST, 1.0) if len(own) <= MOST_MIXED else ()
    factors = [np.where(own.any(axis=0), _SHORTER, 1.0), *alone]
    maps = (replace(inputs, scales=inputs.scales * each) for each in factors)
    return [Start(replace(parameters, inputs=each), free) for each in maps]


def without_inputs(start: Start, idle: Mask) -> Start:
    """With the `idle` inputs out of the covariance. There must be no linear map yet."""
    inputs = replace(start.parameters.inputs, scales=start.parameters.inputs.scales * ~idle)
    bend = start.free["bend"]
    free = start.free.changed(ranges=np.flatnonzero(inputs.scales), bend=bend[~idle[bend]])
    if any(idle[each.input] for each in inputs.categories):
        categories = (each.idle() if idle[each.input] else each for each in inputs.categories)
        inputs = replace(inputs, categories=tuple(categories))
        free = free.changed(**estimated(inputs))
    return Start(replace(start.parameters, inputs=inputs), free)


def without_output_warp(problem: Problem, start: Start) -> Start:
    """With the output as it came."""
    like = plain(problem, start.parameters.inputs.relevance > 0).parameters
    parameters = replace(start.parameters, output=like.output, beta=like.beta)
    return Start(parameters, start.free.changed(output_bend=[], output_power=[]))


def _half_way(nu: float) -> float:
    """The distance at which the correlation is a half."""
    r = np.geomspace(1e-3, 30, 200)
    return float(np.interp(0.5, variogram(nu, r * r), r))


def box_cox(settings: Settings, extent: Extent) -> Warp | None:
    """The warp that is the fixed Box–Cox transform of the settings, if they have one."""
    if settings.box_cox is None or not extent.varies[-1]:
        return None
    if extent.low[-1] <= 0:
        raise InputError(
            f"A log or Box–Cox output must be positive, but it reaches {extent.low[-1]:g}; use "
            'warping="output", which learns a shift too.'
        )
    return _box_cox(extent.low[-1], extent.high[-1], settings.box_cox)


def _box_cox(low: float, high: float, exponent: float) -> Warp:
    bend = np.log([high]) - np.log([low])
    return Warp(bend, bend * exponent, reach=15.0)


def fresh_starts(problem: Problem) -> list[str]:
    """Those of `FRESH` that the data call for."""
    apart = ["apart"] * bool(well_stocked(problem.counts))
    if not (problem.settings.choose_warping and problem.settings.parts):
        return apart
    wide = decades(problem)
    inputs = (wide[:-1] & (problem.extent.low[:-1] > 0)).any()
    return [
        *["log"] * bool(wide[-1] and OUTPUT_LOG not in obstacles(problem)),
        *["log inputs"] * bool(inputs),
        *apart,
    ]


def decades(problem: Problem) -> Mask:
    """The inputs, and the output, that have one sign and are mostly small beside their largest."""
    low, high, sample = problem.extent.low, problem.extent.high, problem.sample
    near, far = np.sort(abs(np.array([low, high])), axis=0)
    lopsided = np.median(abs(np.hstack([sample.x, sample.y])), axis=0) < far / 5
    lopsided[[*problem.counts]] = False
    return np.asarray(
        lopsided & (far / 1e250 < near) & (near < far / 50) & ((low > 0) | (high < 0))
    )
