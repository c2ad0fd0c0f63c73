"""A KD-tree in flat arrays, laid out so that one instruction tests `WIDTH` boxes or points.

Points are split in two again and again, always leaving a whole number of full subtrees on the
left. A node at level l therefore covers `LEAF * WIDTH**l` consecutive points, and needs no links.
"""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Lanes,
    Slots,
    aligned,
    greatest,
    scalars,
    skip,
    slots,
    splat,
)

LEAF = 4 * WIDTH
_SAMPLE = 48  # points looked at to choose the input to split on


class Nodes(NamedTuple):
    """A tree. Each point has a key, which breaks ties and can bar it from a search."""

    rows: Integers  # (n,) the row that each point came from
    leaves: Floats  # (leaves, dims + 1, LEAF) inputs, then keys; spare places hold infinity
    boxes: Floats  # (broods of siblings, 2 dims + 1, WIDTH) their edges, then their least keys
    levels: Integers  # where each level's broods start, leaves first; the root's children last


def build(points: Floats, keys: Floats | Integers, order: Integers) -> Nodes:
    """The tree of (n, dims) `points`, given their `tree_order`."""
    n, dims = points.shape
    counts = [max(1, -(-n // LEAF))]
    while len(counts) == 1 or counts[-1] > 1:
        counts.append(-(-counts[-1] // WIDTH))
    levels = np.cumsum([0, *counts[1:]])
    leaves, boxes = aligned(counts[0], dims + 1, LEAF), aligned(levels[-1], 2 * dims + 1, WIDTH)
    leaves[-1], boxes[:], boxes[:, 1::2] = np.inf, np.inf, -np.inf
    nodes = Nodes(order, leaves, boxes, levels[:-1])
    _fill(np.ascontiguousarray(points), np.ascontiguousarray(keys, float), nodes)
    return nodes


def tree_order(points: Floats, leaf: int = LEAF) -> Integers:
    """An order in which consecutive points are near each other."""
    return refined(np.ascontiguousarray(points), leaf, np.arange(len(points)))


def refined(points: Floats, leaf: int, index: Integers) -> Integers:
    """Put some rows of contiguous `points` in tree order, in place."""
    if len(index) > leaf:
        _split(points, leaf, index, np.empty(len(index)), np.empty(256, int))
    return index


@routine
def _partition(values: Floats, index: Integers, low: int, high: int, pivot: float) -> int:
    """Move the values below `pivot` to the front, without a branch, and return where they end."""
    for i in range(low, high):
        value, row = values[i], index[i]
        values[i], index[i] = values[low], index[low]
        values[low], index[low] = value, row
        low += value < pivot
    return low


@routine
def _select(values: Floats, index: Integers, low: int, high: int, middle: int) -> None:
    """Rearrange so that no value before `middle` exceeds one from `middle` on."""
    state = 1
    while low < middle < high:
        state = state * 48271 % 2147483647
        size = high - low
        a, b = values[low + state % size], values[low + (state >> 8) % size]
        pivot = max(min(a, b), min(max(a, b), values[middle]))
        cut = _partition(values, index, low, high, pivot)
        if cut == low:  # the pivot is the least value: set its copies aside
            cut = _partition(values, index, low, high, np.nextafter(pivot, np.inf))
            if cut >= middle or cut == low:
                return
        if cut <= middle:
            low = cut
        else:
            high = cut


@kernel
def _split(points: Floats, leaf: int, index: Integers, values: Floats, stack: Integers) -> None:
    stack[0], stack[1], depth = 0, len(index), 2
    while depth:
        depth -= 2
        low, high = stack[depth], stack[depth + 1]
        if high - low <= leaf:
            continue
        axis, widest, origin = 0, -1.0, index[low]
        for c in range(points.shape[1]):
            total = squares = count = 0.0
            for i in range(low, high, max(1, (high - low) // _SAMPLE)):
                gap = points[index[i], c] - points[origin, c]
                total, squares, count = total + gap, squares + gap * gap, count + 1
            if squares - total * total / count > widest:
                axis, widest = c, squares - total * total / count
        for i in range(low, high):
            values[i] = points[index[i], axis]
        left = leaf
        while 2 * left < high - low:
            left *= 2
        _select(values, index, low, high, low + left)
        stack[depth], stack[depth + 1] = low + left, high
        stack[depth + 2], stack[depth + 3] = low, low + left
        depth += 4


@kernel
def _fill(points: Floats, keys: Floats, nodes: Nodes) -> None:
    index, leaves, boxes, levels = nodes
    dims = points.shape[1]
    for leaf in range(len(leaves)):
        count, brood, k = min(LEAF, len(index) - leaf * LEAF), leaf // WIDTH, leaf % WIDTH
        own = scalars(skip(slots(leaves), leaf * (dims + 1) * 4))
        for i in range(count):
            at = index[leaf * LEAF + i]
            for c in range(dims):
                own[c * LEAF + i] = points[at, c]
            own[dims * LEAF + i] = keys[at]
        for c in range(dims + 1):
            low, high = np.inf, -np.inf
            for i in range(c * LEAF, c * LEAF + count):
                low, high = own[i] if own[i] < low else low, own[i] if own[i] > high else high
            boxes[brood, 2 * c, k] = low
            if c < dims:
                boxes[brood, 2 * c + 1, k] = high
    for level in range(1, len(levels)):
        for node in range(levels[level] - levels[level - 1]):
            brood, k = levels[level] + node // WIDTH, node % WIDTH
            for edge in range(2 * dims + 1):
                for child in range(WIDTH):
                    old, new = boxes[brood, edge, k], boxes[levels[level - 1] + node, edge, child]
                    boxes[brood, edge, k] = max(old, new) if edge % 2 else min(old, new)


@inline
def box_distances(brood: Slots, point: Slots, dims: int) -> Lanes:
    """Squared distances to a brood's boxes. Rounding never lifts one above a point's inside it."""
    total = splat(0.0)
    for c in range(dims):
        gap = greatest(greatest(brood[2 * c] - point[c], point[c] - brood[2 * c + 1]), splat(0.0))
        total = gap * gap + total
    return total


@inline
def leaf_distances(leaf: Slots, point: Slots, dims: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Squared distances to a leaf's points."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for c in range(dims):
        x, others = point[c], skip(leaf, 4 * c)
        d0, d1, d2, d3 = x - others[0], x - others[1], x - others[2], x - others[3]
        s0, s1, s2, s3 = d0 * d0 + s0, d1 * d1 + s1, d2 * d2 + s2, d3 * d3 + s3
    return s0, s1, s2, s3
