"""Sums over blocks from which the likelihood, its gradient and its information follow.

For a block with factor L and a target at slot t, let w = L⁻ᵀ e_t and c_j = L⁻¹ (∂K/∂θ_j) w. A
column of values v whitens to z = L⁻¹v, and the target's standardised innovation is e = z[t]. Along
θ_j that falls by f = c_j·z − ½ c_j[t] e, and the logarithm of its deviation rises by ½ c_j[t]. The
target adds e f − ½ c_j[t] to the gradient, and c_j·c_k − ½ c_j[t] c_k[t] to the expected
information. Terms in v are kept as quadratic forms, since the trend is not yet known.

Only that information needs the c_j themselves. The rest are products u·(∂K/∂θ_j) w, for a few
vectors u. With S the slopes of the variogram, the vector (S Δa Δb) w is

    a b (S w) − a S (b w) − b S (a w) + S (a b w),

so a product with S is needed for each column and each u, and none for each parameter.
"""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.block import (
    Block,
    block_size,
    block_slots,
    column,
    factorise,
    gather,
    new_block,
    triangle,
    unwhiten,
    whiten,
)
from dask_svecchia.kernels.cholesky import TILE, row
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    Slots,
    aligned,
    bits,
    lane,
    scalars,
    skip,
    slots,
    splat,
    where,
)
from dask_svecchia.kernels.matern import (
    SLOPE,
    SMOOTHNESS,
    Curve,
    Matern,
    Series,
    curve_of,
    summed,
    variogram,
)

_ROOT_HALF = math.sqrt(0.5)

ABSENT = -1
"""A derivative is a pair of pool columns. (a, b) changes each squared distance by 2 Δa Δb;
(a, ABSENT) adds column a to the diagonal; (ABSENT, ABSENT) changes log ν."""


class Sums(NamedTuple):
    """Sums over targets at unit process variance, for p derivatives and v columns of values."""

    totals: Floats  # targets, log conditional variances, and blocks that needed extra jitter
    squares: Floats  # (v, v) e e
    traces: Floats  # (p,) c[t]
    forms: Floats  # (p, v, v) f e
    information: Floats  # (p, p) the expected, if it was wanted


class Targets(NamedTuple):
    """A row for each target, block by block."""

    innovations: Floats  # (n, v) e
    traces: Floats  # (n, p) c[t]
    falls: Floats  # (n, p) f, of the first column of values


class _Room(NamedTuple):
    """Scratch space beyond the block's. The last axis is the lanes; `stride` is a vector's."""

    white: Floats  # (values, stride) the z
    slopes: Floats  # a triangle
    square: Floats  # (stride, stride) S
    smoothing: Floats  # the same by log ν, or empty
    given: Floats  # (columns + 1 + values, stride) each column times w; then w, and each u
    pushed: Floats  # S times those
    tests: Floats  # (1 + values, 2, stride) each u, and S u
    parts: Floats  # (p, 2, stride) (∂K/∂θ) w is the first plus S times the second
    products: Floats  # (p, 1 + values) c[t], and each f
    forms: Floats
    information: Floats


