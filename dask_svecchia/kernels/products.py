"""Products of one matrix with many points: a network's layers, and a solve with a dense factor.

Each point has its own lane, so its answer does not depend on the others, as it would with BLAS.
A block is two slots of points, and entry i of its vectors is in slots 2i and 2i + 1.
"""

from typing import TypeAlias

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.kernels.cholesky import TILE, Column
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    WIDTH,
    Slots,
    aligned,
    scalars,
    skip,
    slots,
    splat,
    sqrt,
)
from dask_svecchia.kernels.matern import VALUE, Matern, curve_of, variogram

SOFTNESS = 4.0
"""A unit gives a (1 + a / √(a² + SOFTNESS)) / 2: a smooth ramp that needs no exponential."""

_BLOCK = 2 * WIDTH
_TOGETHER = 4  # blocks that use some rows of a factor while those are in the cache

Tile: TypeAlias = tuple[Column, Column]


@inline
def _tile(matrix: Floats, j: int, block: Slots, count: int) -> Tile:
    """Rows j to j + 3 of `matrix` times a block, over the first `count` columns."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
    j = max(j, 0)  # which spares the checks for a negative index
    for k in range(count):
        a, b = block[2 * k], block[2 * k + 1]
        m0, m1, m2, m3 = matrix[j, k], matrix[j + 1, k], matrix[j + 2, k], matrix[j + 3, k]
        a0, a1, a2, a3 = a0 + a * m0, a1 + a * m1, a2 + a * m2, a3 + a * m3
        b0, b1, b2, b3 = b0 + b * m0, b1 + b * m1, b2 + b * m2, b3 + b * m3
    return (a0, a1, a2, a3), (b0, b1, b2, b3)


@inline
def _load(points: Floats, first: int, block: Slots) -> None:
    """Spare lanes repeat the last point."""
    for k in range(_BLOCK):
        for c in range(points.shape[1]):
            scalars(block)[c * _BLOCK + k] = points[min(first + k, len(points) - 1), c]


@inline
def _store(pair: Slots, first: int, out: Floats) -> None:
    for k in range(min(_BLOCK, len(out) - first)):
        out[first + k] = scalars(pair)[k]


def network(first: Floats, hidden: Floats, last: Floats, points: Floats) -> Floats:
    """A network's output at `points`, whose last column is 1.

    The layers are (width, columns), (depth, width, width) and (width,), for a width that is a
    multiple of `TILE`. The last unit of each is held at 1.
    """
    out, scratch = np.empty(len(points)), aligned(2, max(first.shape), _BLOCK)
    _network(first, hidden, last, np.ascontiguousarray(points), scratch, out)
    return out


@routine
def _layer(matrix: Floats, below: Slots, above: Slots) -> None:
    for j in range(0, len(matrix), TILE):
        a, b = _tile(matrix, j, below, matrix.shape[1])
        for i in range(TILE):
            above[2 * (j + i)], above[2 * (j + i) + 1] = a[i], b[i]
    for i in range(2 * len(matrix) - 2):
        above[i] = above[i] * (0.5 + 0.5 * above[i] / sqrt(above[i] * above[i] + SOFTNESS))
    above[2 * len(matrix) - 2] = above[2 * len(matrix) - 1] = splat(1.0)


@kernel
def _network(
    first: Floats, hidden: Floats, last: Floats, points: Floats, scratch: Floats, out: Floats
) -> None:
    below, above = slots(scratch), skip(slots(scratch), 2 * scratch.shape[1])
    for start in range(0, len(points), _BLOCK):
        _load(points, start, below)
        for depth in range(len(hidden) + 1):
            _layer(hidden[depth - 1] if depth else first, below, above)
            below, above = above, below
        a = b = splat(0.0)
        for k in range(len(last)):
            a, b = a + below[2 * k] * last[k], b + below[2 * k + 1] * last[k]
        above[0], above[1] = a, b
        _store(above, start, out)


def squared_distances(a: Floats, b: Floats) -> Floats:
    """Between each row of `a` and each of `b`."""
    out = np.zeros((len(a), len(b)))
    _add_squares(np.ascontiguousarray(a), np.ascontiguousarray(b.T), out)
    return out


@kernel
def _add_squares(points: Floats, columns: Floats, out: Floats) -> None:
    for i in range(len(points)):
        for c in range(len(columns)):
            x, others, total = points[i, c], columns[c], out[i]
            for j in range(len(total)):
                total[j] += (x - others[j]) * (x - others[j])


def dense_conditionals(
    matern: Matern,
    runs: Floats,
    anchor_nugget: float,
    reach: Floats,
    dual: Floats,
    factor: Floats,
    queries: Floats,
) -> tuple[Floats, Floats]:
    """The (outputs, n) means and the variances, given every run. The anchor is as in `block`.

    Parameters
    ----------
    runs : (size + 1, dims)
        The anchor is last, and `size` is a multiple of `TILE`.
    reach : (size,)
        The variogram g from the anchor to the others.
    dual : (outputs, size + 1)
        The weights of a query's row of S, and then that of its correlation with the anchor.
    factor : (size, size)
        Of S. If it is empty, the variances are not computed.
    """
    means, variances = np.zeros((len(dual), len(queries))), np.zeros(len(queries))
    scratch = aligned(_TOGETHER * (len(runs) + 1) + queries.shape[1], _BLOCK)
    queries = np.ascontiguousarray(queries)
    _dense(matern, runs, anchor_nugget, reach, dual, factor, queries, scratch, means, variances)
    return means, variances


@routine
def _substitute(factor: Floats, j: int, block: Slots, left: Slots) -> None:
    """Solve for entries j to j + 3 of a block, and take their squares from what is `left`."""
    sums = _tile(factor, j, block, j)
    for half in range(2):
        for i in range(j, j + TILE):
            value = block[2 * i + half] - sums[half][i - j]
            for k in range(j, i):
                value -= block[2 * k + half] * factor[i, k]
            value = block[2 * i + half] = value / factor[i, i]
            left[half] -= value * value


@kernel
def _dense(
    matern: Matern,
    runs: Floats,
    nugget: float,
    reach: Floats,
    dual: Floats,
    factor: Floats,
    queries: Floats,
    scratch: Floats,
    means: Floats,
    variances: Floats,
) -> None:
    size, curve, stride = len(reach), curve_of(matern), 2 * len(runs) + 2
    point = skip(slots(scratch), _TOGETHER * stride)
    for first in range(0, len(queries), _TOGETHER * _BLOCK):
        count = min(_TOGETHER, (len(queries) - first + _BLOCK - 1) // _BLOCK)
        for which in range(count):
            block = skip(slots(scratch), which * stride)
            _load(queries, first + which * _BLOCK, point)
            for i in range(size + 1):
                a = b = splat(0.0)
                for c in range(runs.shape[1]):
                    p, q = point[2 * c] - runs[i, c], point[2 * c + 1] - runs[i, c]
                    a, b = a + p * p, b + q * q
                block[2 * i], block[2 * i + 1] = a, b
            variogram(curve, VALUE, block, 2 * size + 2, block)
            for half in range(2):
                g = block[2 * size + half]
                a, b = (nugget + g) / (1.0 + nugget), (1.0 - g) / (1.0 + nugget)
                for i in range(size):
                    block[2 * i + half] = a + b * reach[i] - block[2 * i + half]
                block[2 * size + half], block[2 * size + 2 + half] = a + b * g, b
            for k in range(len(dual)):
                a = b = splat(0.0)
                for i in range(size):
                    a, b = a + block[2 * i] * dual[k, i], b + block[2 * i + 1] * dual[k, i]
                point[0] = a + block[2 * size + 2] * dual[k, size]
                point[1] = b + block[2 * size + 3] * dual[k, size]
                _store(point, first + which * _BLOCK, means[k])
        for j in range(0, len(factor), TILE):
            for which in range(count):
                block = skip(slots(scratch), which * stride)
                _substitute(factor, j, block, skip(block, 2 * size))
        for which in range(count):
            _store(
                skip(slots(scratch), which * stride + 2 * size), first + which * _BLOCK, variances
            )
