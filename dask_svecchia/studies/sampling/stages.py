"""Sequential Monte Carlo: lead particles from the prior to a posterior, or into a small region.

A stage depends only on the state before it and on the seed, so a run can go on from any state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import logsumexp

from dask_svecchia.arguments import whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.progress import stage
from dask_svecchia.studies.sampling.goals import Below, Blurred, Goal
from dask_svecchia.studies.sampling.population import (
    AT_THE_END,
    COSTLY,
    ON_THE_WAY,
    Mover,
    Snapshot,
    first_habits,
)
from dask_svecchia.studies.sampling.target import Cloud, Target, evaluate

Settled = TypeVar("Settled", bound=Target)

MOST_STAGES = 200
_KEPT, _SURVIVING = 0.4, 0.25  # the effective share of the particles that a stage leaves
_NEAR = 4.0  # the target is settled at this blur, since the posterior is then near
_STALLED = 0.02
_STEPS_SHOWN = 100


class State(NamedTuple):
    """All that a run needs to go on."""

    z: Floats
    score: Floats
    misfits: Floats
    habits: Floats
    stages: int
    level: float  # of the score, when descending
    log_share: float  # of the prior that is below that
    blurs: Floats  # these three are the `Blurred` goal, when sharpening
    masses: Floats
    reach: Floats
    anchors: Floats  # the points about which the target was settled, once it has been
    kept: Floats  # (rounds, particles, dims) the draws so far

    @property
    def cloud(self) -> Cloud:
        return Cloud(self.z, self.score, self.misfits)

    @property
    def posterior(self) -> Blurred:
        """As far as it has been sharpened."""
        return Blurred(self.blurs, self.masses, self.reach)


class Underway(Protocol):
    """Keeps a stage's moves as they are made, since one stage of a large study can take hours."""

    def load(self, stage: int) -> Snapshot | None: ...

    def save(self, stage: int, arrays: Snapshot) -> None: ...


