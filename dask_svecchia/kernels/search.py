"""Exact nearest neighbours. Candidates gather in a buffer that is thinned now and then.

A heap pays a run of mispredicted branches for every candidate. Counting the candidates under a
trial bound is a loop of vector comparisons, and buckets then leave little to sort. For the same
reason only the top of the tree is searched nearest first. Once there is a bound, a subtree is swept
level by level into a list of leaves, with no branch that depends on the data.
"""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Lanes,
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
# So many neighbours reach about as far for one query as for the last. A search starts from that
# bound, with leeway, which spares it most of the candidates; and starts again if it finds too few.
_STEADY, _LEEWAY = 16, 1.35

_WORD = 64  # points whose hits are read off one integer
_SWEPT = {2: 7, 4: 3, 8: 2}[WIDTH]  # the highest level that is swept: about a thousand points
_LISTED = 2 * WIDTH**_SWEPT + 2 * WIDTH


class _Buffer(NamedTuple):
    squares: Slots
    places: Scalars  # positions in the tree
    spare: Scalars
    ends: Slots  # of the buckets of a sort
    room: int


def nearest(nodes: Nodes, queries: Floats, ends: Floats, found: Integers, squares: Floats) -> None:
    """Write each query's nearest points, and their squared distances; padded with -1 and infinity.

    Only points with a key below the first of the query's `ends`, and a squared distance up to the
    second, are found. Equal distances are ordered by key.
    """
    room = (2 * found.shape[1] + 2 * _WORD) // WIDTH * WIDTH
    stack = 3 * len(nodes.levels) + 3
    scratch = aligned((6 * room + _WORD + _LISTED) // WIDTH + queries.shape[1] + stack, WIDTH)
    _search(nodes, np.ascontiguousarray(queries), ends, room, scratch, found, squares)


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
    """Sort the candidates by distance, and then by key: into buckets, and then by insertion."""
    squares, places, room = scalars(buffer.squares), buffer.places, buffer.room
    ranked, ends, low, high = buffer.spare, scalars(buffer.ends), _LARGEST, 0.0
    for i in range(count):
        low, high = min(low, squares[i]), max(high, squares[i])
    scale = 1 / max(high - low, 1e-300)
    for i in range(2 * count + 2):
        ends[i] = 0.0
    for i in range(count):
        ends[_bucket(squares[i], low, scale, count) + 1] += 1.0
    total = 0.0
    for i in range(2 * count + 1):
        total = ends[i] = total + ends[i]
    for i in range(count):
        bucket = _bucket(squares[i], low, scale, count)
        rank = int(ends[bucket])
        ranked[rank], ranked[room + rank], ends[bucket] = squares[i], places[i], rank + 1
    for i in range(count):
        square, place, at = ranked[i], ranked[room + i], i
        while at and square <= squares[at - 1]:
            tied = square == squares[at - 1]
            if tied and _key(leaves, dims, place) > _key(leaves, dims, places[at - 1]):
                break
            squares[at], places[at] = squares[at - 1], places[at - 1]
            at -= 1
        squares[at], places[at] = square, place


@inline
def _bucket(square: float, low: float, scale: float, count: int) -> int:
    """Most neighbours are among the farthest, so the buckets narrow toward them."""
    share = (square - low) * scale
    return int(share * share * (2 * count))


@inline
def _open(brood: Slots, away: Lanes, dims: int, limit: float, bound: float) -> int:
    """A bit for each box that may hold a neighbour."""
    return int(bits(away <= bound) & bits(brood[2 * dims] < limit))


@inline
def _hits(leaf: Slots, point: Slots, dims: int, limit: float, bound: float, gaps: Slots) -> int:
    """A bit for each point that may be a neighbour. Their squared distances go to `gaps`."""
    gaps[0], gaps[1], gaps[2], gaps[3] = leaf_distances(leaf, point, dims)
    hits = 0
    for v in range(4):
        hits |= bits(gaps[v] <= bound) << (v * WIDTH)
    if limit < np.inf:
        for v in range(4):
            hits &= ~(bits(splat(limit) <= leaf[4 * dims + v]) << (v * WIDTH))
    return hits


@kernel
def _search(
    nodes: Nodes,
    queries: Floats,
    ends: Floats,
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
    places, spare = scalars(skip(start, part)), scalars(skip(start, 2 * part))
    buffer = _Buffer(start, places, spare, skip(start, 4 * part), room)
    gaps = skip(start, 6 * part)
    listed, point = scalars(skip(gaps, _WORD // WIDTH)), skip(gaps, (_WORD + _LISTED) // WIDTH)
    stack = scalars(skip(point, dims))  # pairs: a node's distance, and its number and level

    q, guess = 0, _LARGEST
    while q < len(queries):
        for c in range(dims):
            point[c] = splat(queries[q, c])
        limit, bound, count, thin_at = ends[q, 0], min(ends[q, 1], _LARGEST), 0, m
        if guessed := guess < bound and limit == np.inf:
            bound, thin_at = guess, m + (m >> 1) + min(m, 8)
        stack[0], stack[1], depth = 0.0, len(levels), 2
        while depth:
            depth -= 2
            if stack[depth] > bound:
                continue
            node, level = int(stack[depth + 1]) >> 6, int(stack[depth + 1]) & 63
            if level > (_SWEPT if bound < _LARGEST else 0):
                brood = skip(boxes, (levels[level - 1] + node) * (2 * dims + 1))
                away = box_distances(brood, point, dims)
                open_ = _open(brood, away, dims, limit, bound)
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

            listed[0], first, last = node, 0, 1
            for below in range(level - 1, -1, -1):
                first, parents = last, range(first, last)
                for i in parents:
                    node = int(listed[i])
                    brood = skip(boxes, (levels[below] + node) * (2 * dims + 1))
                    open_ = _open(brood, box_distances(brood, point, dims), dims, limit, bound)
                    for k in range(WIDTH):
                        listed[last] = node * WIDTH + k
                        last += (open_ >> k) & 1

            for batch in range(first, last, _WORD // LEAF):
                hits = 0
                for i in range(min(_WORD // LEAF, last - batch)):
                    leaf = skip(leaves, int(listed[batch + i]) * (dims + 1) * 4)
                    hits |= _hits(leaf, point, dims, limit, bound, skip(gaps, 4 * i)) << (i * LEAF)
                while hits:
                    k = lowest_bit(hits)
                    hits &= hits - 1
                    scalars(start)[count] = scalars(gaps)[k]
                    buffer.places[count] = listed[batch + k // LEAF] * LEAF + k % LEAF
                    count += 1
                if count >= thin_at:
                    count, bound = _thin(buffer, count, m, bound)
                    if count > m + (m >> 2):  # so many ties that only keys can settle them
                        _sort(buffer, count, leaves, dims)
                        count, bound = m, scalars(start)[m - 1]
                    thin_at = m + (m >> 1) + min(m, 8)

        if guessed and count < m:
            guess = _LARGEST
            continue
        if count > m:
            count, bound = _thin(buffer, count, m, bound)
        _sort(buffer, count, leaves, dims)
        guess = _LEEWAY * scalars(start)[m - 1] if count >= m >= _STEADY else _LARGEST
        for i in range(m):
            found[q, i] = nodes.rows[int(buffer.places[i])] if i < count else -1
            squares[q, i] = scalars(start)[i] if i < count else np.inf
        q += 1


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