def block_sums(
    matern: Matern,
    pool: Floats,
    dims: int,
    values: int,
    sets: Integers,
    targets: Integers,
    derivatives: Integers,
    expected: bool = True,
    formed: int | None = None,
) -> tuple[Sums, Targets]:
    """Sum the terms of some blocks.

    Parameters
    ----------
    matern : Matern
    pool : (runs, columns)
        `dims` scaled inputs, the nugget, `values` columns of values, then any others.
    dims, values : int
    sets : (blocks, members)
        Rows of `pool`, padded with -1. Each target is conditioned on the members after it.
    targets : (blocks,)
        How many leading members of each set are targets; fewer than `members`.
    derivatives : (p, 2)
        See `ABSENT`.
    expected : bool
        Whether the information is wanted.
    formed : int, optional
        Leave f as 0 for all but so many leading columns of values.
    """
    size, p, moving = block_size(sets.shape[1]), len(derivatives), derivatives[:, 1] != ABSENT
    columns, pairs = np.unique(derivatives[moving]), derivatives.astype(np.int64)
    pairs[moving] = np.searchsorted(columns, pairs[moving])
    formed = formed or values
    stride, side, tested = size + TILE, _tiled(p), _tiled(1 + formed)
    given = _tiled(len(columns) + 1 + formed), stride
    shapes = [(_tiled(values), stride), (triangle.py_func(size) + TILE,)]  # type: ignore[attr-defined]
    shapes += [(stride, stride * bool(want)) for want in (p, (pairs[:, 0] == ABSENT).any())]
    shapes += [given, given, (tested, 2, stride), (side, 2, stride), (side, tested)]
    room = _Room(*_zeros([*shapes, (p, formed, values), (side * expected, side)]))
    each, totals = np.empty((int(targets.sum()), values + 2 * p)), np.zeros(3)
    _accumulate(
        matern,
        np.ascontiguousarray(pool),
        dims,
        np.ascontiguousarray(sets, np.int32),
        np.ascontiguousarray(targets, np.int32),
        columns.astype(np.int64),
        pairs,
        aligned(block_slots(size, pool.shape[1]), WIDTH),
        room,
        each,
        totals,
    )
    found = Targets(each[:, :values], each[:, values : values + p], each[:, values + p :])
    lower = np.tril(room.information[:p, :p].sum(axis=2)) if expected else np.empty((0, 0))
    squares, forms = found.innovations.T @ found.innovations, np.zeros((p, values, values))
    forms[:, :formed] = room.forms.sum(axis=3)
    return Sums(
        totals, squares, found.traces.sum(axis=0), forms, lower + np.tril(lower, -1).T
    ), found


