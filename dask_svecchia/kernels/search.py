"""Exact nearest neighbours. Candidates gather in a buffer that is thinned now and then.

A heap pays a run of mispredicted branches for every candidate. Counting the candidates under a
trial bound, and finally ranking them, are loops of vector comparisons with no branch at all.
"""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Scalars,
    Slots,
    aligned,
    bits,
    count_bits,
    lane,
    lowest_bit,
    scalars,
    skip,
    slots,
    splat,
)
from dask_svecchia.kernels.tree import LEAF, Nodes, box_distances, leaf_distances

_LARGEST = np.finfo(float).max


class _Buffer(NamedTuple):
    squares: Slots
    places: Scalars  # positions in the tree
    spare: Scalars
    room: int


def nearest(
    nodes: Nodes, queries: Floats, m: int, limits: Floats | Integers, bounds: Floats
) -> tuple[Integers, Floats]:
    """Each query's `m` nearest points, and their squared distances; padded with -1 and infinity.

    Only points with a key below the query's limit, and within its squared bound, are found.
    Equal distances are ordered by key.
    """
    found, squares = np.empty((len(queries), m), np.int32), np.empty((len(queries), m))
    room = (2 * m + 3 * LEAF) // WIDTH * WIDTH
    stack = 3 * len(nodes.levels) + 3
    scratch = aligned(4 * room // WIDTH + queries.shape[1] + 4 + stack, WIDTH)
    below, within = np.ascontiguousarray(limits, float), np.ascontiguousarray(bounds, float)
    if m:
        _search(nodes, np.ascontiguousarray(queries), below, within, room, scratch, found, squares)
    return found, squares


@inline
def _pad(buffer: _Buffer, count: int) -> int:
    for i in range(count, count + WIDTH):
        scalars(buffer.squares)[i] = np.inf
    return (count + WIDTH - 1) // WIDTH


@routine
def _thin(buffer: _Buffer, count: int, m: int, bound: float) -> tuple[int, float]:
    """Lower `bound` until little more than `m` candidates are within it, and keep those."""
    squares, vectors = scalars(buffer.squares), _pad(buffer, count)
    if bound == _LARGEST:
        bound = 0.0
        for i in range(count):
            bound = max(bound, squares[i])
    low, within = 0.0, count
    for _ in range(24):
        if within <= m + (m >> 4):
            break
        trial, under = low + (bound - low) * 0.6, 0
        for v in range(vectors):
            under += count_bits(bits(buffer.squares[v] <= trial))
        if under >= m:
            bound, within = trial, under
        else:
            low = trial
    kept = 0
    for i in range(count):
        square = squares[i]
        squares[kept], buffer.places[kept] = square, buffer.places[i]
        kept += square <= bound
    return kept, bound


@inline
def _key(leaves: Slots, dims: int, place: float) -> float:
    i = int(place)
    return scalars(leaves)[(i // LEAF * (dims + 1) + dims) * LEAF + i % LEAF]


@routine
def _sort(buffer: _Buffer, count: int, leaves: Slots, dims: int) -> None:
    """Sort the candidates by distance, and then by key."""
    squares, vectors = scalars(buffer.squares), _pad(buffer, count)
    ranked, room = buffer.spare, buffer.room
    for i in range(count):
        ranked[room + i] = -1.0
    for i in range(count):
        square, place, rank = squares[i], buffer.places[i], 0
        for v in range(vectors):
            rank += count_bits(bits(buffer.squares[v] < square))
        while ranked[room + rank] >= 0:  # a tie: the later key moves on
            if _key(leaves, dims, place) < _key(leaves, dims, ranked[room + rank]):
                place, ranked[room + rank] = ranked[room + rank], place
            rank += 1
        ranked[rank], ranked[room + rank] = square, place
    for i in range(count):
        squares[i], buffer.places[i] = ranked[i], ranked[room + i]


@kernel
def _search(
    nodes: Nodes,
    queries: Floats,
    limits: Floats,
    bounds: Floats,
    room: int,
    scratch: Floats,
    found: Integers,
    squares: Floats,
) -> None:
    dims, m, part = queries.shape[1], found.shape[1], room // WIDTH
    leaves, boxes, levels, start = (
        slots(nodes.leaves),
        slots(nodes.boxes),
        nodes.levels,
        slots(scratch),
    )
    buffer = _Buffer(start, scalars(skip(start, part)), scalars(skip(start, 2 * part)), room)
    gaps = skip(start, 4 * part)
    point = skip(gaps, 4)
    stack = scalars(skip(point, dims))  # pairs: a node's distance, and its number and level

    for q in range(len(queries)):
        for c in range(dims):
            point[c] = splat(queries[q, c])
        limit, bound, count, thin_at = limits[q], min(bounds[q], _LARGEST), 0, m
        stack[0], stack[1], depth = 0.0, len(levels), 2
        while depth:
            depth -= 2
            if stack[depth] > bound:
                continue
            node, level = int(stack[depth + 1]) >> 6, int(stack[depth + 1]) & 63
            if level:
                brood = skip(boxes, (levels[level - 1] + node) * (2 * dims + 1))
                away = box_distances(brood, point, dims)
                open_ = bits(away <= bound) & bits(brood[2 * dims] < limit)
                top = depth + 2 * count_bits(open_)
                remaining = open_
                while remaining:  # the nearest child goes on top
                    k = lowest_bit(remaining)
                    remaining &= remaining - 1
                    gap = lane(away, k)
                    ahead = bits(away < gap) | (bits(away <= gap) & ((1 << k) - 1))
                    at = top - 2 - 2 * count_bits(ahead & open_)
                    stack[at], stack[at + 1] = gap, ((node * WIDTH + k) << 6) + level - 1
                depth = top
                continue

            leaf = skip(leaves, node * (dims + 1) * 4)
            gaps[0], gaps[1], gaps[2], gaps[3] = leaf_distances(leaf, point, dims)
            hits = 0
            for v in range(4):
                hits |= bits(gaps[v] <= bound) << (v * WIDTH)
            if limit < np.inf:
                for v in range(4):
                    hits &= ~(bits(splat(limit) <= leaf[4 * dims + v]) << (v * WIDTH))
            while hits:
                k = lowest_bit(hits)
                hits &= hits - 1
                scalars(start)[count], buffer.places[count] = scalars(gaps)[k], node * LEAF + k
                count += 1
            if count >= thin_at:
                count, bound = _thin(buffer, count, m, bound)
                if count > m + (m >> 2):  # so many ties that only keys can settle them
                    _sort(buffer, count, leaves, dims)
                    count, bound = m, scalars(start)[m - 1]
                thin_at = m + (m >> 1) + min(m, 8)

        if count > m:
            count, bound = _thin(buffer, count, m, bound)
        _sort(buffer, count, leaves, dims)
        for i in range(m):
            found[q, i] = nodes.rows[int(buffer.places[i])] if i < count else -1
            squares[q, i] = scalars(start)[i] if i < count else np.inf


@kernel
def merge(
    squares: Floats,
    keys: Floats,
    members: Integers,
    rows: Integers,
    new_squares: Floats,
    new_members: Integers,
    new_keys: Floats,
    offset: int,
) -> None:
    """Merge sorted lists into those at `rows`, and keep the nearest. `new_keys` is by member."""
    m = squares.shape[1]
    for q in range(len(rows)):
        at, old, new = rows[q], m - 1, m - 1
        while new >= 0 and new_members[q, new] < 0:
            new -= 1
        while new >= 0:  # from the far end, so that nothing is overwritten before it moves
            out, square, key = old + new + 1, new_squares[q, new], new_keys[new_members[q, new]]
            member = new_members[q, new] + offset
            if old >= 0 and (squares[at, old], keys[at, old]) > (square, key):
                square, key, member = squares[at, old], keys[at, old], members[at, old]
                old -= 1
            else:
                new -= 1
            if out < m:
                squares[at, out], keys[at, out], members[at, out] = square, key, member
