"""Resample particles by their weights, and move them until they forget where they were.

There are two halves, and each moves by what was learned from the other. A rule learned from the
very particles that it moves would shrink the cloud. The halves also check one another.

If mixing is slow, one half may hold a place that the other has never seen, and no move would lead
out of it. So the particles are then dealt alternately into two teams, which take the halves' roles.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.stats import rankdata

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.sampling.goals import Goal
from dask_svecchia.studies.sampling.guide import Guide
from dask_svecchia.studies.sampling.proposals import KINDS, Proposal, proposals
from dask_svecchia.studies.sampling.target import Cloud, Target, evaluate

ON_THE_WAY, AT_THE_END = 0.4, 0.15
"""The correlation with their starts that particles may keep."""

COSTLY = 120.0
"""The work of a point past which a guide pays."""

_MOST_PLAIN, _MOST_GUIDED = 60, 8  # moves on the way; at the end, `_PATIENCE` times as many
_PATIENCE = 8
_UNGUIDED = 3  # one move in so many is, since a guide holds on to the particles that it underrates
_TAUGHT = 600  # the points from which a guide learns; twice as many if mixing is slow
_REMEMBERED = 8  # proposals are learned again from so many earlier positions of the other half
_WANTED = 0.15  # walks shorten while fewer than this share of them are accepted


Snapshot: TypeAlias = dict[str, Any]
"""Arrays and plain values, from which a stage's moves go on as if they had never stopped."""

Watcher: TypeAlias = Callable[[float, Callable[[], Snapshot]], None]
"""Is told after each move roughly what share of them is done, and how to take a snapshot."""


def first_habits() -> Floats:
    """Hopeful values of how far each kind of proposal gets, and then of how long a walk can be."""
    return np.append(np.full(KINDS, 0.5), 1.0)


@dataclass(eq=False)
class _Team:
    """Half of the particles, and what it has learned from the others."""

    rows: slice
    proposals: list[Proposal]
    seen: Cloud  # the latest points first
    guide: Guide | None = None
    most: int = _TAUGHT
    taught: Cloud | None = None  # what it had seen when it made its guide


