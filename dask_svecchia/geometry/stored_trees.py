"""Cells' trees in a work folder, for a job that comes back to more cells than memory holds.

A tree is mapped and not read, so that a visit to the edge of a cell costs only that edge.
"""

import json
import mmap
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.kernels.tree import LEAF, Nodes

_LINE = 64  # bytes; the kernels need arrays that start on a cache line
_SPARE, _MOST_SPARE = 0.1, 10e9  # the share of the disk, and the bytes, left for the job's results

_folder: ContextVar[Path | None] = ContextVar("trees", default=None)


@contextmanager
def stored_in(folder: Path | None) -> Iterator[None]:
    """Searches inside this block keep their trees there, and use those of other processes."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def place_of(name: str) -> Path | None:
    """Where the tree of this name is to be, if trees are being stored."""
    return (folder := _folder.get()) and folder / name


class StoredTree(NamedTuple):
    """A tree with its payload, less the columns that are constant or that the tree has."""

    tree: KDTree
    constants: Floats  # a row of the payload
    shared: int  # so many of its first columns are the points
    columns: Integers  # the others that vary
    values: Floats  # (columns, points)

    def keys_at(self, places: Integers) -> Floats:
        return self.tree.nodes.leaves[places // LEAF, -1, places % LEAF]

    def payload_at(self, places: Integers) -> Floats:
        leaves, found = self.tree.nodes.leaves, np.empty((len(places), len(self.constants)))
        found[:, self.shared :] = self.constants[self.shared :]
        first = places // LEAF * leaves[0].size + places % LEAF
        for k in range(self.shared):
            found[:, k] = leaves.ravel()[k * LEAF :].take(first)
        for k, values in zip(self.columns, self.values, strict=True):
            found[:, k] = values.take(places)
        return found


def write_tree(path: Path, tree: KDTree, payload: Floats) -> bool:
    """Say whether there was room. `payload` is in the tree's order."""
    if not len(payload):
        return False
    nodes, bits = tree.nodes, np.ascontiguousarray(payload.T).view(np.int64)
    dims = nodes.leaves.shape[1] - 1
    points = (nodes.leaves[:, k].ravel()[: len(payload)].view(np.int64) for k in range(dims))
    shared = dims * (dims <= len(bits) and all(map(np.array_equal, points, bits)))
    columns = [k for k in range(shared, len(bits)) if (bits[k] != bits[k, 0]).any()]
    arrays = nodes.leaves, nodes.boxes, bits[columns], payload[0]
    header = json.dumps([[each.shape for each in arrays], nodes.levels.tolist(), shared, columns])
    partial = path.with_name(uuid.uuid4().hex)
    with suppress(OSError):
        disk = shutil.disk_usage(path.parent)
        if disk.free < min(_SPARE * disk.total, _MOST_SPARE):
            return False
        try:
            with partial.open("xb") as file:
                file.write(header.ljust(len(header) // _LINE * _LINE + _LINE - 1).encode() + b"\n")
                file.writelines(each.data for each in arrays if each.size)
            partial.replace(path)
            return True
        finally:
            partial.unlink(missing_ok=True)
    return False


def read_tree(path: Path) -> StoredTree | None:
    """None if it is not there, is not whole, or is on a file system that maps no files."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        shapes, levels, shared, columns = json.loads(header := file.readline())
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        sizes = [*map(prod, shapes)]
        numbers = np.frombuffer(memory, float, sum(sizes), len(header))
        parts = np.split(numbers, np.cumsum(sizes[:-1]))
        arrays: list[Floats] = [*map(np.reshape, parts, shapes)]
        leaves, boxes, values, constants = arrays
        nodes = Nodes(np.arange(values.shape[1]), leaves, boxes, np.array(levels))
        return StoredTree(KDTree.of(nodes), constants, shared, columns, values)
    return None
