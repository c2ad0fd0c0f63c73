"""Resample particles by their weights, and move them until they forget where they were.

There are two halves, and each moves by what was learned from the other. A rule learned from the
very particles that it moves would shrink the cloud. The halves also check one another.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.calibration.sampling.guide import Guide
from dask_svecchia.studies.calibration.sampling.proposals import KINDS, Proposal, proposals
from dask_svecchia.studies.calibration.sampling.target import (
    Below,
    Cloud,
    Target,
    Tempered,
    evaluate,
)

ON_THE_WAY, AT_THE_END = 0.4, 0.15
"""The correlation with their starts that particles may keep."""

COSTLY = 120.0
"""The work of a point past which a guide pays."""

_MOST_PLAIN, _MOST_GUIDED = 60, 8  # moves on the way; at the end, `_PATIENCE` times as many
_PATIENCE = 4
_MISLED = 0.2  # a guide that gets fewer of its moves accepted has only every other turn


def first_gains() -> Floats:
    """Hopeful values of how far each kind of proposal gets, so that each is tried."""
    return np.full(KINDS, 0.5)


@dataclass(frozen=True, eq=False)
class Mover:
    """Markov moves that keep the law `goal`."""

    target: Target
    goal: Tempered | Below
    executor: Executor
    generator: np.random.Generator
    gains: Floats  # the running mean square jump of each kind of proposal; updated in place

    def renew(self, cloud: Cloud, log_weights: Floats, memory: float) -> Cloud:
        """Equally weighted particles, whose correlation with their parents is below `memory`."""
        n, weights = len(cloud.z), np.exp(log_weights - log_weights.max())
        halves = [slice(0, n // 2), slice(n // 2, n)]
        # A half with next to no weight has nothing to give, and starts again from the whole.
        sources = [h if weights[h].sum() > 0.1 * weights.sum() else slice(0, n) for h in halves]
        costly = self.target.work > COSTLY
        teams = [
            _Team(
                half,
                proposals(cloud.z[other], weights[other], self.target.space.bounded),
                Guide.of(self.target, cloud.take(other), weights[other]) if costly else None,
            )
            for half, other in zip(halves, sources[::-1], strict=True)
        ]
        parents = [source.start + self._resampled(weights[source], n // 2) for source in sources]
        start, cloud = (cloud.take(np.concatenate(parents)) for _ in range(2))
        most = (_MOST_GUIDED if costly else _MOST_PLAIN) * (_PATIENCE if memory < ON_THE_WAY else 1)
        scale, accepted = 1 / (start.z.std(axis=0) + 1e-12), 1.0
        for turn in range(most):
            if costly and (accepted > _MISLED or turn % 2 == 0):
                accepted = self._guided_move(cloud, teams, scale)
            else:
                self._plain_move(cloud, teams, scale)
            if _memory(start, cloud) < memory:
                break
        return cloud

    def _resampled(self, weights: Floats, n: int) -> Integers:
        """Systematically, which leaves the copies of a particle side by side."""
        total = np.cumsum(weights)
        return np.searchsorted(total, (np.arange(n) + self.generator.random()) / n * total[-1])

    def _kinds(self, count: int) -> list[int]:
        odds = self.gains + 0.03 * self.gains.sum() + 1e-12
        return self.generator.choice(KINDS, count, p=odds / odds.sum()).tolist()

    def _learn(self, kind: int, jumps: Floats) -> None:
        self.gains[kind] += 0.6 * (np.mean(jumps**2) - self.gains[kind])

    def _plain_move(self, cloud: Cloud, teams: list["_Team"], scale: Floats) -> None:
        kinds, before = self._kinds(2), cloud.z.copy()
        moves = [
            team.proposals[kind](cloud.z[team.rows], self.generator)
            for team, kind in zip(teams, kinds, strict=True)
        ]
        self._judge(cloud, *map(np.concatenate, zip(*moves, strict=True)))
        for team, kind in zip(teams, kinds, strict=True):
            self._learn(kind, (cloud.z - before)[team.rows] * scale)

    def _guided_move(self, cloud: Cloud, teams: list["_Team"], scale: Floats) -> float:
        """Walk under the guide, and then accept or refuse the whole walk by the true score.

        The steps read the same backwards, so the walk is reversible and the guide's errors cancel.
        """
        walks = [self._walk(cloud.z[team.rows].copy(), team, scale) for team in teams]
        return self._judge(cloud, *map(np.concatenate, zip(*walks, strict=True)))

    def _walk(self, z: Floats, team: "_Team", scale: Floats) -> tuple[Floats, Floats]:
        guide = team.guide
        assert guide is not None
        kinds = self._kinds(int(np.clip(self.target.work / 60, 4, 40)))
        first = self.goal.softened(guide(z), guide.error)
        height = first.copy()
        for kind in [*kinds, *kinds[-2::-1]]:
            new, ratio = team.proposals[kind](z, self.generator)
            heights, inside = np.full(len(z), -np.inf), ratio > -np.inf
            heights[inside] = self.goal.softened(guide(new[inside]), guide.error)
            taken = ratio + heights - height > -self.generator.standard_exponential(len(z))
            self._learn(kind, (new - z) * taken[:, None] * scale)
            z[taken], height[taken] = new[taken], heights[taken]
        return z, first - height

    def _judge(self, cloud: Cloud, new: Floats, ratio: Floats) -> float:
        """Metropolis's rule, in place. It gives the share of the particles that moved."""
        bar = -self.generator.standard_exponential(len(new))
        rows = np.flatnonzero((ratio > -np.inf) & (new != cloud.z).any(axis=1))
        if not len(rows):
            return 0.0
        tried, density = evaluate(self.target, new[rows], self.executor), self.goal.log_density
        taken = ratio[rows] + density(tried.score) - density(cloud.score[rows]) > bar[rows]
        for array, values in zip(cloud, tried, strict=True):
            array[rows[taken]] = values[taken]
        return np.count_nonzero(taken) / len(new)


@dataclass(frozen=True, eq=False)
class _Team:
    rows: slice
    proposals: list[Proposal]
    guide: Guide | None


def _memory(start: Cloud, now: Cloud) -> float:
    """The greatest correlation of a coordinate, or of the score's rank, with its first value."""
    a, b = (np.column_stack([each.z, rankdata(each.score)]) for each in (start, now))
    if len(np.unique(start.z[:, 0])) < 20:  # a few parents have no spread to correlate with
        return 1.0
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    norms = np.sqrt(np.sum(a**2, axis=0) * np.sum(b**2, axis=0))
    return float(np.max(np.sum(a * b, axis=0) / (norms + 1e-300)))
