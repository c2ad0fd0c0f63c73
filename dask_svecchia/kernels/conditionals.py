"""The law of new points given a conditioning set, at unit process variance."""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.block import (
    Block,
    anchor_nugget,
    block_size,
    block_slots,
    column,
    count_members,
    detach,
    distances,
    factorise,
    gather,
    new_block,
    reduce_row,
    slot_of,
    unwhiten,
)
from dask_svecchia.kernels.cholesky import TILE, dot, solve, solve_transposed
from dask_svecchia.kernels.compiler import kernel, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Lanes,
    Slots,
    aligned,
    greatest,
    lane,
    scalars,
    skip,
    sqrt,
)
from dask_svecchia.kernels.matern import VALUE, Curve, Matern, curve_of, variogram

MOMENTS, MEANS, WEIGHTS, DUAL = range(4)
"""What to compute. MEANS skips the solve for each query, so it pays when sets are shared.
WEIGHTS adds K⁻¹k to the moments and DUAL adds K⁻¹y; both need one query to a set."""

BAND_ENDS = (4, 16, 48)
"""Neighbours are banded by rank: the nearest 4, up to 16, up to 48, and the rest."""

BANDS = len(BAND_ENDS) + 1
_BATCH = 3 * TILE - 1  # queries solved together, beside the residuals


class Conditionals(NamedTuple):
    """One row for each query."""

    mean: Floats
    variance: Floats  # without the query's own nugget
    roughness: Floats  # (n, BANDS) mean square of the neighbours' whitened residuals, or NaN
    raised: Floats  # the jitter, where more than the least was needed; otherwise 0
    weights: Floats  # (n, m), or empty


def conditionals(
    matern: Matern,
    pool: Floats,
    sets: Integers,
    queries: Floats,
    *,
    starts: Integers | None = None,
    want: int = MOMENTS,
    diagonal: tuple[float, float] = (1.0, 0.0),
    stretch: float = 1.0,
) -> Conditionals:
    """Condition each query on a set of runs.

    Parameters
    ----------
    matern : Matern
    pool : (runs, at least dims + 2)
        Scaled inputs, nugget and residual from the trend.
    sets : (sets, m)
        Rows of `pool`, nearest first, padded with -1.
    queries : (n, dims)
    starts : (sets + 1,), optional
        Set i serves the queries from `starts[i]` to `starts[i + 1]`. By default each serves one.
        Means then go by K⁻¹y, so that they round alike with and without their variances.
    want : MOMENTS, MEANS, WEIGHTS or DUAL
    diagonal : (float, float)
        A factor on the nuggets, and a jitter to add beyond what rounding needs.
    stretch : float
        A factor on all distances.
    """
    (n, dims), size = queries.shape, block_size(sets.shape[1])
    out = Conditionals(
        np.zeros(n),
        np.zeros(n),
        np.zeros((n, BANDS)),
        np.zeros(n),
        np.zeros((n if want >= WEIGHTS else 0, sets.shape[1])),
    )
    own = dims + (_BATCH + 2) * (size + TILE + 2)
    _condition(
        matern,
        np.ascontiguousarray(pool),
        np.ascontiguousarray(sets, np.int32),
        np.arange(n + 1) if starts is None else np.ascontiguousarray(starts, np.int64),
        np.ascontiguousarray(queries),
        want,
        want == MEANS or starts is not None,
        *diagonal,
        stretch,
        size,
        aligned(block_slots(size, dims + 2) + own, WIDTH),
        out,
    )
    return out


def roughnesses(matern: Matern, pool: Floats, sets: Integers, dims: int) -> Floats:
    """The (outputs, sets, BANDS) `roughness`, from a pool that has a residual for each output."""
    size, out = block_size(sets.shape[1]), np.zeros((pool.shape[1] - dims - 1, len(sets), BANDS))
    scratch = aligned(block_slots(size, pool.shape[1] + TILE), WIDTH)
    _roughen(matern, pool, np.ascontiguousarray(sets, np.int32), dims, size, scratch, out)
    return out


@routine
def _covariances(block: Block, curve: Curve, point: Slots, out: Slots) -> Lanes:
    """Write a query's covariances with the anchor detached, and return its variance given it."""
    distances(block, point, 1, block.size + 1, out)
    variogram(curve, VALUE, out, block.size + 1, out)
    g = out[block.size]
    out[block.size] = (1.0 - g) / sqrt(1.0 + anchor_nugget(block))
    return reduce_row(block, g, out, block.size)


