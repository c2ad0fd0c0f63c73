"""Cholesky factors and triangular solves, for one matrix in each lane.

A matrix is a packed lower triangle whose size is a multiple of `TILE`. The factor replaces it,
with the reciprocals of its diagonal on the diagonal. Work goes by tiles that stay in registers.
"""

from typing import TypeAlias

from dask_svecchia.kernels.compiler import inline, routine
from dask_svecchia.kernels.lanes import REGISTERS, Lanes, Slots, least, skip, splat, sqrt, where

TILE = 4

Column: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]
Rows: TypeAlias = tuple[Slots, Slots, Slots, Slots]


@inline
def row(matrix: Slots, i: int) -> Slots:
    """Row `i` of a packed lower triangle."""
    return skip(matrix, (i * (i + 1)) >> 1)


@inline
def rows_at(matrix: Slots, i: int) -> Rows:
    """Its rows `i` to `i + 3`."""
    return row(matrix, i), row(matrix, i + 1), row(matrix, i + 2), row(matrix, i + 3)


@inline
def rows_of(vectors: Slots, stride: int) -> Rows:
    """Four vectors that start `stride` apart."""
    return vectors, skip(vectors, stride), skip(vectors, 2 * stride), skip(vectors, 3 * stride)


@inline
def _column(rows: Rows, k: int) -> Column:
    return rows[0][k], rows[1][k], rows[2][k], rows[3][k]


@inline
def _minus(c: Column, x: Column, y: Lanes) -> Column:
    return c[0] - x[0] * y, c[1] - x[1] * y, c[2] - x[2] * y, c[3] - x[3] * y


@inline
def _put(rows: Rows, k: int, c: Column, scale: Lanes) -> Column:
    c = c[0] * scale, c[1] * scale, c[2] * scale, c[3] * scale
    rows[0][k], rows[1][k], rows[2][k], rows[3][k] = c
    return c


@inline
def _tile(rows: Rows, pivots: Rows, j: int) -> tuple[Column, Column, Column, Column]:
    """Columns j to j + 3 of `rows`, less their products with `pivots` over earlier columns."""
    c0, c1 = _column(rows, j), _column(rows, j + 1)
    c2, c3 = _column(rows, j + 2), _column(rows, j + 3)
    for k in range(j):
        x = _column(rows, k)
        c0, c1 = _minus(c0, x, pivots[0][k]), _minus(c1, x, pivots[1][k])
        if REGISTERS >= 32:
            c2, c3 = _minus(c2, x, pivots[2][k]), _minus(c3, x, pivots[3][k])
    if REGISTERS < 32:  # sixteen sums would spill, so make two passes of eight
        for k in range(j):
            x = _column(rows, k)
            c2, c3 = _minus(c2, x, pivots[2][k]), _minus(c3, x, pivots[3][k])
    return c0, c1, c2, c3


@routine
def eliminate(factor: Slots, start: int, stop: int, rows: Rows) -> None:
    """Take the solve of four rows with `factor` from column `start` on to `stop`."""
    for j in range(start, stop, TILE):
        p = rows_at(factor, j)
        c0, c1, c2, c3 = _tile(rows, p, j)
        c0 = _put(rows, j, c0, p[0][j])
        c1 = _put(rows, j + 1, _minus(c1, c0, p[1][j]), p[1][j + 1])
        c2 = _minus(_minus(c2, c0, p[2][j]), c1, p[2][j + 1])
        c2 = _put(rows, j + 2, c2, p[2][j + 2])
        c3 = _minus(_minus(_minus(c3, c0, p[3][j]), c1, p[3][j + 1]), c2, p[3][j + 2])
        _put(rows, j + 3, c3, p[3][j + 3])


@routine
def close(factor: Slots, i: int, smallest: Lanes) -> Lanes:
    """Finish rows `i` to `i + 3`, which are solved up to column `i`.

    Return the least of their pivots and `smallest`. A lane where it is not positive is void.
    """
    rows = rows_at(factor, i)
    c0, c1, c2, c3 = _tile(rows, rows, i)
    rows[0][i], rows[1][i], rows[2][i], rows[3][i] = c0
    rows[1][i + 1], rows[2][i + 1], rows[3][i + 1] = c1[1], c1[2], c1[3]
    rows[2][i + 2], rows[3][i + 2], rows[3][i + 3] = c2[2], c2[3], c3[3]
    for j in range(i, i + TILE):
        pivot = row(factor, j)[j]
        smallest = least(pivot, smallest)
        scale = where(splat(0.0) < smallest, 1.0 / sqrt(pivot), splat(0.0))
        row(factor, j)[j] = scale
        for k in range(j + 1, i + TILE):
            below = row(factor, k)
            below[j] *= scale
            for m in range(j + 1, k + 1):
                below[m] -= below[j] * row(factor, m)[j]
    return smallest


@routine
def solve(factor: Slots, size: int, vectors: Slots, stride: int, count: int) -> None:
    """Replace `count` vectors v by L⁻¹v. There must be room for a multiple of `TILE` of them."""
    for i in range(0, count, TILE):
        eliminate(factor, 0, size, rows_of(skip(vectors, i * stride), stride))


@routine
def solve_transposed(factor: Slots, size: int, v: Slots) -> None:
    """Replace v by L⁻ᵀv."""
    for i in range(size - 1, -1, -1):
        entries = row(factor, i)
        solved = v[i] = v[i] * entries[i]
        for k in range(i):
            v[k] -= solved * entries[k]


@inline
def dot(a: Slots, b: Slots, size: int) -> Lanes:
    """The inner product of two vectors whose size is a multiple of `TILE`."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for k in range(0, size, TILE):
        s0, s1 = s0 + a[k] * b[k], s1 + a[k + 1] * b[k + 1]
        s2, s3 = s2 + a[k + 2] * b[k + 2], s3 + a[k + 3] * b[k + 3]
    return (s0 + s1) + (s2 + s3)
