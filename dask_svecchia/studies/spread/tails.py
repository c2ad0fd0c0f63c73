"""A weighted sample of the inputs that is dense wherever a limit may be passed.

Subset simulation leads particles into the region. Importance sampling about them then measures
it, and its wide normal laws catch any part that the particles lost on the way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.progress import stage
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.drawing import REPLICATES, sobol, space_of
from dask_svecchia.studies.domain.factors import normal_scores
from dask_svecchia.studies.responses import Limit, Responses, own_share
from dask_svecchia.studies.sampling.mixture import NormalMixture
from dask_svecchia.studies.sampling.stages import Run, descend
from dask_svecchia.studies.sampling.target import Space

LEAST = 1e-12
"""Smaller chances are beyond the precision of the inputs' quantiles."""

SURELY, LIKELY, POSSIBLY = range(3)
"""The regions in which the limit is passed by the near end of the error bar, its middle, and its
far end. Each holds the one before."""

_PASSED = 1 - 1e-12  # the score below which the limit is passed
_PARTICLES, _TRIAL, _ROUNDS = 1000, 4096, 2
_WIDTHS = (1.0, 1.5, 2.0, 3.0)
_QUIET = 0.999  # noise is left out if the emulator's own error is this share of a run's


@dataclass(frozen=True, eq=False)
class Passing:
    """A target over the inputs' normal scores, and a last one for any noise."""

    responses: Responses
    limit: Limit
    domain: Domain
    reach: float  # of an error bar, in deviations
    noise: bool
    region: int = LIKELY

    def heeding_noise(self) -> "Passing":
        """Without the noise, if there is next to none."""
        x = self.domain(sobol(len(self.domain.free), 64, (0,)))
        share = self.responses.in_blocks(self.at, np.column_stack([x, np.zeros(len(x))]))[2]
        return replace(self, noise=bool(share.min() < _QUIET))

    @cached_property
    def space(self) -> Space:
        own, noise = space_of(self.domain), int(self.noise)
        return Space(
            np.append(own.bounded, [False] * noise) > 0, own.steps + (np.empty(0),) * noise
        )

    @property
    def work(self) -> float:
        return self.responses.work

    def points(self, z: Floats) -> Floats:
        """The inputs, and then the deviate of the noise."""
        x = self.domain(ndtr(z[:, : len(self.domain.free)]))
        return np.column_stack([x, z[:, -1] * self.noise])

    def at(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """How far the limit is passed in each region; its `deviate`; and the emulator's share."""
        (response,), limit = self.responses.each, self.limit
        laws = [own for (own,) in self.responses.laws(points[:, :-1], *{False, self.noise})]
        quiet, noisy = (partial(limit.passed_by, laws[k], response.cells) for k in (0, -1))
        reaches, share = (-self.reach, 0.0, self.reach), own_share(quiet, noisy)
        scatter = np.sqrt(1 - share**2) * points[:, -1]
        passed = [noisy(each * share + scatter) for each in reaches]
        deviate = limit.deviate(laws[-1], response.cells)
        return np.column_stack(passed) / response.spread, deviate, share

    def __call__(self, z: Floats) -> tuple[Floats, Floats]:
        score = 1 - self.responses.in_blocks(self.at, self.points(z))[0][:, self.region]
        return score, score[:, None]

    def combine(self, misfits: Floats) -> Floats:
        return misfits[:, 0]


class TailSample(NamedTuple):
    """Replicate after replicate. The mean of `weights` over any set of points is its chance."""

    z: Floats
    x: Floats
    weights: Floats
    passed: Floats  # (n, regions) positive within each
    deviate: Floats
    share: Floats

    @classmethod
    def at(
        cls, target: Passing, proposal: NormalMixture, unit: Floats, executor: Executor
    ) -> "TailSample":
        part = np.searchsorted(np.cumsum(proposal.shares)[:-1], unit[:, 0])
        z = normal_scores(unit[:, 1:])
        for k in np.unique(part):
            z[part == k] = proposal.means[k] + z[part == k] @ proposal.roots[k].T
        rows = max(1, 2**21 // proposal.means.size)
        density = np.concatenate([proposal.log_density(z[span]) for span in spans(len(z), rows)])
        points, weights = target.points(z), np.exp(-np.sum(z**2, axis=1) / 2 - density)
        return cls(z, points[:, :-1], weights, *target.responses.map(target.at, points, executor))

    def chances(self) -> Floats:
        """(replicates, regions). One that is over a half is 1 less that of the rest."""
        inside, outside = (
            (self.weights[:, None] * each).reshape(REPLICATES, -1, 3).mean(axis=1)
            for each in (self.passed > 0, self.passed <= 0)
        )
        return np.where(inside.mean(axis=0) > outside.mean(axis=0), 1 - outside, inside)


class Descent(NamedTuple):
    """What subset simulation alone says of a region."""

    z: Floats  # in it, or as near as they came
    chance: float  # 0 if it was not reached
    error: float  # of its logarithm, roughly


def tail_sample(
    target: Passing, samples: int, seed: int, executor: Executor
) -> tuple[TailSample, Descent]:
    """And the descent into the `LIKELY` region."""
    dims, found = len(target.space), _descent(replace(target, region=POSSIBLY), seed, executor)
    clouds = [found.z]
    likely = target.responses.map(target.at, target.points(found.z), executor)[0][:, LIKELY] > 0
    if likely.mean() >= 0.1 or not found.chance:
        found = Descent(found.z[likely], found.chance * likely.mean(), math.hypot(found.error, 0.1))
    else:
        found = _descent(target, seed + 1, executor)
        clouds.append(found.z)
    led = [NormalMixture.of(z, np.ones(len(z))) for z in clouds]
    fitted: list[NormalMixture] = []
    with stage("Measuring the region", _ROUNDS + 1) as advance:
        for turn in range(_ROUNDS):
            unit = sobol(dims + 1, _TRIAL, (seed, REPLICATES + turn))
            trial = TailSample.at(target, _proposal(led, fitted), unit, executor)
            hits = ((own > 0) & (trial.weights > 0) for own in trial.passed.T)
            fitted = [NormalMixture.of(trial.z[h], trial.weights[h]) for h in hits if h.sum() > 1]
            advance()
        unit = np.vstack(
            [sobol(dims + 1, samples // REPLICATES, (seed, k)) for k in range(REPLICATES)]
        )
        return TailSample.at(target, _proposal(led, fitted), unit, executor), found


def _descent(target: Passing, seed: int, executor: Executor) -> Descent:
    run = Run(seed, max(_PARTICLES, 10 * len(target.space)), executor, lambda _: None)
    state = descend(run, run.start(target), target, _PASSED, LEAST)
    chance = math.exp(state.log_share) * (state.level <= _PASSED)
    return Descent(state.z, chance, math.sqrt(6 * state.stages / run.particles))


def _proposal(led: Sequence[NormalMixture], fitted: Sequence[NormalMixture]) -> NormalMixture:
    """Each mixture as it is and as wide as the prior, which bounds the weights; and wide laws."""
    eye, parts = np.eye(led[0].means.shape[1]), []
    for share, each in [*((1 / len(led), m) for m in led), *((2 / len(fitted), m) for m in fitted)]:
        parts.append((share * each.shares, each.means, each.roots))
        parts.append((share * each.shares, each.means, np.broadcast_to(eye, each.roots.shape)))
    wide = np.array(_WIDTHS)[:, None, None] * eye
    parts.append((np.full(len(wide), 2 / len(wide)), np.zeros(wide.shape[:2]), wide))
    shares, means, roots = map(np.concatenate, zip(*parts, strict=True))
    return NormalMixture(shares / shares.sum(), means, roots)
