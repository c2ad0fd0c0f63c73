"""Sums over blocks from which the likelihood, its gradient and its information follow.

For a block with factor L and a target at slot t, let w = L⁻ᵀ e_t and c_j = L⁻¹ (∂K/∂θ_j) w. A
column of values v whitens to z = L⁻¹v, and the target's standardised innovation is e = z[t]. The
target then adds e (c_j·z) − ½ c_j[t] (e² + 1) to the gradient, and c_j·c_k − ½ c_j[t] c_k[t] to
the information. Terms in v are kept as quadratic forms, since the trend is not yet known.
"""

import math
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
from dask_svecchia.kernels.cholesky import TILE, dot, row
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Lanes,
    Slots,
    aligned,
    lane,
    scalars,
    skip,
    slots,
    splat,
)
from dask_svecchia.kernels.matern import SLOPE, SMOOTHNESS, Matern, curve_of, variogram

_ROOT_HALF = math.sqrt(0.5)

ABSENT = -1
"""A derivative is a pair of pool columns. (a, b) changes each squared distance by 2 Δa Δb;
(a, ABSENT) adds column a to the diagonal; (ABSENT, ABSENT) changes log ν."""


class Sums(NamedTuple):
    """Sums over targets at unit process variance, for p derivatives and v columns of values."""

    totals: Floats  # targets, log conditional variances, and blocks that needed extra jitter
    squares: Floats  # (v, v) e e
    traces: Floats  # (p,) c[t]
    forms: Floats  # (p, v, v) e (c·z) − ½ c[t] e e
    information: Floats  # (p, p)