def _tiled(count: int) -> int:
    return -(-count // TILE) * TILE


def _zeros(shapes: list[tuple[int, ...]]) -> list[Floats]:
    """Arrays of lanes, cut from one block of memory."""
    ends = [0, *accumulate(map(math.prod, shapes))]
    whole = aligned(ends[-1], WIDTH)
    whole.fill(0.0)
    return [whole[ends[k] : ends[k + 1]].reshape(*shape, WIDTH) for k, shape in enumerate(shapes)]


@inline
def _vector(vectors: Floats, i: int) -> Slots:
    return skip(slots(vectors), i * (vectors.strides[0] // (8 * WIDTH)))


@routine
def _products(
    a: Slots, rows: int, b: Slots, count: int, stride: int, length: int, out: Slots, step: int
) -> None:
    """Add the inner products of `rows` vectors with `count` others to rows `step` apart in `out`.

    They go by tiles of 2 × 4, so there must be room for whole tiles of vectors and of `out`.
    """
    for i in range(0, rows, 2):
        x, y = skip(a, i * stride), skip(a, (i + 1) * stride)
        for j in range(0, count, TILE):
            others, upper = skip(b, j * stride), skip(out, i * step + j)
            lower = skip(upper, step)
            u0, u1, u2, u3 = upper[0], upper[1], upper[2], upper[3]
            l0, l1, l2, l3 = lower[0], lower[1], lower[2], lower[3]
            for k in range(length):
                v0, v1 = others[k], others[stride + k]
                v2, v3 = others[2 * stride + k], others[3 * stride + k]
                u0, u1, u2, u3 = u0 + x[k] * v0, u1 + x[k] * v1, u2 + x[k] * v2, u3 + x[k] * v3
                l0, l1, l2, l3 = l0 + y[k] * v0, l1 + y[k] * v1, l2 + y[k] * v2, l3 + y[k] * v3
            upper[0], upper[1], upper[2], upper[3] = u0, u1, u2, u3
            lower[0], lower[1], lower[2], lower[3] = l0, l1, l2, l3


@routine
def _unfold(
    block: Block, curve: Curve, kind: int, series: Series, squares: Slots, out: Slots
) -> None:
    """Write the whole matrix of a derivative of γ, with 0 for coinciding points."""
    stride, found = block.stride, block.spare
    for first in range(0, block.size + 1, TILE):
        last, apart = min(first + TILE, block.size + 1), row(squares, first)
        count, at = (last * (last + 1) - first * (first + 1)) >> 1, 0
        if kind == SLOPE and bits(series.lanes) == EVERY_LANE:
            summed(series, kind, apart, count, found)
        else:
            variogram(curve, kind, apart, count, found)
        for i in range(first, last):
            for k in range(i + 1):
                entry = where(splat(0.0) < apart[at], found[at], splat(0.0))
                out[i * stride + k], out[k * stride + i], at = entry, entry, at + 1


@routine
def _push(block: Block, room: _Room, columns: Integers, t: int, idle: int) -> None:
    """From w, fill `given`, `pushed` and `tests`. No set reaches the first `idle` slots."""
    values = room.forms.shape[1]
    n, stride, w = block.size + 1, block.stride, _vector(room.given, len(columns))
    for c in range(len(columns)):
        own, x = _vector(room.given, c), column(block, columns[c])
        for i in range(n):
            own[i] = x[i] * w[i]
    for v in range(values):
        u, z = skip(w, (1 + v) * stride), _vector(room.white, v)
        for i in range(n):
            u[i] = z[i] if i < t or i == n - 1 else splat(0.0)  # later targets are not in its set
        u[t] = z[t] * 0.5
        unwhiten(block, u)
    count, pushed = len(columns) + 1 + values, slots(room.pushed)
    _clear(pushed, len(room.pushed) * stride)
    given, square = skip(slots(room.given), idle), skip(slots(room.square), idle * (stride + 1))
    _products(given, count, square, n - idle, stride, n - idle, skip(pushed, idle), stride)
    for v in range(1 + values):
        test, at = _vector(room.tests, v), (len(columns) + v) * stride
        for i in range(n):
            test[i], test[stride + i] = slots(room.given)[at + i], pushed[at + i]


@routine
def _clear(start: Slots, count: int) -> None:
    for i in range(count):
        start[i] = splat(0.0)


@routine
def _split(block: Block, room: _Room, columns: Integers, pairs: Integers, share: Lanes) -> None:
    """Fill `parts`. The jitter is `share` times the variogram from the anchor to the last slot."""
    size, stride = block.size, block.stride
    w, by_w = _vector(room.given, len(columns)), _vector(room.pushed, len(columns))
    for j in range(len(pairs)):
        a, b, first = pairs[j, 0], pairs[j, 1], _vector(room.parts, j)
        if b != ABSENT:
            x, y = column(block, columns[a]), column(block, columns[b])
            by_x, by_y = _vector(room.pushed, a), _vector(room.pushed, b)
            jitter = share * _vector(room.square, size)[size - 1] * x[size] * y[size]
            for i in range(size + 1):
                both, own = x[i] * y[i], jitter * w[i] if i < size else splat(0.0)
                first[i] = (x[i] * by_y[i] + y[i] * by_x[i] - both * by_w[i] + own) * 2.0
                first[stride + i] = both * w[i] * -2.0
        elif a != ABSENT:
            for i in range(size + 1):
                first[i] = column(block, a)[i] * w[i]
        else:
            jitter = share * _vector(room.smoothing, size)[size - 1]
            for i in range(size + 1):
                total, entries = (
                    jitter * w[i] if i < size else splat(0.0),
                    _vector(room.smoothing, i),
                )
                for k in range(size + 1):
                    total -= entries[k] * w[k]
                first[i] = total


@routine
def _inform(block: Block, room: _Room, p: int, t: int) -> None:
    """Add to the lower triangle of the expected information. It uses up `parts`."""
    n, stride, c = block.size + 1, block.stride, slots(room.parts)
    for j in range(0, p, 2):
        _clear(block.spare, 2 * stride)
        for i in range(n):
            block.spare[2 * stride + i] = c[(2 * j + 1) * stride + i]
            block.spare[3 * stride + i] = c[(2 * j + 3) * stride + i]
        pair = skip(block.spare, 2 * stride)
        _products(pair, 2, slots(room.square), n, stride, n, block.spare, stride)
        for i in range(2 * stride):
            c[j * stride + i] = c[(2 * j + i // stride) * stride + i] + block.spare[i]
    whiten(block, c, p)
    for j in range(p):
        _clear(skip(c, j * stride + t + 1), block.size - t - 1)
        c[j * stride + t] *= _ROOT_HALF  # which halves its share of the products
    side = len(room.information)
    for j in range(0, p, 2):
        _products(skip(c, j * stride), 2, c, j + 2, stride, n, _vector(room.information, j), side)
    _clear(c, 2 * side * stride)


@kernel
def _accumulate(
    matern: Matern,
    pool: Floats,
    dims: int,
    sets: Integers,
    targets: Integers,
    columns: Integers,
    pairs: Integers,
    scratch: Floats,
    room: _Room,
    each: Floats,
    totals: Floats,
) -> None:
    curve, p, done = curve_of(matern), len(pairs), 0
    formed, values = room.forms.shape[1], room.forms.shape[2]
    block = new_block(scratch, room.white.shape[1] - TILE, dims, pool.shape[1])
    size, stride, white, forms = block.size, block.stride, slots(room.white), slots(room.forms)
    squares, w = slots(room.slopes) if p else block.factor, _vector(room.given, len(columns))
    products, tested = slots(room.products), len(room.tests)

    for first in range(0, len(sets), WIDTH):
        used, most = min(WIDTH, len(sets) - first), 0
        for k in range(used):
            most = max(most, targets[first + k])
        gather(block, pool, sets, first, targets)
        jitter, raised, series = factorise(block, curve, 0.0, squares, False)
        for i in range(values * stride):
            white[i] = column(block, dims + 1)[i]
        whiten(block, white, values)
        if p:
            _unfold(block, curve, SLOPE, series, squares, slots(room.square))
        if room.smoothing.size:
            _unfold(block, curve, SMOOTHNESS, series, squares, slots(room.smoothing))
        for c in range(len(columns)):  # about a point of the block, so that products stay small
            x = column(block, columns[c])
            centre = x[size - 1]
            for i in range(size + 1):
                x[i] -= centre

        for position in range(most):
            t = size - 1 - position
            if p:
                _clear(w, stride)
                for k in range(used):
                    scalars(w)[t * WIDTH + k] = position < targets[first + k]
                unwhiten(block, w)
                _push(block, room, columns, t, size + 1 - sets.shape[1])
                _split(block, room, columns, pairs, jitter / (block.slack[size - 1] + 1e-30))
                _clear(products, len(room.products) * tested)
                parts, tests = slots(room.parts), slots(room.tests)
                _products(
                    parts, p, tests, 1 + formed, 2 * stride, stride + size + 1, products, tested
                )
                for j in range(p):
                    for v in range(formed):
                        fall, own = products[j * tested + 1 + v], (j * formed + v) * values
                        for u in range(values):
                            forms[own + u] += fall * white[u * stride + t]
                if len(room.information):
                    _inform(block, room, p, t)
            at = done + position
            for k in range(used):
                if position < targets[first + k]:
                    totals[0] += 1
                    totals[1] -= 2 * math.log(lane(row(block.factor, t)[t], k))
                    totals[2] += lane(raised, k) > 1
                    for v in range(values):
                        each[at, v] = scalars(white)[(v * stride + t) * WIDTH + k]
                    for j in range(p):
                        each[at, values + j] = scalars(products)[j * tested * WIDTH + k]
                        each[at, values + p + j] = scalars(products)[(j * tested + 1) * WIDTH + k]
                at += targets[first + k]
        for k in range(used):
            done += targets[first + k]
