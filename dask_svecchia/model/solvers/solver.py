"""What every solver provides, and the plainest: each query has its own neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, spans
from dask_svecchia.geometry.forest import Cell, search
from dask_svecchia.kernels.conditionals import MOMENTS, Conditionals, conditionals
from dask_svecchia.model.codec import stored
from dask_svecchia.model.matern import family
from dask_svecchia.model.repeats import Sites

ENTRIES = 2**20
"""The most numbers in one block of `Solver.weights`."""

USUAL_NEIGHBORS = 140
"""The default of `m_predict`."""

_NOISE_NEIGHBORS = 10


class Pool(NamedTuple):
    """The columns of the matrix from which conditioning sets are taken. Kernels read three."""

    z: Floats  # (n, dims)
    nugget: Floats
    residual: Floats
    known_noise: Floats  # that of a single run
    code: Floats  # the site's
    query: Floats  # a query's row, or -1 for a training run

    @classmethod
    def of(cls, matrix: Floats) -> "Pool":
        """Views of its columns."""
        dims = matrix.shape[1] - (len(cls._fields) - 1)
        return cls(matrix[:, :dims], *matrix[:, dims:].T)


class Solution(NamedTuple):
    """The law of the residual at each query, for a process of unit variance."""

    mean: Floats
    variance: Floats
    roughness: Floats  # see `Conditionals`
    raised: Floats
    known: Floats  # the known noise to expect of a new run


class Chained(NamedTuple):
    """Each query of a joint law, given the runs and the queries before it."""

    trend: Floats
    offset: Floats  # what the runs add to its mean
    variance: Floats


class Conditioning(NamedTuple):
    """The sites of a process, and their covariance."""

    forest: tuple[Cell, ...]
    runs: int
    m: int  # as it was asked for, and perhaps more than the runs
    block_rows: int
    nu: float
    nugget_share: float
    jitter: float
    known_noise: bool
    stretch: float = 1.0  # a factor on all distances

    def kernel(
        self,
        z: Floats,
        pool: Floats,
        sets: Integers,
        starts: Integers | None = None,
        want: int = MOMENTS,
    ) -> Conditionals:
        """The kernel's answer for scaled queries and their sets."""
        matern, diagonal = family(self.nu), (self.nugget_share, self.jitter)
        return conditionals(
            matern, pool, sets, z, starts=starts, want=want, diagonal=diagonal, stretch=self.stretch
        )

    def interpolate(self, mean: Floats, z: Floats, pool: Floats, nearest: Integers) -> None:
        """A jitter must not keep a noise-free process from its own runs."""
        if self.jitter:
            near = Pool.of(pool[nearest])
            at_run = (z == near.z).all(axis=1) & (near.nugget == 0)
            np.copyto(mean, near.residual, where=at_run)

    def expected_noise(self, pool: Floats, sets: Integers) -> Floats:
        """The known noise of a new run: the mean of its nearest neighbours'."""
        if not self.known_noise:
            return np.zeros(len(sets))
        near = sets[:, :_NOISE_NEIGHBORS]
        present: Mask = near >= 0
        return (Pool.of(pool).known_noise[near] * present).sum(axis=1) / present.sum(axis=1)


@stored("own_neighbors")
@dataclass(frozen=True, eq=False)
class Solver:
    """Conditions queries on the runs. `z` is scaled, and neighbours are sought at `points`."""

    shares_sets: ClassVar[bool] = False  # so a variance costs several means
    uses_all_runs: ClassVar[bool] = False
    chains_queries: ClassVar[bool] = True  # in a joint law, each is conditioned on earlier ones
    resizes_joint: ClassVar[bool] = False  # whose means and sizes are those of lone queries

    def sites(self, sites: Sites) -> Sites:
        """Those that it conditions on."""
        return sites

    def for_means(self, given: Conditioning) -> Conditioning:
        """The covariance by which a mean weighs the runs."""
        return given

    def predict(self, given: Conditioning, z: Floats, points: Floats) -> Solution:
        pool, sets, _ = search(given.forest, points, self._count(given))
        mean, variance, roughness, raised, _ = self._conditionals(given, z, pool, sets)
        given.interpolate(mean, z, pool, sets[:, 0])
        return Solution(mean, variance, roughness, raised, given.expected_noise(pool, sets))

    def means(self, given: Conditioning, z: Floats, points: Floats) -> Floats:
        """Those of `predict`."""
        return self.predict(given, z, points).mean

    def leave_out(
        self, given: Conditioning, z: Floats, points: Floats, codes: Floats
    ) -> Conditionals:
        """Each without the site that has its code."""
        return given.kernel(z, *self._others(given, points, codes))

    def weights(
        self, given: Conditioning, z: Floats, points: Floats, want: int
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Blocks of queries, with the scaled sites of each and the weights wanted of those."""
        pool, sets, _ = search(given.forest, points, self._count(given))
        weights = given.kernel(z, pool, sets, want=want).weights
        for rows in spans(len(z), max(1, ENTRIES // (sets.shape[1] * z.shape[1]))):
            yield rows, Pool.of(pool).z[sets[rows]], weights[rows]

    def joint(
        self, given: Conditioning, z: Floats, points: Floats, chained: Chained, alone: Chained
    ) -> Chained:
        """From what neighbours give, and each query's law `alone` at a unit variance."""
        return chained

    @staticmethod
    def _gain(given: Conditioning, z: Floats, points: Floats, alone: Chained) -> Floats:
        """Each query's variance, over what its `m` neighbours would leave."""
        near = search(given.forest, points, min(given.m, given.runs))
        return alone.variance / given.kernel(z, near.pool, near.sets).variance

    def _count(self, given: Conditioning) -> int:
        return min(given.m, given.runs)

    def _conditionals(
        self, given: Conditioning, z: Floats, pool: Floats, sets: Integers
    ) -> Conditionals:
        return given.kernel(z, pool, sets)

    def _others(
        self, given: Conditioning, points: Floats, codes: Floats
    ) -> tuple[Floats, Integers]:
        pool, sets, _ = search(given.forest, points, self._count(given) + 1)
        if not len(pool):  # every knot of a low-rank model was in the groups left out
            pool = np.zeros((1, pool.shape[1]))
        own = (Pool.of(pool).code[sets] == codes[:, None]) & (sets >= 0)
        passed = np.logical_or.accumulate(own, axis=1)[:, :-1]
        return pool, np.where(passed, sets[:, 1:], sets[:, :-1])


@stored("low_rank")
@dataclass(frozen=True, eq=False)
class LowRank(Solver):
    """The paper's baseline, in which every query has the same few sites."""

    knots: Floats  # their codes

    chains_queries = False

    def sites(self, sites: Sites) -> Sites:
        return sites.take(np.isin(sites.code, self.knots))
