"""Fisher scoring, with reordering at iterations 2, 4, 8, ... and a line search to fall back on."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit.starts import Start
from dask_svecchia.gp.likelihood.free_parameters import Free
from dask_svecchia.gp.likelihood.log_likelihood import Likelihood, Objective, Point
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.progress import stage

TOLERANCE = 1e-4
"""The gradient has vanished when the step times it is below this, for every 5,000 runs."""

CONVERGED, LEVEL, ROUNDING, STALLED, OUT_OF_STEPS = (
    "the gradient vanished",
    "the likelihood levelled off",
    "further progress is lost in rounding",
    "no step improved the likelihood",
    "it used the steps that max_iter allows",
)

_SETTLED, _STALE = 0.02, 0.1  # drifts below which no reordering is due, and above which one is
_SECANTS, _RECENT = 4, 3
_MOST_EXACT = 128  # with more parameters, the exact peak in a box costs more than the likelihood
_RETURN, _LEAPS = 0.3, 2
_SNAP = 0.05  # rounding a step then costs about a thousandth of what it promises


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
        return self.stopped in (CONVERGED, LEVEL, ROUNDING)

    def as_start(self) -> Start:
        """Where the next stage begins."""
        return Start(self.parameters, self.free)


def maximise(
    objective: Objective,
    start: Parameters,
    free: Free,
    max_iter: int,
    *,
    level: float = 0.0,
    budget: float = math.inf,
    label: str = "Estimating parameters",
) -> Estimate:
    """Climb `objective` over the `free` parameters.

    With `level`, stop too once the last three steps have gained less than so many nats a run each,
    on average, or the next promises less than a tenth of that. With `budget`, start no step once
    derivatives have been evaluated so many times.
    """
    with stage(label) as advance:
        objective.reorder(start.inputs, _SETTLED)
        climb = _Climb(objective, free, objective(start, free), level)
        stopped, done = None if len(climb.point.vector) else CONVERGED, 0
        while stopped is None and done < max_iter and climb.evaluations < budget:
            done += 1
            advance()
            if done > 1 and done & (done - 1) == 0:
                climb.reorder(_SETTLED)
            if free.parts:
                climb.leap()
            stopped = climb.step()
            if stopped and climb.reorder(_STALE):
                stopped = None
    return Estimate(climb.point.likelihood, free, done, stopped or OUT_OF_STEPS)


class _Climb:
    """Scoring steps within a box that shrinks when they overshoot, and grows when they do not."""

    def __init__(self, objective: Objective, free: Free, point: Point, level: float) -> None:
        self.objective, self.free, self.moving = objective, free, objective.moving(free)
        self.point, self.level, self.radius = point, level * point.likelihood.runs, 1.0
        self.low, self.high, self.stride, _ = self.moving.treatment()
        self.secants: deque[tuple[Floats, Floats]] = deque(maxlen=_SECANTS)
        self.leaps, self.bends = self.stride.copy(), np.array(self.moving.names, str) == "bend"
        self.nugget, self.evaluations = np.array(self.moving.names, str) == "nugget", 0
        self.gains: deque[float] = deque(maxlen=_RECENT)

    def reorder(self, unless_within: float) -> bool:
        parameters = self.point.likelihood.parameters
        if changed := self.objective.reorder(parameters.inputs, unless_within):
            self.point = self.objective(parameters, self.free)
        return changed

    def leap(self) -> None:
        """Stride along single parameters whose gradient the last step hardly changed.

        For the warp of a weak input, the information can be a hundred times the real curvature,
        and scoring steps then creep.
        """
        if not self.secants:
            return
        point, change = self.point, self.secants[-1][1]
        promise = abs(point.gradient) * self.leaps
        stuck = (abs(change) < abs(point.gradient) / 2) & (promise > 2 * self.level) & self.bends
        step, best = np.zeros(len(promise)), point.value
        for j in np.argsort(-promise * stuck)[: min(stuck.sum(), _LEAPS)]:
            for _ in range(3):
                longer = step.copy()
                longer[j] += np.sign(point.gradient[j]) * self.leaps[j]
                longer = np.clip(longer, self.low - point.vector, self.high - point.vector)
                if not (value := self._at(point, longer, False).value) > best:
                    break
                step, best = longer, value
            self.leaps[j] /= 1 if step[j] else 3
        if step.any() and _usable(new := self._at(point, step)):
            self.point = new
            self.secants.clear()
            self.gains.clear()

    def step(self) -> str | None:
        """Move to a better point, or say why there is no need or no way."""
        point = self.point
        information = _corrected(point.information, self.secants)
        step = self._peak(point, information, 1.0)
        promise = point.gradient @ self._linear(step)
        if promise < TOLERANCE * max(1.0, point.likelihood.runs / 5000):
            return CONVERGED
        if promise < self.level / 5:
            return LEVEL
        for attempt in range(4):
            step = step if self.radius == 1 else self._peak(point, information, self.radius)
            trial = self._at(point, step)
            if self.free.parts and _usable(trial) and trial.value <= point.value:
                # A long step leaves a curved valley's floor, and a short one from there regains it.
                size = np.max(abs(step) / self.stride)
                trial = self._at(trial, self._peak(trial, trial.information, size * _RETURN))
            if self._take(trial):
                if self.gains[-1] > point.gradient @ self._linear(step) / 4 and not attempt:
                    self.radius = min(1.0, 2 * self.radius)
                level = len(self.gains) == _RECENT and np.mean(self.gains) < self.level
                return LEVEL if level else None
            self.radius = max(min(self.radius, np.max(abs(step) / self.stride)) / 3, 1e-6)
            if attempt and promise < 4 * self._rounding(step):
                return ROUNDING
        uphill = self._peak(point, np.diag(np.diag(point.information)), 1.0)
        for short in (uphill * 0.2**k for k in range(6)):
            if self._at(point, short, False).value > point.value and self._take(
                self._at(point, short)
            ):
                return None
        return ROUNDING if promise < max(30 * self._rounding(step), 0.1) else STALLED

    def _take(self, new: Point) -> bool:
        """Move there if that is better."""
        old = self.point
        if not (_usable(new) and new.value > old.value):
            return False
        self.secants.append((new.vector - old.vector, old.gradient - new.gradient))
        self.gains.append(new.value - old.value)
        self.point = new
        return True

    def _at(self, start: Point, step: Floats, slopes: bool = True) -> Point:
        self.evaluations += slopes
        vector = start.vector + step
        if slopes and self.free.parts:
            vector = self._snapped(start, step)
        parameters = self.moving.unpack(vector, start.likelihood.parameters)
        with np.errstate(all="ignore"):  # a wild step fails its comparison, and is shortened
            return self.objective(parameters, self.free, slopes=slopes)

    def _snapped(self, start: Point, step: Floats) -> Floats:
        """Where a step ends, rounded to a grid so fine that little of its promise is lost.

        In the valleys that transforms make, each step multiplies a difference in the last digits
        about tenfold, so that unlike processors would end at unlike models. On a grid they meet
        again at every step.
        """
        promise = max(abs(float(start.gradient @ self._linear(step))), TOLERANCE)
        curvature = np.maximum(np.diag(start.information), 1e-300)
        width = np.minimum(np.sqrt(_SNAP * promise / len(step) / curvature), self.stride / 16)
        width = 2.0 ** np.floor(np.log2(width))
        low, high = np.minimum(self.low, start.vector), np.maximum(self.high, start.vector)
        return np.asarray(np.clip(np.round((start.vector + step) / width) * width, low, high))

    def _rounding(self, step: Floats) -> float:
        """How much the value moves over a step too short to matter."""
        values = [self._at(self.point, step * size, False).value for size in (1e-7, -1e-7)]
        return float(np.ptp([self.point.value, *values]))

    def _peak(self, point: Point, information: Floats, radius: float) -> Floats:
        """The top of the quadratic model in a box, so a flat direction holds no other back."""
        gradient, reach = point.gradient, self.stride * radius
        fading = self.nugget & (np.diag(information) < 0.01)  # it can fall without harm
        low = np.clip(self.low - point.vector, -np.where(fading, self.stride, reach), 0)
        high = np.clip(self.high - point.vector, 0, reach)
        step = _boxed_peak(information, gradient, self._linear(low), self._linear(high))
        step[self.nugget] = np.log1p(step[self.nugget])
        return step

    def _linear(self, step: Floats) -> Floats:
        """A step as the quadratic model sees it. The covariance is linear in the nugget itself."""
        return np.where(self.nugget, np.expm1(step), step)


def _boxed_peak(information: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    scale = np.sqrt(np.maximum(np.diag(information), 0) + 1e-6 * abs(gradient) + 1e-30)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    roots = np.sqrt(np.maximum(abs(values), 1e-10))
    target = vectors.T @ (gradient / scale) / roots
    step = vectors @ (target / roots) / scale
    if len(step) > _MOST_EXACT:
        curvature = (vectors * roots**2) @ vectors.T
        step = _pinned(curvature, gradient / scale, low * scale, high * scale) / scale
    elif not np.all((low <= step) & (step <= high)):
        from scipy.optimize import lsq_linear  # prediction alone should not wait for it

        bounds = low * scale, high * scale
        step = lsq_linear(roots[:, None] * vectors.T, target, bounds, method="bvls").x / scale
    return np.clip(step, low, high)


def _pinned(curvature: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Near the boxed peak: the worse half of those past a bound are pinned there, repeatedly."""
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    while free.any():
        pull = gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull)
        excess = abs(step - np.clip(step, low, high)) / (high - low + 1e-300)
        if not excess.any():
            break
        free &= excess < np.median(excess[excess > 0])
        step = np.clip(step, low, high)
    return step


def _usable(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.isfinite(point.information).all())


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


def standard_errors(estimate: Estimate) -> Floats:
    """Of the vector of free parameters, from the inverse information; infinite where it is flat."""
    information = estimate.likelihood.information
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    errors = np.sqrt(vectors**2 @ (1 / np.maximum(abs(values), 1e-14))) / scale
    return np.where(errors < 1e6, errors, np.inf)
