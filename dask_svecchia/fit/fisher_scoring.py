"""Fisher scoring, with reordering after steps 1, 3, 7, ... and a line search to fall back on."""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.starts import Start
from dask_svecchia.fit.steps import bent, boxed_step, damped_step, on_grid
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import Likelihood, Objective, Point
from dask_svecchia.model.codec import stored
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.parts import parts_in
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
_RECENT, _SECANTS, _RETURN = 3, 4, 0.3
_SNAP = 0.1  # ending a step on a grid loses about a 24th of this share of its promise
_MESHES = 24  # the fewest to a stride, since a valley is straight only so far


@stored("estimate")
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

    @property
    def saturated(self) -> bool:
        """Whether a linear map has so many parameters that it could turn to suit any runs."""
        return "mixing" in self.free and 2 * len(self.free.names) > self.likelihood.runs

    def after(self, steps: int) -> "Estimate":
        """With the steps of earlier stages counted too."""
        return self._replace(iterations=self.iterations + steps)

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
    so many points have been tried.
    """
    with stage(label) as advance:
        objective.reorder(start.inputs, _SETTLED)
        kind = _Scoring if objective.expected else _GaussNewton
        climb = kind(objective, free, objective(start, free), level)
        stopped = None if len(climb.point.vector) else CONVERGED
        while stopped is None and climb.steps < max_iter and climb.evaluations < budget:
            advance()
            stopped = climb.step()
            if stopped and climb.reorder(_STALE):
                stopped = None
            if climb.futile:
                stopped = LEVEL
    return Estimate(climb.point.likelihood, free, climb.steps, stopped or OUT_OF_STEPS)


class _Climb(ABC):
    """Scoring steps within a reach that shrinks when they overshoot, and grows when they do not."""

    def __init__(self, objective: Objective, free: Free, point: Point, level: float) -> None:
        self.objective, self.free, self.moving = objective, free, objective.moving(free)
        self.point, self.level, self.radius = point, level * point.likelihood.runs, 1.0
        self.low, self.high, self.stride, _ = self.moving.treatment
        self.nugget, self.steps, self.evaluations = self.moving.where("nugget"), 0, 0
        self.gains: deque[float] = deque(maxlen=_RECENT)
        self.secants: deque[tuple[Floats, Floats]] = deque(maxlen=_SECANTS)
        self.futile = False
        self.gridded = bool(free.parts or parts_in(point.likelihood.parameters))

    def reorder(self, unless_within: float) -> bool:
        parameters = self.point.likelihood.parameters
        if changed := self.objective.reorder(parameters.inputs, unless_within):
            self.point = self.objective(parameters, self.free)
        return changed

    def step(self) -> str | None:
        """Move to a better point, or say why there is no need or no way."""
        if self._due:
            self.reorder(_SETTLED)
        point, information, self.steps = (
            self.point,
            bent(self.point.information, self.secants),
            self.steps + 1,
        )
        step = self._peak(point, information, 1.0)
        promise = point.gradient @ self._linear(step)
        if promise < TOLERANCE * max(1.0, point.likelihood.runs / 5000):
            return CONVERGED
        if promise < self.level / 5 or self.futile:
            return LEVEL
        for attempt in range(4):
            step = step if self.radius == 1 else self._peak(point, information, self.radius)
            if self._take(self._trial(step)):
                if self.gains[-1] > point.gradient @ self._linear(step) / 4 and not attempt:
                    self.radius = min(1.0, 2 * self.radius)
                level = len(self.gains) == _RECENT and np.mean(self.gains) < self.level
                return LEVEL if level else None
            self.radius = max(min(self.radius, np.max(abs(step) / self.stride)) / 3, 1e-6)
            if attempt and promise < 4 * self._rounding(step):
                return ROUNDING
        uphill = self._peak(point, np.diag(np.diag(point.information)), 1.0)
        for short in (uphill * 0.2**k for k in range(6)):
            if self._value(short) > point.value and self._take(self._at(self._end(point, short))):
                return None
        return ROUNDING if promise < max(30 * self._rounding(step), 0.1) else STALLED

    @property
    def _due(self) -> bool:
        """Whether a new order comes before the next step."""
        return self.steps > 0 and self.steps & (self.steps + 1) == 0

    def _trial(self, step: Floats) -> Point:
        """Where a step leads."""
        trial = self._at(self._end(self.point, step))
        if self.free.parts and _usable(trial) and trial.value <= self.point.value:
            # A long step leaves a curved valley's floor, and a short one from there regains it.
            back = self._peak(trial, trial.information, np.max(abs(step) / self.stride) * _RETURN)
            return self._at(self._end(trial, back))
        return trial

    def _take(self, new: Point) -> bool:
        """Move there if that is better."""
        if better := _usable(new) and new.value > (old := self.point).value:
            self.gains.append(new.value - old.value)
            if (
                len(new.gradient) and not self.free.parts
            ):  # in their valleys, curvature changes fast
                self.secants.append((new.vector - old.vector, old.gradient - new.gradient))
            self.point = new
        return better

    def _end(self, start: Point, step: Floats, exact: bool = False) -> Parameters:
        like = start.likelihood.parameters
        if exact or not self.gridded:
            return self.moving.unpack(self.moving.stepped(start.vector, step, like), like)
        vector = self.moving.stepped(start.vector, self._snapped(start, step), like)
        low, high = np.minimum(self.low, start.vector), np.maximum(self.high, start.vector)
        return self.moving.unpack(np.clip(vector, low, high), like)

    def _at(self, parameters: Parameters, slopes: bool = True) -> Point:
        self.evaluations += 1
        with np.errstate(all="ignore"):  # a wild step fails its comparison, and is shortened
            return self.objective(parameters, self.free, slopes=slopes)

    def _value(self, step: Floats) -> float:
        with np.errstate(all="ignore"):
            return self.objective(self._end(self.point, step, True), self.free, slopes=False).value

    def _snapped(self, start: Point, step: Floats) -> Floats:
        """A step that ends on a grid so fine that little of its promise is lost.

        In the valleys that transforms make, each step multiplies a difference in the last digits
        about tenfold, so that unlike processors would end at unlike models. On a grid they meet
        again at every step.
        """
        end = start.vector + step
        promise = max(abs(float(start.gradient @ self._linear(step))), TOLERANCE)
        slopes = np.where(self.nugget, np.exp(step), 1.0) * math.sqrt(len(step) / promise / _SNAP)
        metric = start.information * np.outer(slopes, slopes) + np.diag(
            (_MESHES / self.stride) ** 2
        )
        # In the order of their values, so that the names of a category's levels have no say.
        order = np.argsort(start.vector.astype(np.float32), kind="stable")
        inside = order[np.minimum(end - self.low, self.high - end)[order] > 1e-9]
        end[inside] = on_grid(end[inside], metric[inside][:, inside])
        return end - start.vector

    def _rounding(self, step: Floats) -> float:
        """How much the value moves over a step too short to matter."""
        return float(
            np.ptp([self.point.value, self._value(step * 1e-7), self._value(step * -1e-7)])
        )

    def _peak(self, point: Point, information: Floats, radius: float) -> Floats:
        """The top of the quadratic model within reach. The nugget holds no other back."""
        reach, nugget = self.stride * radius, self.nugget
        low, high = np.minimum(self.low - point.vector, 0), np.maximum(self.high - point.vector, 0)
        for k in np.flatnonzero(nugget):
            fall = self.stride[k] if information[k, k] < 0.01 else reach[k]  # it does no harm
            low[k], high[k] = math.expm1(max(low[k], -fall)), math.expm1(min(high[k], reach[k]))
            reach[k] = np.inf
        step = self._solve(information, point.gradient, reach, low, high)
        step[nugget] = np.log1p(step[nugget])
        return step

    @abstractmethod
    def _solve(
        self, information: Floats, gradient: Floats, reach: Floats, low: Floats, high: Floats
    ) -> Floats:
        """A step that passes neither its reach nor the ends."""

    def _linear(self, step: Floats) -> Floats:
        """A step as the quadratic model sees it. The covariance is linear in the nugget itself."""
        return np.where(self.nugget, np.expm1(step), step)


class _Scoring(_Climb):
    """With the expected information, as the paper's model is estimated."""

    def _solve(
        self, information: Floats, gradient: Floats, reach: Floats, low: Floats, high: Floats
    ) -> Floats:
        return boxed_step(information, gradient, np.maximum(low, -reach), np.minimum(high, reach))


