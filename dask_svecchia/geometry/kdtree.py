"""A KD-tree over points in memory."""

from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.execution.threads import shared_map
from dask_svecchia.kernels import maximin, search, tree

_BRANCH, _FOUND = 2**10, 2**15  # the leaves, and the neighbours, that are worth a thread's while


class KDTree:
    """Exact searches among (n, dims) `points`.

    `keys` (by default the rows) are distinct whole numbers. Of points at equal distances the one
    with the least key comes first, and a search can be limited to keys below a given one.
    Unless it is `split`, it is quick to build, and each search looks at every point.

    >>> KDTree(np.array([[0.0], [1.0], [3.0]])).nearest(np.array([[2.9]]), 2)[0].tolist()
    [[2, 1]]
    """

    def __init__(
        self, points: Floats, keys: Floats | Integers | None = None, split: bool = True
    ) -> None:
        points, branch = np.ascontiguousarray(points), _BRANCH * tree.LEAF
        order = tree.tree_order(points, branch if split else len(points))
        branches = [order[i : i + branch] for i in range(0, len(order) * split, branch)]
        shared_map(partial(tree.refined, points, tree.LEAF), branches)
        self.nodes = tree.build(points, np.arange(len(points)) if keys is None else keys, order)

    @classmethod
    def of(cls, nodes: tree.Nodes) -> "KDTree":
        """One that was built before."""
        found = cls.__new__(cls)
        found.nodes = nodes
        return found

    @property
    def order(self) -> Integers:
        """The rows of the points, arranged so that consecutive ones are near each other."""
        return self.nodes.rows

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.nodes)

    def renumber(self) -> Integers:
        """From now on, name points by their place in `order`. Return what `order` was."""
        order = self.order
        self.nodes = self.nodes._replace(rows=np.arange(len(order)))
        return order

    def points(self, places: Integers) -> Floats:
        """The points at these places in `order`."""
        return self.nodes.leaves[places // tree.LEAF, :-1, places % tree.LEAF]

    def nearest(
        self,
        queries: Floats,
        m: int,
        *,
        limits: Floats | Integers | None = None,
        bounds: Floats | None = None,
        enough: float = 0.0,
    ) -> tuple[Integers, Floats]:
        """Rows and squared distances of each query's `m` nearest, padded with -1 and infinity.

        Only keys below a query's limit, and squared distances up to its bound, are found. A search
        may end at any `m` whose squares are under `enough`. It is fastest when consecutive queries
        are near each other.
        """
        found, squares = np.empty((len(queries), m), np.int32), np.empty((len(queries), m))
        ends = np.empty((len(queries), 3))
        ends[:, 0] = np.inf if limits is None else limits
        ends[:, 1] = np.inf if bounds is None else bounds
        ends[:, 2] = enough

        def fill(at: slice) -> None:
            search.nearest(self.nodes, queries[at], ends[at], found[at], squares[at])

        if len(queries) > (most := _FOUND // (m + 8) + 1) and m:
            shared_map(fill, spans(len(queries), most))
        elif m:
            search.nearest(self.nodes, queries, ends, found, squares)
        return found, squares

    def farthest_first(self, initial: Floats, count: int) -> tuple[Integers, Floats]:
        """The first `count` rows in maximin order, and their squared distances when chosen.

        `initial` holds each point's squared distance to the points that precede them all.
        """
        return maximin.farthest_first(self.nodes, initial, count)
