"""Fisher scoring, with reordering at iterations 2, 4, 8, ... and a line search to fall back on."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from dask_svecchia import progress
from dask_svecchia.arrays import Floats
from dask_svecchia.gp.likelihood import Likelihood
from dask_svecchia.gp.objective import Objective, Point
from dask_svecchia.gp.parameters import Free, Parameters

TOLERANCE = 1e-4
"""Scoring has converged when the step times the gradient is below this, for every 5,000 runs."""

CONVERGED, ROUNDING, STALLED, OUT_OF_STEPS = (
    "the gradient vanished",
    "further progress is lost in rounding",
    "no step improved the likelihood",
    "it reached max_iter",
)

_SETTLED, _STALE = 0.02, 0.1  # drifts below which no reordering is due, and above which one is
_SECANTS = 4


class Estimate(NamedTuple):
    """Where scoring ended, and why."""

    likelihood: Likelihood
    free: Free
    iterations: int
    stopped: str

    @property
    def parameters(self) -> Parameters:
        return self.likelihood.parameters

    @property
    def converged(self) -> bool:
        return self.stopped in (CONVERGED, ROUNDING)


def maximise(
    objective: Objective,
    start: Parameters,
    free: Free,
    max_iter: int,
    *,
    tolerance: float = TOLERANCE,
    label: str = "Estimating parameters",
) -> Estimate:
    """Climb `objective` over the `free` parameters."""
    moving = objective.moving(free)
    low, high, stride, _ = moving.treatment()
    secants: deque[tuple[Floats, Floats]] = deque(maxlen=_SECANTS)

    def moved(step: Floats, slopes: bool = True) -> Point:
        parameters = moving.unpack(point.vector + step, point.likelihood.parameters)
        with np.errstate(all="ignore"):  # a wild step fails its comparison, and is shortened
            return objective(parameters, free, slopes=slopes)

    def reordered(unless_within: float) -> Point | None:
        parameters = point.likelihood.parameters
        changed = objective.reorder(parameters.inputs, unless_within)
        return objective(parameters, free) if changed else None

    with progress.stage(label) as advance:
        objective.reorder(start.inputs, _SETTLED)
        point, stopped, done = objective(start, free), OUT_OF_STEPS, 0
        tolerance *= max(1.0, point.likelihood.runs / 5000)
        while len(point.vector) and done < max_iter:
            done += 1
            advance()
            if done > 1 and done & (done - 1) == 0:
                point = reordered(_SETTLED) or point
            box = np.clip(low - point.vector, -stride, 0), np.clip(high - point.vector, 0, stride)
            step = _step(_corrected(point.information, secants), point.gradient, *box)
            outcome: Point | str = CONVERGED
            if point.gradient @ step >= tolerance:
                outcome = _advance(point, step, box, moved, bool(secants))
            if isinstance(outcome, Point):
                secants.append((outcome.vector - point.vector, point.gradient - outcome.gradient))
                point = outcome
            elif fresh := reordered(_STALE):
                point = fresh
            else:
                stopped = outcome
                break
    return Estimate(point.likelihood, free, done, stopped if len(point.vector) else CONVERGED)


def _advance(
    point: Point,
    step: Floats,
    box: tuple[Floats, Floats],
    moved: Callable[..., Point],
    corrected: bool,
) -> Point | str:
    """A better point, along the step or else along the gradient; or the reason for none."""
    trial = moved(step)
    if trial.value > point.value:
        return trial
    nudges = [moved(step * size, False).value for size in (1e-7, -1e-7)]
    noise = np.ptp([point.value, *nudges])
    if point.gradient @ step < 4 * noise:
        return ROUNDING
    plain = [_step(point.information, point.gradient, *box)] if corrected else []
    uphill = _step(np.diag(np.diag(point.information)), point.gradient, *box)
    for direction in (step * 0.35, *plain, uphill):
        for _ in range(4):
            if point.gradient @ direction > noise and moved(direction, False).value > point.value:
                return moved(direction)
            direction = direction * 0.3
    return ROUNDING if point.gradient @ step < max(30 * noise, 0.1) else STALLED


def _corrected(information: Floats, secants: deque[tuple[Floats, Floats]]) -> Floats:
    """Bend the information to the curvature seen along recent steps, by BFGS updates.

    A simulator is not a draw from the model, so expected and observed curvature differ, and plain
    scoring then zigzags.
    """
    for step, change in secants:
        pushed = information @ step
        expected, seen = step @ pushed, step @ change
        if expected > 0 and 0.1 * expected < seen < 10 * expected:
            information = information + np.outer(change, change) / seen
            information = information - np.outer(pushed, pushed) / expected
    return information


def _step(information: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """The peak of the quadratic model within a box, so one flat direction holds back no other."""
    scale = np.sqrt(np.maximum(np.diag(information), 0) + 1e-6 * abs(gradient) + 1e-30)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    roots = np.sqrt(np.maximum(abs(values), 1e-10))
    target = vectors.T @ (gradient / scale) / roots
    step = vectors @ (target / roots) / scale
    if np.all((low <= step) & (step <= high)):
        return step
    bounds = low * scale, high * scale
    return lsq_linear(roots[:, None] * vectors.T, target, bounds, method="bvls").x / scale


def standard_errors(estimate: Estimate) -> Floats:
    """Of the vector of free parameters, from the inverse information; infinite where it is flat."""
    information = estimate.likelihood.information
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    errors = np.sqrt(vectors**2 @ (1 / np.maximum(abs(values), 1e-14))) / scale
    return np.where(errors < 1e6, errors, np.inf)
