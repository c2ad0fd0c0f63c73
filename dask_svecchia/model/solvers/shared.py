"""Which queries share a conditioning set: those that lie close about one site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.geometry.forest import Cell, search


class Centres(NamedTuple):
    """The points whose neighbours make the sets. A query's depends on the training runs alone."""

    points: Floats
    of: Integers  # each query's centre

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