def block_sums(
    matern: Matern,
    pool: Floats,
    dims: int,
    values: int,
    sets: Integers,
    targets: Integers,
    derivatives: Integers,
) -> Sums:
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
    """
    size, p = block_size(sets.shape[1]), len(derivatives)
    side = -(-p // TILE) * TILE
    shapes = (3,), (values, values), (p,), (p, values, values), (side, side)
    sums = Sums(*(aligned(*shape, WIDTH).reshape(-1, WIDTH) for shape in shapes))
    for array in sums:
        array[:] = 0.0
    own = (size + TILE) * (1 + values + p + 2 * TILE)
    _accumulate(
        matern,
        np.ascontiguousarray(pool),
        dims,
        values,
        np.ascontiguousarray(sets, np.int32),
        np.ascontiguousarray(targets, np.int32),
        np.ascontiguousarray(derivatives, np.int64),
        size,
        aligned(block_slots(size, pool.shape[1], 2) + own, WIDTH),
        sums,
    )
    total = Sums(*(a.sum(axis=1).reshape(shape) for a, shape in zip(sums, shapes, strict=True)))
    lower = np.tril(total.information[:p, :p])
    return total._replace(information=lower + np.tril(lower, -1).T)


@inline
def _multiply(
    block: Block, matrix: Slots, x: Slots, y: Slots, w: Slots, out: Slots, gaps: bool
) -> None:
    """Write A w, where A is a symmetric `matrix` with no diagonal, times Δx Δy if `gaps`.

    Rows go in pairs, so that each column's loads and its one store serve two entries.
    """
    out[0] = splat(0.0)
    for i in range(1, block.size, 2):
        upper, lower = row(matrix, i), row(matrix, i + 1)
        x0, x1, y0, y1, w0, w1 = x[i], x[i + 1], y[i], y[i + 1], w[i], w[i + 1]
        between = lower[i] * ((x1 - x0) * (y1 - y0)) if gaps else lower[i]
        total0, total1 = between * w1, between * w0
        for k in range(i):
            a0, a1 = upper[k], lower[k]
            if gaps:
                a0, a1 = a0 * ((x0 - x[k]) * (y0 - y[k])), a1 * ((x1 - x[k]) * (y1 - y[k]))
            total0, total1 = total0 + a0 * w[k], total1 + a1 * w[k]
            out[k] = out[k] + a0 * w0 + a1 * w1
        out[i], out[i + 1] = total0, total1


@routine
def _apply(block: Block, a: int, b: int, matrix: Slots, share: Lanes, w: Slots, out: Slots) -> None:
    """Write (∂K/∂θ) w. The jitter is `share` times the variogram from anchor to last slot."""
    size, x, y = block.size, column(block, max(a, 0)), column(block, max(b, 0))
    if a != ABSENT and b == ABSENT:
        for i in range(size + 1):
            out[i] = x[i] * w[i]
        return
    jitter, sign = share * row(matrix, size)[size - 1], -1.0
    if a == ABSENT:
        _multiply(block, matrix, x, y, w, out, False)
    else:
        _multiply(block, matrix, x, y, w, out, True)
        jitter, sign = jitter * (x[size] - x[size - 1]) * (y[size] - y[size - 1]), -2.0
    for i in range(size):
        out[i] = (out[i] - jitter * w[i]) * sign
    out[size] *= sign


@inline
def _inner(block: Block, a: Slots, b: Slots) -> Lanes:
    return dot(a, b, block.size) + a[block.size] * b[block.size]


@routine
def _add_products(vectors: Slots, stride: int, length: int, count: int, out: Slots) -> None:
    """Add the inner products of `count` vectors to at least the lower triangle of `out`.

    They go by tiles of 2 × 4, so `out` has room for a whole number of `TILE` rows and columns.
    """
    side = (count + TILE - 1) // TILE * TILE
    for i in range(0, count, 2):
        a, b = skip(vectors, i * stride), skip(vectors, (i + 1) * stride)
        for j in range(0, i + 1, TILE):
            others, upper, lower = (
                skip(vectors, j * stride),
                skip(out, i * side + j),
                skip(out, (i + 1) * side + j),
            )
            u0, u1, u2, u3 = upper[0], upper[1], upper[2], upper[3]
            l0, l1, l2, l3 = lower[0], lower[1], lower[2], lower[3]
            for k in range(length):
                v0, v1 = others[k], others[stride + k]
                v2, v3 = others[2 * stride + k], others[3 * stride + k]
                u0, u1, u2, u3 = u0 + a[k] * v0, u1 + a[k] * v1, u2 + a[k] * v2, u3 + a[k] * v3
                l0, l1, l2, l3 = l0 + b[k] * v0, l1 + b[k] * v1, l2 + b[k] * v2, l3 + b[k] * v3
            upper[0], upper[1], upper[2], upper[3] = u0, u1, u2, u3
            lower[0], lower[1], lower[2], lower[3] = l0, l1, l2, l3


@kernel
def _accumulate(
    matern: Matern,
    pool: Floats,
    dims: int,
    values: int,
    sets: Integers,
    targets: Integers,
    derivatives: Integers,
    size: int,
    scratch: Floats,
    sums: Sums,
) -> None:
    curve, p = curve_of(matern), len(derivatives)
    block = new_block(scratch, size, dims, pool.shape[1])
    stride, w = block.stride, block.rest
    white = skip(w, stride)
    solved = skip(white, (values + TILE) * stride)
    slopes = skip(solved, (p + TILE) * stride)
    smoothing = skip(slopes, triangle(size) + TILE)
    squares, traces = slots(sums.squares), slots(sums.traces)
    forms, information = slots(sums.forms), slots(sums.information)
    by_smoothness = False
    for j in range(p):
        by_smoothness |= derivatives[j, 0] == ABSENT

    for first in range(0, len(sets), WIDTH):
        used, most = min(WIDTH, len(sets) - first), 0
        for k in range(used):
            most = max(most, targets[first + k])
        gather(block, pool, sets, first, targets)
        jitter, raised = factorise(block, curve, 0.0, slopes if p else block.factor)
        share = jitter / (block.slack[size - 1] + 1e-30)
        for i in range(values * stride):
            white[i] = column(block, dims + 1)[i]
        whiten(block, white, values)
        if by_smoothness:
            variogram(curve, SMOOTHNESS, slopes, triangle(size), smoothing)
        if p:
            variogram(curve, SLOPE, slopes, triangle(size), slopes)

        for position in range(most):
            t = size - 1 - position
            for i in range(size + 1):
                w[i] = splat(0.0)
            for k in range(used):
                if position < targets[first + k]:
                    scalars(w)[t * WIDTH + k] = 1.0
                    sums.totals[0, k] += 1
                    sums.totals[1, k] -= 2 * math.log(lane(row(block.factor, t)[t], k))
                    sums.totals[2, k] += lane(raised, k) > 1
            for u in range(values):
                for v in range(values):
                    squares[u * values + v] += w[t] * white[u * stride + t] * white[v * stride + t]
            if not p:
                continue

            unwhiten(block, w)
            for j in range(p):
                a, b = derivatives[j, 0], derivatives[j, 1]
                matrix = smoothing if a == ABSENT else slopes
                _apply(block, a, b, matrix, share, w, skip(solved, j * stride))
            whiten(block, solved, p)
            for j in range(p):
                c = skip(solved, j * stride)
                for i in range(t + 1, size):  # later targets are not in this one's set
                    c[i] = splat(0.0)
                half = c[t] * 0.5
                traces[j] += c[t]
                for v in range(values):
                    z = skip(white, v * stride)
                    term = _inner(block, c, z) - half * z[t]
                    for u in range(values):
                        forms[(j * values + v) * values + u] += term * white[u * stride + t]
                c[t] *= _ROOT_HALF  # which halves its share of the products that follow
            _add_products(solved, stride, size + 1, p, information)
