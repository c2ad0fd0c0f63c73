"""Exact neighbour search across cells, with one cell in memory at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.cache import Shelf, forget
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.geometry.stored_trees import StoredTree, place_of, read_tree, write_tree
from dask_svecchia.kernels.search import merge

_BLOCK_ENTRIES = 1_400_000


def block_rows(m: int, columns: int) -> int:
    """How many queries to search at once, so that their neighbours take at most about 130 MB."""
    return int(np.clip(_BLOCK_ENTRIES // (m * max(1, columns // 8)), 64, 2**14))


class Located(NamedTuple):
    """What a search needs of a cell."""

    points: Floats  # (n, dims) where distances are taken
    keys: Floats  # (n,) see `KDTree`
    payload: Floats  # (n, columns) what is returned of each neighbour


class Resident(NamedTuple):
    """A cell in memory, arranged in tree order so that neighbours share cache lines."""

    tree: KDTree
    keys: Floats
    payload: Floats

    @property
    def nbytes(self) -> int:
        return self.tree.nbytes + self.keys.nbytes + self.payload.nbytes

    def keys_at(self, places: Integers) -> Floats:
        return self.keys[places]

    def payload_at(self, places: Integers) -> Floats:
        return self.payload.take(places, axis=0)


class Neighbors(NamedTuple):
    """The result of a search."""

    pool: Floats  # the payload of at least every run that was found
    sets: Integers  # (queries, m) rows of `pool`, nearest first, padded with -1
    squares: Floats  # (queries, m) squared distances


class Cell(Shelf):
    """A box, and a picklable way to load the points in it. Each process caches its tree."""

    def __init__(self, low: Floats, high: Floats, load: Callable[[], Located]) -> None:
        super().__init__()
        self.low, self.high, self.load = low, high, load

    def resident(self) -> Resident:
        return self.keep("tree", self._build)

    def visited(self) -> Resident | StoredTree:
        """The same for a search among many cells, which may be storing their trees."""
        if (path := place_of(self._token)) is None:
            return self.resident()
        if (stored := read_tree(path)) is not None:
            return stored
        built = self.resident()
        if write_tree(path, built.tree, built.payload):
            forget((self._token, "tree"))
        return built

    def _build(self) -> Resident:
        points, keys, payload = self.load()
        tree = KDTree(points, keys)
        order = tree.renumber()
        return Resident(tree, keys[order], payload.take(order, axis=0))

    def squares(self, queries: Floats) -> Floats:
        """A lower bound on each query's squared distance to any point of the cell."""
        gaps = np.maximum(np.maximum(self.low - queries, queries - self.high), 0.0)
        return np.einsum("ij,ij->i", gaps, gaps) * (1 - 1e-12)


def search(
    cells: Sequence[Cell],
    queries: Floats,
    m: int,
    limits: Floats | None = None,
    *,
    locations: bool = False,
) -> Neighbors:
    """Each query's `m` nearest points with keys below its limit, exactly.

    Every query visits its nearest cell first, and then only cells that are nearer than its m-th
    neighbour so far. There must be at least one query. With `locations`, the pool holds each
    neighbour's point and key in place of its payload.
    """
    if len(cells) == 1 and not locations:
        resident = cells[0].resident()
        return Neighbors(resident.payload, *resident.tree.nearest(queries, m, limits=limits))
    squares, keys = np.full((2, len(queries), m), np.inf)
    sets, pools, offset = np.full((len(queries), m), -1, np.int32), [], 0
    for cell, rows in _visits(cells, queries, squares[:, -1]):
        tree = (visited := cell.visited()).tree
        limit = None if limits is None else limits[rows]
        found, near = tree.nearest(queries[rows], m, limits=limit, bounds=squares[rows, -1])
        used, found = compact(found, len(tree.order))
        merge(squares, keys, sets, rows, near, found, own := visited.keys_at(used), offset)
        pools.append(np.c_[tree.points(used), own] if locations else visited.payload_at(used))
        offset += len(used)
    return Neighbors(np.concatenate(pools), sets, squares)


def compact(sets: Integers, size: int) -> tuple[Integers, Integers]:
    """The rows, of `size`, that occur in `sets`; and `sets` as positions among them."""
    wanted = np.zeros(size + 1, bool)
    wanted[sets] = True
    places = np.cumsum(wanted, dtype=np.int32) - np.int32(1)
    places[-1] = -1
    return np.flatnonzero(wanted[:-1]), places[sets]


def homes(cells: Sequence[Cell], queries: Floats) -> tuple[Integers, list[float]]:
    """Each query's nearest cell, and each cell's least `squares`."""
    home, nearest = np.zeros(len(queries), int), np.full(len(queries), np.inf)
    closest = []
    for i, cell in enumerate(cells):
        away = cell.squares(queries)
        home[away < nearest] = i
        np.minimum(nearest, away, out=nearest)
        closest.append(away.min())
    return home, closest


def _visits(
    cells: Sequence[Cell], queries: Floats, worst: Floats
) -> Iterator[tuple[Cell, Integers]]:
    """Which queries to search in which cell. The caller lowers `worst` as the search goes."""
    home, closest = homes(cells, queries)
    first = np.unique(home).tolist()
    for i in first:
        yield cells[i], np.flatnonzero(home == i)
    # The cells that were just visited come first, while they are still in the cache.
    for i in dict.fromkeys([*reversed(first), *np.argsort(closest, kind="stable").tolist()]):
        if closest[i] <= worst.max():
            rows = np.flatnonzero((cells[i].squares(queries) <= worst) & (home != i))
            if len(rows):
                yield cells[i], rows
