"""Which queries share a conditioning set: those that lie close about one site."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.geometry.forest import Cell, search
from dask_svecchia.kernels.conditionals import MEANS, MOMENTS, Conditionals
from dask_svecchia.model.codec import stored
from dask_svecchia.model.solvers.solver import (
    Conditioning,
    Solution,
    Solver,
)

WIDENING = 1.5
"""Sets that are shared on request have this many times `m` neighbours, to be no worse."""


class Centres(NamedTuple):
    """The points whose neighbours make the sets. A query's depends on the training runs alone."""

    points: Floats
    of: Integers  # each query's centre

    @property
    def each(self) -> Floats:
        """Each query's point."""
        return self.points[self.of]

    @classmethod
    def around(
        cls, forest: Sequence[Cell], queries: Floats, m: int, held_out: bool = False
    ) -> "Centres":
        """Each query's nearest site or, for sites that are `held_out`, the next nearest.

        A query far from that site, as in a gap, needs runs from every side and is its own centre.
        """
        pool, sets, squares = search(forest, queries, 1 + held_out, locations=True)
        _, first, of = np.unique(pool[sets[:, -1], -1], return_index=True, return_inverse=True)
        ranked = np.argsort(first)  # as the queries come, in which order near ones are together
        sites, of = pool[sets[first[ranked], -1], :-1], np.argsort(ranked)[of]
        reach = search(forest, sites, 4 + m // 10 + held_out).squares[:, -1]  # well inside the set
        if not np.count_nonzero(stray := squares[:, -1] > reach[of]):
            return cls(sites, of)
        of[stray] = len(sites) + np.arange(np.count_nonzero(stray))
        used, of = np.unique(of, return_inverse=True)
        return cls(np.vstack([sites, queries[stray]])[used], of)

    def grouped(self) -> tuple[Floats, Integers, Integers]:
        """The centres, an order of the queries by centre, and where each centre's start in it.

        Centres with like numbers of queries come together, to be worked in the same lanes.
        """
        sizes = np.bincount(self.of)
        ranked = np.argsort(np.ceil(2 * np.log2(sizes)), kind="stable")
        order = np.argsort(np.argsort(ranked)[self.of], kind="stable")
        return self.points[ranked], order, np.concatenate([[0], np.cumsum(sizes[ranked])])


@stored("shared_sets")
@dataclass(frozen=True, eq=False)
class SharedSets(Solver):
    """The queries about one of the `Centres` are predicted through one factorisation."""

    widening: float = 1.0

    shares_sets = True

    def predict(self, given: Conditioning, z: Floats, points: Floats) -> Solution:
        return self._solve(given, z, points, MOMENTS)

    def means(self, given: Conditioning, z: Floats, points: Floats) -> Floats:
        return self._solve(given, z, points, MEANS).mean

    def leave_out(
        self, given: Conditioning, z: Floats, points: Floats, codes: Floats
    ) -> Conditionals:
        centres = Centres.around(given.forest, points, self._count(given), held_out=True)
        starts = np.arange(len(z) + 1)  # to round as queries do
        return given.kernel(z, *self._others(given, centres.each, codes), starts)

    def weights(
        self, given: Conditioning, z: Floats, points: Floats, want: int
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        centres = Centres.around(given.forest, points, self._count(given))
        return super().weights(given, z, centres.each, want)

    def _count(self, given: Conditioning) -> int:
        return min(math.ceil(given.m * self.widening), given.runs)

    def _solve(self, given: Conditioning, z: Floats, points: Floats, want: int) -> Solution:
        m, parts = self._count(given), []
        centres, order, starts = Centres.around(given.forest, points, m).grouped()
        for span in spans(len(centres), given.block_rows // 2):
            pool, sets, _ = search(given.forest, centres[span], m)
            edges = starts[span.start : span.stop + 1]
            near, sizes = z[order[edges[0] : edges[-1]]], np.diff(edges)
            found = given.kernel(near, pool, sets, edges - edges[0], want)
            given.interpolate(found.mean, near, pool, np.repeat(sets[:, 0], sizes))
            parts.append((*found[:4], np.repeat(given.expected_noise(pool, sets), sizes)))
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return Solution(*(np.concatenate(each)[back] for each in zip(*parts, strict=True)))
