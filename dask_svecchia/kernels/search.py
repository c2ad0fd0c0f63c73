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


class _Walk(NamedTuple):
    """A tree, a query, and room for a sweep."""

    leaves: Slots
    boxes: Slots
    levels: Integers
    dims: int
    point: Slots
    listed: Scalars  # nodes, level after level
    gaps: Slots  # a word's worth of squared distances


def nearest(nodes: Nodes, queries: Floats, ends: Floats, found: Integers, squares: Floats) -> None:
    """Write each query's nearest points, and their squared distances; padded with -1 and infinity.

    Only points with a key below the first of the query's `ends`, and a squared distance up to the
    second, are found. Any within the third will do. Equal distances are ordered by key.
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
def _open(walk: _Walk, node: int, level: int, limit: float, bound: float) -> tuple[int, Lanes]:
    """A bit for each of a node's children that may hold a neighbour, and their distances."""
    brood = skip(walk.boxes, (walk.levels[level - 1] + node) * (2 * walk.dims + 1))
    away = box_distances(brood, walk.point, walk.dims)
    return bits(away <= bound) & bits(brood[2 * walk.dims] < limit), away


@inline
def _push(stack: Scalars, depth: int, node: int, level: int, open_: int, away: Lanes) -> int:
    """Stack a node's open children, with the nearest on top, and return the new depth."""
    top, remaining = depth + 2 * count_bits(open_), open_
    while remaining:
        k = lowest_bit(remaining)
        remaining &= remaining - 1
        gap = lane(away, k)
        ahead = bits(away < gap) | (bits(away <= gap) & ((1 << k) - 1))
        at = top - 2 - 2 * count_bits(ahead & open_)
        stack[at], stack[at + 1] = gap, ((node * WIDTH + k) << 6) + level - 1
    return top


@inline
def _sweep(walk: _Walk, node: int, top: int, limit: float, bound: float) -> tuple[int, int]:
    """List the open leaves under a node, and return where they start and end in the list."""
    walk.listed[0], first, last = node, 0, 1
    for level in range(top, 0, -1):
        first, parents = last, range(first, last)
        for i in parents:
            parent = int(walk.listed[i])
            open_ = _open(walk, parent, level, limit, bound)[0]
            for k in range(WIDTH):
                walk.listed[last] = parent * WIDTH + k
                last += (open_ >> k) & 1
    return first, last


@inline
def _collect(
    walk: _Walk, first: int, last: int, limit: float, bound: float, buffer: _Buffer, count: int
) -> int:
    """Add the candidates in up to a word's worth of listed leaves, and return the new count."""
    hits, dims = 0, walk.dims
    for i in range(min(_WORD // LEAF, last - first)):
        leaf = skip(walk.leaves, int(walk.listed[first + i]) * (dims + 1) * 4)
        gaps, own = skip(walk.gaps, 4 * i), 0
        gaps[0], gaps[1], gaps[2], gaps[3] = leaf_distances(leaf, walk.point, dims)
        for v in range(4):
            own |= bits(gaps[v] <= bound) << (v * WIDTH)
        for v in range(4 if limit < np.inf else 0):
            own &= ~(bits(splat(limit) <= leaf[4 * dims + v]) << (v * WIDTH))
        hits |= own << (i * LEAF)
    while hits:
        k = lowest_bit(hits)
        hits ^= 1 << k
        scalars(buffer.squares)[count] = scalars(walk.gaps)[k]
        buffer.places[count] = walk.listed[first + k // LEAF] * LEAF + k % LEAF
        count += 1
    return count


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
    dims, m, part, start = queries.shape[1], found.shape[1], room // WIDTH, slots(scratch)
    places, spare = scalars(skip(start, part)), scalars(skip(start, 2 * part))
    buffer, gaps = _Buffer(start, places, spare, skip(start, 4 * part), room), skip(start, 6 * part)
    listed, point = scalars(skip(gaps, _WORD // WIDTH)), skip(gaps, (_WORD + _LISTED) // WIDTH)
    walk = _Walk(slots(nodes.leaves), slots(nodes.boxes), nodes.levels, dims, point, listed, gaps)
    stack = scalars(skip(point, dims))  # pairs: a node's distance, and its number and level

    q, guess, full = 0, _LARGEST, m + (m >> 1) + min(m, 8)
    while q < len(queries):
        for c in range(dims):
            point[c] = splat(queries[q, c])
        limit, bound, count, thin_at = ends[q, 0], min(ends[q, 1], _LARGEST), 0, m
        if guessed := guess < bound and limit == np.inf:
            bound, thin_at = guess, full
        stack[0], stack[1], depth = 0.0, len(nodes.levels), 2
        while depth and not (bound < ends[q, 2] and count >= m):
            depth -= 2
            if stack[depth] > bound:
                continue
            node, level = int(stack[depth + 1]) >> 6, int(stack[depth + 1]) & 63
            if level > (_SWEPT if bound < _LARGEST else 0):
                open_, away = _open(walk, node, level, limit, bound)
                depth = _push(stack, depth, node, level, open_, away)
                continue
            first, last = _sweep(walk, node, level, limit, bound)
            for batch in range(first, last, _WORD // LEAF):
                count = _collect(walk, batch, last, limit, bound, buffer, count)
                if count >= thin_at:
                    (count, bound), thin_at = _thin(buffer, count, m, bound), full
                    if count > m + (m >> 2):  # so many ties that only keys can settle them
                        _sort(buffer, count, walk.leaves, dims)
                        count, bound = m, scalars(start)[m - 1]

        if guessed and count < m:
            guess = _LARGEST
            continue
        if count > m:
            count, bound = _thin(buffer, count, m, bound)
        _sort(buffer, count, walk.leaves, dims)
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
