"""Sequential Monte Carlo: lead particles from the prior to a posterior, or into a small region.

A stage depends only on the state before it and on the seed, so a run can go on from any state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import logsumexp

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp.model.settings import whole
from dask_svecchia.limits import check_memory
from dask_svecchia.progress import stage
from dask_svecchia.studies.calibration.sampling.population import (
    AT_THE_END,
    COSTLY,
    ON_THE_WAY,
    Mover,
    first_gains,
)
from dask_svecchia.studies.calibration.sampling.target import (
    MOST_MISFITS,
    Below,
    Cloud,
    Target,
    Tempered,
    evaluate,
)

Settled = TypeVar("Settled", bound=Target)

MOST_STAGES = 200
_KEPT, _SURVIVING = 0.4, 0.25  # the effective share of the particles that a stage leaves
_NEAR = 0.2  # at this power the particles are near enough to the posterior to settle the target
_STALLED = 0.02


class State(NamedTuple):
    """All that a run needs to go on."""

    z: Floats
    score: Floats
    misfits: Floats
    gains: Floats
    stages: int
    reached: float  # the power on the likelihood, or the level of the score
    log_mass: float  # the logarithm of the evidence, or of the share of the prior that is left
    anchors: Floats  # the points about which the target was settled, once it has been
    kept: Floats  # (rounds, particles, dims) the draws so far

    @property
    def cloud(self) -> Cloud:
        return Cloud(self.z, self.score, self.misfits)


@dataclass(frozen=True)
class Run:
    """Where a run's stages are computed and kept."""

    seed: int
    particles: int
    executor: Executor
    save: Callable[[State], None]

    def generator(self, number: int) -> np.random.Generator:
        return np.random.default_rng((self.seed, number))

    def start(self, target: Target, reached: float) -> State:
        """Particles from the prior."""
        z = self.generator(0).standard_normal((self.particles, len(target.space)))
        with stage("Trying the prior"):
            cloud = evaluate(target, z, self.executor)
        if not np.isfinite(cloud.score).any():
            raise InputError(
                "No value of the parameters has a finite misfit; check the observations' units "
                "and the bounds."
            )
        return State(*cloud, first_gains(), 0, reached, 0.0, z[:0], z[None][:0])

    def step(
        self, state: State, target: Target, goal: Tempered | Below, weights: Floats, memory: float
    ) -> State:
        """The next state, given the logarithms of the particles' weights under `goal`."""
        number, gains = state.stages + 1, state.gains.copy()
        mover = Mover(target, goal, self.executor, self.generator(number), gains)
        cloud = mover.renew(state.cloud, weights, memory)
        log_mass = state.log_mass + float(logsumexp(weights)) - math.log(len(weights))
        return State(*cloud, gains, number, goal[0], log_mass, state.anchors, state.kept)

    def draw(
        self, state: State, target: Target, goal: Tempered | Below, count: int
    ) -> tuple[State, Floats]:
        """Keep the particles, time after time, until there are `count` draws.

        A particle's draws are side by side, as are its relatives', so that they read as a chain.
        """
        rounds = -(-count // len(state.z))
        with stage("Drawing", max(rounds - len(state.kept), 0)) as advance:
            while len(state.kept) < rounds:
                state = self.step(state, target, goal, np.zeros(len(state.z)), AT_THE_END)
                self.save(state := state._replace(kept=np.vstack([state.kept, state.z[None]])))
                advance()
        z = state.kept[:rounds].swapaxes(0, 1).reshape(-1, state.z.shape[1])
        return state, z[np.arange(count) * len(z) // count]


def particles_for(target: Target, given: int | None) -> int:
    """An even number: as many as were asked for, or else fewer if they cost more."""
    if given is None:
        usual = 2000 if target.work < COSTLY else 1000 if target.work < 40 * COSTLY else 500
        return max(usual, 20 * len(target.space))
    count = (whole(given, "particles", 100) + 1) // 2 * 2
    size = 32 * count * (MOST_MISFITS + len(target.space) ** 2)
    check_memory(size, f"{count:,} particles", "ask for fewer")
    return count


def temper(
    run: Run, state: State, target: Settled, settle: Callable[[Floats], Settled]
) -> tuple[State, Settled]:
    """Raise the power on the likelihood to 1, each time as far as the particles can bear.

    `settle(z)` gives the target once it is known that the posterior is about z.
    """
    target = settle(state.anchors) if len(state.anchors) else target
    with stage("Closing in on the posterior") as advance:
        while (state.reached < 1 or not len(state.anchors)) and state.stages < MOST_STAGES:
            weights = np.zeros(len(state.z))
            if state.reached >= _NEAR and not len(state.anchors):
                state, settled = state._replace(anchors=state.z), settle(state.z)
                if settled is not target:
                    target, cloud = settled, evaluate(settled, state.z, run.executor)
                    weights = state.reached * (state.score - cloud.score)
                    state = state._replace(score=cloud.score, misfits=cloud.misfits)
                elif state.reached == 1:
                    break
            power = _next_power(state.score, weights, state.reached)
            weights -= (power - state.reached) * state.score
            run.save(state := run.step(state, target, Tempered(power), weights, ON_THE_WAY))
            advance()
    return state, target


def _next_power(score: Floats, weights: Floats, power: float) -> float:
    def effective(rise: float) -> float:
        logs = weights - rise * score
        return float(np.exp(2 * logsumexp(logs) - logsumexp(2 * logs)))

    if power == 1:
        return power
    low, high = 1e-300, 1 - power
    wanted = _KEPT * effective(low)
    if effective(high) >= wanted:
        return 1.0
    while high > 1.01 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if effective(middle) >= wanted else (low, middle)
    return power + low


def descend(run: Run, state: State, target: Target, threshold: float) -> State:
    """Lower the level of the score to `threshold`, or as far as it will go.

    Each level keeps about a quarter of the particles, and the product of those shares is the share
    of the prior that is left. This is subset simulation.
    """
    with stage("Closing in on the region") as advance:
        while state.reached > threshold and state.stages < MOST_STAGES:
            ranked = np.sort(state.score[np.isfinite(state.score)])
            level = max(ranked[int(_SURVIVING * len(ranked))], threshold)
            if level >= state.reached:  # a plateau, which any particle below it leads off
                level = max(ranked[ranked < level].max(initial=ranked[0]), threshold)
            if level > threshold and ranked[-1] - ranked[0] <= _STALLED * (ranked[0] - threshold):
                break
            goal = Below(float(level))
            weights = goal.log_density(state.score)
            run.save(state := run.step(state, target, goal, weights, ON_THE_WAY))
            advance()
    return state
