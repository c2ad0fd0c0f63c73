"""How many deviations the predictions are from the observations, in each wave of a match."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr

from dask_svecchia.arguments import whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.calibration.comparison import Compared, Rows
from dask_svecchia.studies.calibration.coupling import exceeding
from dask_svecchia.studies.calibration.forward import Forward
from dask_svecchia.studies.calibration.members import Models, members_of
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.prior import Beliefs, Prior
from dask_svecchia.studies.sampling.target import Space

USUAL, RISK = 3.0, 0.05
"""At the usual threshold, the default rank rules out the truth at most so often."""

_MOST_KEPT = 512  # of its misfits in a wave, by each particle
_LIKELY = 0.5  # a run that fails with more than this probability is ruled out


class Wave(NamedTuple):
    """Some models and observations, and the rule by which they rule values out."""

    observed: Observations
    beliefs: Beliefs
    threshold: float
    rank: int
    noise: bool

    @classmethod
    def of(
        cls,
        model: Models,
        observations: Any,
        beliefs: Beliefs,
        threshold: float,
        rank: int | None,
        noise: bool,
    ) -> "Wave":
        if not (isinstance(threshold, numbers.Real) and 0 < float(threshold) < np.inf):
            raise InputError(f"threshold is {threshold!r}; pass a number of deviations, such as 3.")
        observed = Observations.of(members_of(model), observations)
        n = len(observed)
        if rank is None:
            rank = 1 + int(np.argmax(_risks(observed, USUAL) < RISK))
        return cls(observed, beliefs, float(threshold), whole(rank, "rank", 1, n), bool(noise))

    @property
    def risk(self) -> float:
        """The chance of ruling out the truth, if errors are normal."""
        return float(_risks(self.observed, self.threshold)[self.rank - 1])

    @property
    def fingerprint(self) -> list[Any]:
        models = [member.fingerprint for member in self.observed.members]
        return [models, self.observed.fingerprint, self.threshold, self.rank, self.noise]


def _risks(observed: Observations, threshold: float) -> Floats:
    """By rank. The emulator's share of the errors varies, so independent ones count too."""
    independent = bdtrc(np.arange(len(observed)), len(observed), 2 * ndtr(-threshold))
    together = exceeding(observed, threshold)
    return np.asarray(independent if together is None else np.maximum(independent, together))


class WaveRule(NamedTuple):
    """One wave, ready to be sent to workers."""

    forward: Forward
    rows: Rows
    rank: int
    weight: float  # the last wave's threshold over its own
    stride: int  # a particle keeps every so many misfits

    def compared(self, theta: Floats) -> Compared:
        laws = self.forward.laws(theta)
        return self.rows.compared(laws, self.forward.linear(laws, 0.0))


@dataclass(frozen=True, eq=False)
class Implausibility:
    """A target whose score is the greatest of the waves', each on the last one's scale."""

    prior: Prior
    judges: tuple[WaveRule, ...]
    threshold: float

    @classmethod
    @contextmanager
    def opened(
        cls, waves: Sequence[Wave], prior: Prior, executor: Executor
    ) -> Iterator["Implausibility"]:
        with ExitStack() as stack:
            judges, threshold = [], waves[-1].threshold
            for observed, _, own, rank, noise in waves:
                forward = stack.enter_context(
                    Forward.opened(observed, prior.names, noise, executor)
                )
                stride = -(-len(observed) // _MOST_KEPT)
                judges.append(WaveRule(forward, Rows.of(observed), rank, threshold / own, stride))
            yield cls(prior, tuple(judges), threshold)

    @property
    def space(self) -> Space:
        return self.prior.space

    @property
    def work(self) -> float:
        return sum(judge.forward.work + judge.rows.work for judge in self.judges)

    def __call__(self, z: Floats) -> tuple[Floats, Floats]:
        return self.at(self.prior(z))

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """The same, from values of the parameters."""
        scores, kept = [], []
        for forward, rows, rank, weight, stride in self.judges:
            misfits = rows.misfits(forward.linear(forward.laws(theta), 0.0)) * weight
            failure = forward.failure(theta) / _LIKELY
            scores += [_largest(misfits, rank), np.where(failure > 1, failure * self.threshold, 0)]
            kept.append(misfits[:, ::stride])
        return np.max(scores, axis=0), np.hstack(kept)

    def combine(self, misfits: Floats) -> Floats:
        edges = np.cumsum([len(judge.rows.value[:: judge.stride]) for judge in self.judges])
        parts = zip(self.judges, np.split(misfits, edges[:-1], axis=1), strict=True)
        return np.max([_largest(each, -(-j.rank // j.stride)) for j, each in parts], axis=0)


def _largest(misfits: Floats, rank: int) -> Floats:
    sizes = abs(misfits)
    return sizes.max(axis=1) if rank == 1 else np.partition(sizes, -rank, axis=1)[:, -rank]
