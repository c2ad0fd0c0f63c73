"""What a sampler is given: a score to be made small, over points whose prior is standard normal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from dask_svecchia.arrays import Floats, Integers, Mask, spans
from dask_svecchia.execution.executor import Executor

_TASK_WORK = 120_000


class Cloud(NamedTuple):
    """Particles, with what is known of each."""

    z: Floats  # (n, dims)
    score: Floats
    misfits: Floats  # (n, columns) smooth functions of z, from which most of the score follows

    def take(self, rows: Mask | Integers | slice) -> "Cloud":
        return Cloud(*(array[rows] for array in self))


class Support(Protocol):
    """The part of the leading coordinates to which constraints confine the prior."""

    def holds(self, z: Floats) -> Mask: ...

    def normals(self, count: int, generator: np.random.Generator) -> Floats:
        """Draws of those coordinates."""


@dataclass(frozen=True, eq=False)
class Space:
    """How the coordinates stand for parameters. But for `support`, it decides only their mixing."""

    bounded: Mask  # the parameter is nearer to linear in Φ(z) than in z
    steps: tuple[Floats, ...]  # of each discrete one, the Φ(z) where it changes, from 0 to 1
    support: Support | None = None

    def __len__(self) -> int:
        return len(self.bounded)

    def smooth(self, z: Floats, flat: bool) -> Floats:
        """Coordinates in which a simulator is smooth. Unless `flat`, they stretch the bounds."""
        v = np.where(self.bounded, ndtr(z), z) if flat else z.copy()
        for k, edges in enumerate(self.steps):
            if len(edges):
                v[:, k] = np.searchsorted(edges[1:-1], ndtr(z[:, k]))
        return v


class Target(Protocol):
    """A picklable function of a batch of points."""

    @property
    def space(self) -> Space: ...

    @property
    def work(self) -> float:
        """The cost of one point, from the problem's sizes: roughly, microseconds."""

    def __call__(self, z: Floats) -> tuple[Floats, Floats]:
        """The scores and the misfits."""

    def combine(self, misfits: Floats) -> Floats:
        """The part of the score that follows from the misfits."""


def in_batches(
    function: Callable[[Floats], tuple[Floats, ...]], x: Floats, work: float, executor: Executor
) -> list[Floats]:
    """`function` of the rows of `x`, as tasks whose size depends on the `work` of a row alone."""
    size = int(np.clip(_TASK_WORK / work, 32, 4096))
    parts = executor.map(function, [x[rows] for rows in spans(len(x), size)])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def evaluate(target: Target, z: Floats, executor: Executor) -> Cloud:
    """Score one point or more. One that cannot be scored is ruled out."""
    score, misfits = in_batches(target, z, target.work, executor)
    support = target.space.support
    scored = ~np.isnan(score) & (True if support is None else support.holds(z))
    return Cloud(z, np.where(scored, score, np.inf), misfits)