@dataclass(frozen=True, eq=False)
class Mover:
    """Markov moves that keep the law `goal`."""

    target: Target
    goal: Goal
    executor: Executor
    generator: np.random.Generator
    habits: Floats  # see `first_habits`; they are updated in place

    def renew(
        self,
        cloud: Cloud,
        log_weights: Floats,
        memory: float,
        resumed: Snapshot | None = None,
        watcher: Watcher = lambda *_: None,
    ) -> Cloud:
        """Equally weighted particles, whose correlation with their parents is below `memory`."""
        n, weights = len(cloud.z), np.exp(log_weights - log_weights.max())
        halves, bounded = [slice(0, n // 2), slice(n // 2, n)], self.target.space.bounded
        # A half with next to no weight has nothing to give, and starts again from the whole.
        sources = [h if weights[h].sum() > 0.1 * weights.sum() else slice(0, n) for h in halves]
        teams = [
            _Team(half, proposals(cloud.z[other], weights[other], bounded), cloud.take(other))
            for half, other in zip(halves, sources[::-1], strict=True)
        ]
        parents = [source.start + self._resampled(weights[source], n // 2) for source in sources]
        start, cloud = (cloud.take(np.concatenate(parents)) for _ in range(2))
        costly, scale = self.target.work > COSTLY, 1 / (start.z.std(axis=0) + 1e-12)
        done, history = (0, []) if resumed is None else self._restore(resumed, cloud, teams)
        most = _MOST_GUIDED if costly else _MOST_PLAIN
        last = most * (_PATIENCE if memory < ON_THE_WAY else 1)
        for turn in range(done + 1, last + 1):
            guided = costly and turn % _UNGUIDED
            (self._guided if guided else self._plain)(cloud, teams, scale)
            if (left := _memory(start, cloud)) < memory:
                break
            if turn % (most // (4 if turn < most else 2)) == 0:
                history = [*history[1 - _REMEMBERED :], cloud.z.copy()]
                self._relearn(teams, history, turn)
                for team, other in zip(teams, teams[::-1], strict=True):
                    team.seen = _alternated(cloud.take(other.rows), team.seen)
                    team.guide, team.taught = None, None
                    team.most = _TAUGHT * (1 if turn < most else 2)
            share = max(turn / last, math.log(left) / math.log(memory))
            watcher(share, partial(self._snapshot, turn, cloud, teams, history))
        return cloud

    def _relearn(self, teams: list[_Team], history: list[Floats], turn: int) -> None:
        """Plain moves are cheaper than patched proposals, so all of a stage's are tried first."""
        if slow := self.target.work > COSTLY or turn >= _MOST_PLAIN:
            teams[0].rows, teams[1].rows = slice(0, None, 2), slice(1, None, 2)
        for team, other in zip(teams, teams[::-1], strict=True):
            z = np.unique(np.vstack([each[other.rows] for each in history]), axis=0)
            team.proposals = proposals(z, np.ones(len(z)), self.target.space.bounded, slow)

    def _snapshot(
        self, turn: int, cloud: Cloud, teams: list[_Team], history: list[Floats]
    ) -> Snapshot:
        clouds: dict[str, Cloud | None] = {"cloud": cloud}
        for k, team in enumerate(teams if self.target.work > COSTLY else ()):
            clouds |= {f"seen {k}": team.seen, f"taught {k}": team.taught}
        arrays = {
            f"{name} {field}": array
            for name, each in clouds.items()
            for field, array in (each._asdict() if each else {}).items()
        }
        return arrays | {
            "turn": turn,
            "history": np.reshape(history, (-1, *cloud.z.shape)),
            "habits": self.habits,
            "most": teams[0].most,
            "generator": json.dumps(self.generator.bit_generator.state),
        }

    def _restore(
        self, snapshot: Snapshot, cloud: Cloud, teams: list[_Team]
    ) -> tuple[int, list[Floats]]:
        """In place. It gives the number of moves that were made, and the positions remembered."""

        def stored(name: str) -> Cloud | None:
            keys = [f"{name} {field}" for field in Cloud._fields]
            return Cloud(*(snapshot[key] for key in keys)) if keys[0] in snapshot else None

        for field, array in cloud._asdict().items():
            array[:] = snapshot[f"cloud {field}"]
        for k, team in enumerate(teams):
            team.seen, team.taught = stored(f"seen {k}") or team.seen, stored(f"taught {k}")
            team.most = snapshot["most"]
        if history := [*snapshot["history"]]:
            self._relearn(teams, history, snapshot["turn"])
        self.habits[:] = snapshot["habits"]
        self.generator.bit_generator.state = json.loads(snapshot["generator"])
        return snapshot["turn"], history

    def _resampled(self, weights: Floats, n: int) -> Integers:
        """Systematically, which leaves the copies of a particle side by side."""
        total = np.cumsum(weights)
        return np.searchsorted(total, (np.arange(n) + self.generator.random()) / n * total[-1])

    def _kinds(self, count: int) -> list[int]:
        odds = self.habits[:KINDS] + 0.03 * self.habits[:KINDS].sum() + 1e-12
        return self.generator.choice(KINDS, count, p=odds / odds.sum()).tolist()

    def _learn(self, kind: int, jumps: Floats) -> None:
        self.habits[kind] += 0.6 * (np.mean(jumps**2) - self.habits[kind])

    def _plain(self, cloud: Cloud, teams: list[_Team], scale: Floats) -> None:
        kinds, before = self._kinds(2), cloud.z.copy()
        moves = [
            team.proposals[kind](cloud.z[team.rows], self.generator)
            for team, kind in zip(teams, kinds, strict=True)
        ]
        self._judge(cloud, teams, moves)
        for team, kind in zip(teams, kinds, strict=True):
            self._learn(kind, (cloud.z - before)[team.rows] * scale)

    def _guided(self, cloud: Cloud, teams: list[_Team], scale: Floats) -> None:
        """Walk under the guide, and then accept or refuse the whole walk by the true energy.

        The steps read the same backwards, so the walk is reversible and the guide's errors cancel.
        Refused walks show the other half's guide where it would be wrong.
        """
        walks = [self._walk(cloud.z[team.rows].copy(), team, scale) for team in teams]
        rows, tried, taken = self._judge(cloud, teams, walks)
        first = np.isin(rows, np.arange(len(cloud.z))[teams[0].rows])
        for team, theirs in zip(teams, (~first, first), strict=True):
            fresh = self.generator.permutation(np.flatnonzero(theirs))[: _TAUGHT // 2]
            both = zip(tried.take(fresh), team.seen, strict=True)
            team.seen = Cloud(*(np.concatenate(each)[: 2 * _TAUGHT] for each in both))
        factor = np.clip(taken.sum() / max(len(taken), 1) / _WANTED, 0.5, 2)
        self.habits[KINDS] = np.clip(self.habits[KINDS] * factor, 0.1, 1)

    def _walk(self, z: Floats, team: _Team, scale: Floats) -> tuple[Floats, Floats]:
        team.taught = team.taught or team.seen
        guide = team.guide = team.guide or Guide.of(self.target, self.goal, team.taught, team.most)
        longest = np.clip(self.target.work / 60, 4, 40)
        kinds = self._kinds(max(2, round(longest * self.habits[KINDS])))
        first = guide.log_density(z)
        height = first.copy()
        for kind in [*kinds, *kinds[-2::-1]]:
            new, ratio = team.proposals[kind](z, self.generator)
            heights, inside = np.full(len(z), -np.inf), ratio > -np.inf
            heights[inside] = guide.log_density(new[inside])
            taken = ratio + heights - height > -self.generator.standard_exponential(len(z))
            self._learn(kind, (new - z) * taken[:, None] * scale)
            z[taken], height[taken] = new[taken], heights[taken]
        return z, first - height

    def _judge(
        self, cloud: Cloud, teams: list[_Team], moves: list[tuple[Floats, Floats]]
    ) -> tuple[Integers, Cloud, Mask]:
        """Metropolis's rule, in place. It gives who tried a move, to where, and whether it held."""
        new, ratio = np.empty_like(cloud.z), np.empty(len(cloud.z))
        for team, move in zip(teams, moves, strict=True):
            new[team.rows], ratio[team.rows] = move
        bar = -self.generator.standard_exponential(len(new))
        rows = np.flatnonzero((ratio > -np.inf) & (new != cloud.z).any(axis=1))
        old = cloud.take(rows)
        tried = evaluate(self.target, new[rows], self.executor) if len(rows) else old
        before, after = (self.goal.log_density(self.goal.energy(*c[1:])) for c in (old, tried))
        taken = ratio[rows] + after - before > bar[rows]
        for array, values in zip(cloud, tried, strict=True):
            array[rows[taken]] = values[taken]
        return rows, tried, taken


def _alternated(first: Cloud, second: Cloud) -> Cloud:
    """So that a guide learns from both, however few points it takes."""
    order = np.argsort(np.r_[: len(first.z), : len(second.z)], kind="stable")[: 2 * _TAUGHT]
    return Cloud(*(np.concatenate(each)[order] for each in zip(first, second, strict=True)))


def _memory(start: Cloud, now: Cloud) -> float:
    """The greatest correlation of a coordinate, or of the score's rank, with its first value."""
    a, b = (np.column_stack([each.z, rankdata(each.score)]) for each in (start, now))
    if len(np.unique(start.z[:, 0])) < 20:  # a few parents have no spread to correlate with
        return 1.0
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    norms = np.sqrt(np.sum(a**2, axis=0) * np.sum(b**2, axis=0))
    return float(np.max(np.sum(a * b, axis=0) / (norms + 1e-300)))