class _GaussNewton(_Climb):
    """With the observed information, which follows the narrow valleys that transforms make."""

    def __init__(self, objective: Objective, free: Free, point: Point, level: float) -> None:
        super().__init__(objective, free, point, level)
        self.fresh = 0, point.value  # the step and the value at the latest order

    def reorder(self, unless_within: float) -> bool:
        """Steps also fit the quirks of one order. They were futile if a new one undoes the gain."""
        if changed := super().reorder(unless_within):
            then, before = self.fresh
            if self.level and (steps := self.steps - then) >= _RECENT:
                self.futile = self.point.value - before < self.level * steps
            self.fresh = self.steps, self.point.value
        return changed

    def _trial(self, step: Floats) -> Point:
        """Where a new order is due, derivatives can wait for it."""
        end = self._end(self.point, step) if self._due else None
        if end and self.objective.drift(end.inputs) > _SETTLED:
            trial = self._at(end, slopes=False)
            if trial.value > self.point.value:
                return trial
        return super()._trial(step)

    def step(self) -> str | None:
        stopped = super().step()
        if len(self.point.gradient) < len(self.point.vector):
            self.reorder(_SETTLED)
        return stopped

    def _solve(
        self, information: Floats, gradient: Floats, reach: Floats, low: Floats, high: Floats
    ) -> Floats:
        return damped_step(information, gradient, reach, low, high)


def _usable(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.isfinite(point.information).all())


def standard_errors(estimate: Estimate) -> Floats:
    """Of the vector of free parameters, from the inverse information; infinite where it is flat."""
    information = estimate.likelihood.information
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    errors = np.sqrt(vectors**2 @ (1 / np.maximum(abs(values), 1e-14))) / scale
    return np.where(errors < 1e6, errors, np.inf)