@dataclass(frozen=True)
class Run:
    """Where a run's stages are computed and kept."""

    seed: int
    particles: int
    executor: Executor
    save: Callable[[State], None]
    underway: Underway | None = None

    def generator(self, number: int) -> np.random.Generator:
        return np.random.default_rng((self.seed, number))

    def start(self, target: Target) -> State:
        """Particles from the prior."""
        z = self.generator(0).standard_normal((self.particles, len(target.space)))
        if support := target.space.support:
            confined = support.normals(self.particles, self.generator(0))
            z[:, : confined.shape[1]] = confined
        with stage("Trying the prior"):
            cloud = evaluate(target, z, self.executor)
        if not np.isfinite(cloud.score).any():
            raise InputError(
                "No value of the parameters has a finite misfit; check the observations' units "
                "and the bounds."
            )
        prior = Blurred(np.full(2, np.inf), np.zeros(2), np.empty(0))
        return State(*cloud, first_habits(), 0, np.inf, 0.0, *prior, z[:0], z[None][:0])

    def step(
        self,
        state: State,
        target: Target,
        goal: Goal,
        weights: Floats,
        memory: float,
        moved: Callable[[float], None] = lambda _: None,
    ) -> State:
        """The next state, given the logarithms of the particles' weights under `goal`.

        After each move but the last, `moved` is told roughly what share of the stage is done.
        """
        number, habits = state.stages + 1, state.habits.copy()

        def watcher(share: float, snapshot: Callable[[], Snapshot]) -> None:
            if self.underway:
                self.underway.save(number, snapshot())
            moved(share)

        mover = Mover(target, goal, self.executor, self.generator(number), habits)
        resumed = self.underway.load(number) if self.underway else None
        cloud = mover.renew(state.cloud, weights, memory, resumed, watcher)
        return state._replace(**cloud._asdict(), habits=habits, stages=number)

    def draw(
        self, state: State, target: Target, goal: Goal, count: int, thinning: int = 1
    ) -> tuple[State, Floats]:
        """Keep the particles, once in `thinning` times, until there are `count` draws.

        A particle's draws are side by side, as are its relatives', so that they read as a chain.
        """
        rounds, shown = -(-count // len(state.z)) * thinning, 0
        with stage("Drawing", total := max(rounds, _STEPS_SHOWN)) as advance:

            def reached(share: float) -> None:
                nonlocal shown
                while shown < min(int(total * (len(state.kept) + share) / rounds), total):
                    shown += 1
                    advance()

            reached(0)
            while len(state.kept) < rounds:
                state = self.step(state, target, goal, np.zeros(len(state.z)), AT_THE_END, reached)
                self.save(state := state._replace(kept=np.vstack([state.kept, state.z[None]])))
                reached(0)
        kept = state.kept[thinning - 1 : rounds : thinning]
        z = kept.swapaxes(0, 1).reshape(-1, state.z.shape[1])
        return state, z[np.arange(count) * len(z) // count]


def particles_for(target: Target, given: int | None) -> int:
    """An even number: as many as were asked for, or else fewer if they cost more."""
    if given is None:
        usual = 2000 if target.work < COSTLY else 1000 if target.work < 40 * COSTLY else 500
        return max(usual, 20 * len(target.space))
    count = (whole(given, "particles", 100) + 1) // 2 * 2
    size = 32 * count * (1024 + len(target.space) ** 2)
    check_memory(size, f"{count:,} particles", "ask for fewer")
    return count


def sharpen(
    run: Run, state: State, target: Settled, settle: Callable[[Floats], Settled]
) -> tuple[State, Settled]:
    """Take the blur off the observations, each time as much as the particles can bear.

    `settle(z)` gives the target once it is known that the posterior is about z.
    """
    if not state.stages:
        errors, logs = np.hsplit(state.misfits[np.isfinite(state.score)], 2)
        squares, variances = np.median([errors**2 + np.exp(logs), np.exp(logs)], axis=1)
        state = state._replace(reach=squares / np.median(squares / variances))
    target = settle(state.anchors) if len(state.anchors) else target
    with stage("Closing in on the posterior") as advance:
        while (state.blurs.any() or not len(state.anchors)) and state.stages < MOST_STAGES:
            before = state.posterior.energy(state.score, state.misfits)
            before[np.isinf(before)] = 0
            if state.blurs.min() < _NEAR and not len(state.anchors):
                state, settled = state._replace(anchors=state.z), settle(state.z)
                if settled is not target:
                    target, cloud = settled, evaluate(settled, state.z, run.executor)
                    state = state._replace(**cloud._asdict())
                elif not state.blurs.any():
                    break
            blurs, masses = np.transpose([_sharper(state, k, before) for k in (0, 1)])
            state = state._replace(blurs=blurs, masses=masses)
            weights = before - state.posterior.energy(state.score, state.misfits)
            state = run.step(
                state, target, state.posterior, weights, ON_THE_WAY, lambda _: advance()
            )
            run.save(state)
            advance()
    return state, target


def _sharper(state: State, path: int, before: Floats) -> tuple[float, float]:
    """The least blur that leaves `_KEPT` of a path's particles, and the path's mass there."""

    def weights(blur: float) -> Floats:
        return before - state.posterior.path(path, blur, state.score, state.misfits)

    def effective(blur: float) -> float:
        odds = np.exp((logs := weights(blur)) - logs.max())
        return float(odds.sum() ** 2 / (odds @ odds))

    low, high = 0.0, min(state.blurs[path], 1e30)
    if effective(low) < (wanted := _KEPT * effective(state.blurs[path])):
        low = min(1e-12, high)
        while high > 1.01 * low:
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (low, middle) if effective(middle) >= wanted else (middle, high)
    return low, float(logsumexp(weights(low))) - math.log(len(before))


def descend(run: Run, state: State, target: Target, threshold: float, least: float = 0.0) -> State:
    """Lower the level of the score to `threshold`, as far as it will go, or to the `least` share.

    Each level keeps about a quarter of the particles, and the product of those shares is the share
    of the prior that is left. This is subset simulation.
    """
    with stage("Closing in on the region") as advance:
        while state.level > threshold and state.stages < MOST_STAGES:
            if math.exp(state.log_share) < least:
                break
            ranked = np.sort(state.score[np.isfinite(state.score)])
            level = max(ranked[int(_SURVIVING * len(ranked))], threshold)
            if level >= state.level:  # a plateau, which any particle below it leads off
                level = max(ranked[ranked < level].max(initial=ranked[0]), threshold)
            if level > threshold and ranked[-1] - ranked[0] <= _STALLED * (ranked[0] - threshold):
                break
            goal = Below(float(level))
            weights = goal.log_density(state.score)
            share = state.log_share + math.log(np.mean(weights == 0))
            state = state._replace(level=goal.level, log_share=share)
            run.save(
                state := run.step(state, target, goal, weights, ON_THE_WAY, lambda _: advance())
            )
            advance()
    return state
