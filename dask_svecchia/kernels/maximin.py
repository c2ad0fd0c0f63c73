"""Exact maximin ordering: each next point is the farthest from those already chosen.

Every node of the tree knows its farthest point. Choosing one can only shorten distances in nodes
whose box is nearer to it than that, so each step touches a neighbourhood and not the whole set.
"""

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.compiler import kernel, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Scalars,
    Slots,
    aligned,
    bits,
    greatest,
    lane,
    least,
    lowest_bit,
    scalars,
    skip,
    slots,
    splat,
)
from dask_svecchia.kernels.tree import LEAF, Nodes, box_distances, leaf_distances

_TAKEN = -1.0


def farthest_first(nodes: Nodes, initial: Floats, count: int) -> tuple[Integers, Floats]:
    """The first `count` points of the order, and their squared distances when chosen.

    `initial` holds each point's squared distance to whatever precedes the order. Ties go to the
    least key.
    """
    gaps, size = aligned(len(nodes.leaves) * LEAF), len(nodes.boxes) * WIDTH + 1
    gaps[: len(initial)], gaps[len(initial) :] = initial[nodes.rows], _TAKEN
    farthest = aligned(size)
    farthest[:] = _TAKEN
    order, squares = np.empty(count, np.int64), np.empty(count)
    point, queue = aligned(nodes.leaves.shape[1], WIDTH), np.empty(size, np.int64)
    _order(nodes, gaps, farthest, np.zeros((size, 2)), point, queue, order, squares)
    return order, squares


@routine
def _best(values: Slots, vectors: int, keys: Scalars, start: int, step: int) -> tuple[int, float]:
    """Where the largest value is, and that value."""
    most, top = values[0], _TAKEN
    for v in range(1, vectors):
        most = greatest(most, values[v])
    for k in range(WIDTH):
        top = max(top, lane(most, k))
    tied = 0
    for v in range(vectors):
        tied |= bits(splat(top) <= values[v]) << (v * WIDTH)
    best = lowest_bit(tied)
    tied &= tied - 1
    while tied and top > _TAKEN:
        k = lowest_bit(tied)
        tied &= tied - 1
        if keys[start + k * step] < keys[start + best * step]:
            best = k
    return best, top


@routine
def _refresh(
    leaf: int, keys: Slots, gaps: Slots, farthest: Slots, owners: Scalars, levels: Integers
) -> None:
    """Find a leaf's farthest point again, and its ancestors' as far as they change."""
    k, top = _best(skip(gaps, 4 * leaf), 4, scalars(keys), 0, 1)
    place, key, node = float(leaf * LEAF + k), scalars(keys)[k], leaf
    for level in range(len(levels) + 1):
        at = (levels[level] if level < len(levels) else levels[-1] + 1) * WIDTH + node
        if scalars(farthest)[at] == top and owners[2 * at] == place and level:
            return
        scalars(farthest)[at], owners[2 * at], owners[2 * at + 1] = top, place, key
        if level < len(levels):
            first = at // WIDTH * WIDTH
            siblings = skip(farthest, at // WIDTH)
            k, top = _best(siblings, 1, owners, 2 * first + 1, 2)
            place, key, node = owners[2 * (first + k)], owners[2 * (first + k) + 1], node // WIDTH


@kernel
def _order(
    nodes: Nodes,
    distances: Floats,
    maxima: Floats,
    holders: Floats,
    scratch: Floats,
    queue: Integers,
    order: Integers,
    squares: Floats,
) -> None:
    leaves, boxes, levels = slots(nodes.leaves), slots(nodes.boxes), nodes.levels
    gaps, farthest, point = slots(distances), slots(maxima), slots(scratch)
    owners = scalars(slots(holders))  # for each node, its farthest point's position and key
    dims, root = nodes.leaves.shape[1] - 1, len(maxima) - 1
    for leaf in range(len(nodes.leaves)):
        _refresh(leaf, skip(leaves, (leaf * (dims + 1) + dims) * 4), gaps, farthest, owners, levels)

    for step in range(len(order)):
        place = int(owners[2 * root])
        order[step], squares[step] = nodes.rows[place], maxima[root]
        distances[place] = _TAKEN
        for c in range(dims):
            point[c] = splat(nodes.leaves[place // LEAF, c, place % LEAF])
        home = place // LEAF
        _refresh(home, skip(leaves, (home * (dims + 1) + dims) * 4), gaps, farthest, owners, levels)

        # Level by level, so that the loads for a level's nodes overlap.
        queue[0], head, tail = 0, 0, 1
        for level in range(len(levels) - 1, -1, -1):
            stop = tail
            for node in queue[head:stop]:
                brood = levels[level] + node
                away = box_distances(skip(boxes, brood * (2 * dims + 1)), point, dims)
                open_ = bits(away < farthest[brood])
                while open_:
                    queue[tail] = node * WIDTH + lowest_bit(open_)
                    open_ &= open_ - 1
                    tail += 1
            head = stop
        for leaf in queue[head:tail]:
            points, old = skip(leaves, leaf * (dims + 1) * 4), skip(gaps, leaf * 4)
            s0, s1, s2, s3 = leaf_distances(points, point, dims)
            old[0], old[1] = least(s0, old[0]), least(s1, old[1])
            old[2], old[3] = least(s2, old[2]), least(s3, old[3])
            if distances[int(owners[2 * leaf])] < maxima[leaf]:
                _refresh(leaf, skip(points, 4 * dims), gaps, farthest, owners, levels)