@routine
def _band(block: Block, white: Slots, k: int, members: int, band: int) -> float:
    start = BAND_ENDS[band - 1] if band else 0
    stop = min(BAND_ENDS[band], members - 1) if band < BANDS - 1 else members - 1
    total = 0.0
    for position in range(start, stop):
        total += scalars(white)[(block.size - 1 - position) * WIDTH + k] ** 2
    return total / (stop - start) if stop > start else np.nan


@kernel
def _roughen(
    matern: Matern, pool: Floats, sets: Integers, dims: int, size: int, scratch: Floats, out: Floats
) -> None:
    curve, block = curve_of(matern), new_block(scratch, size, dims, pool.shape[1])
    for first in range(0, len(sets), WIDTH):
        used = min(WIDTH, len(sets) - first)
        gather(block, pool, sets, first, sets[0, :0])
        factorise(block, curve, 0.0, block.factor, used == 1)
        for done in range(0, len(out), TILE):
            count = min(TILE, len(out) - done)
            for t in range(count):
                detach(
                    block, column(block, dims + 1 + done + t), skip(block.rest, t * block.stride)
                )
            solve(block.factor, size, block.rest, block.stride, count)
            for k in range(used):
                members = count_members(sets, first + k)
                for t in range(count):
                    white = skip(block.rest, t * block.stride)
                    for band in range(BANDS):
                        out[done + t, first + k, band] = _band(block, white, k, members, band)


@kernel
def _condition(
    matern: Matern,
    pool: Floats,
    sets: Integers,
    starts: Integers,
    queries: Floats,
    want: int,
    dually: bool,
    share: float,
    added: float,
    stretch: float,
    size: int,
    scratch: Floats,
    out: Conditionals,
) -> None:
    dims, curve = queries.shape[1], curve_of(matern)
    block = new_block(scratch, size, dims, dims + 2)
    point, priors = block.rest, skip(block.rest, dims)
    means, dual = skip(priors, _BATCH), skip(priors, 2 * _BATCH)
    white = skip(dual, block.stride)
    rows, stride = skip(white, block.stride), block.stride
    for first in range(0, len(sets), WIDTH):
        used, most = min(WIDTH, len(sets) - first), 0
        for k in range(used):
            most = max(most, starts[first + k + 1] - starts[first + k])
        gather(block, pool, sets, first, sets[0, :0])  # no member is a target
        for c in range(dims + 1):
            for i in range(size + 1):
                column(block, c)[i] *= stretch if c < dims else share
        jitter, raised, _ = factorise(block, curve, added, block.factor, used == 1)
        if dually:  # first, since a solve spoils the rest of its tile
            detach(block, column(block, dims + 1), dual)
            solve(block.factor, size, dual, stride, 1)
            solve_transposed(block.factor, size, dual)

        for done in range(0, most, _BATCH):
            count = min(_BATCH, most - done)
            for t in range(count):
                for k in range(used):
                    query = min(starts[first + k] + done + t, len(queries) - 1)
                    for c in range(dims):
                        scalars(point)[c * WIDTH + k] = queries[query, c] * stretch
                z = skip(rows, t * stride)
                priors[t] = _covariances(block, curve, point, z)
                means[t] = dot(z, dual, size) + z[size] * dual[size]
            if want != MEANS:
                detach(block, column(block, dims + 1), white)
                solve(block.factor, size, white, stride, 1 + count)

            for t in range(count):
                z = skip(rows, t * stride)
                mean = means[t] if dually else dot(z, white, size) + z[size] * white[size]
                variance = (
                    jitter if want == MEANS else greatest(priors[t] - dot(z, z, size), jitter)
                )
                for k in range(used):
                    query = starts[first + k] + done + t
                    if query < starts[first + k + 1]:
                        out.mean[query] = lane(mean, k)
                        out.raised[query] = lane(jitter, k) if lane(raised, k) > 1 else 0.0
                        if want != MEANS:
                            out.variance[query] = lane(variance, k)
                            members = count_members(sets, first + k)
                            for band in range(BANDS):
                                out.roughness[query, band] = _band(block, white, k, members, band)

        if want >= WEIGHTS:
            solved = rows if want == WEIGHTS else white
            unwhiten(block, solved)
            for k in range(used):
                members = count_members(sets, first + k)
                for position in range(members):
                    slot = slot_of(block, position, members - 1)
                    out.weights[first + k, position] = scalars(solved)[slot * WIDTH + k]
