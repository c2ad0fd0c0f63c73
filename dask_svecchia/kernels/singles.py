"""Products of small matrices in single precision.

BLAS takes a lock for each call, so two threads that train networks with it are slower than one.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dask_svecchia.arrays import Singles
from dask_svecchia.kernels.compiler import FEATURES, inline, routine
from dask_svecchia.kernels.lanes import aligned

Address: TypeAlias = int

_NARROWEST, _WIDTH = 8, 16 if "avx512f" in FEATURES else 8  # numbers in a vector
_ROWS, _SIZE = 4, 4  # rows in a tile, and bytes in a number
_DEPTH = 128  # so many rows of the second matrix stay in the cache
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def singles(values: Any) -> Singles:
    """A copy that starts on a cache line."""
    copy = aligned(values.size // 2 + 1).view(np.float32)[: values.size].reshape(values.shape)
    copy[:] = values
    return copy


def _tiler(vectors: int, width: int) -> Any:
    """An instruction that fills `_ROWS` rows of a product, so many vectors wide, in registers.

    It takes the addresses of those rows of the first matrix and the bytes between their entries;
    that of the second and the bytes between its rows; their number; where the results go; and
    whether they add to what is there.
    """
    kind = ir.VectorType(ir.FloatType(), width)

    def emit(_: Any, builder: Any, __: Any, values: Any) -> None:
        rows, across, other, down, count, outs, adds = values
        prototype = ir.FunctionType(kind, [kind] * 3)
        fused = cgutils.get_or_insert_function(
            builder.module, prototype, f"llvm.fmuladd.v{width}f32"
        )

        def at(address: Any, offset: Any, of: ir.Type = kind) -> Any:
            return builder.inttoptr(builder.add(address, offset), of.as_pointer())

        steps = [_I64(v * width * _SIZE) for v in range(vectors)]
        places = [at(out, step) for out in cgutils.unpack_tuple(builder, outs) for step in steps]
        totals = [cgutils.alloca_once_value(builder, kind(None)) for _ in places]
        sums = [totals[i : i + vectors] for i in range(0, len(totals), vectors)]
        with builder.if_then(adds):
            for total, place in zip(totals, places, strict=True):
                builder.store(builder.load(place, align=_SIZE), total)
        with cgutils.for_range(builder, count) as loop:
            start = builder.add(other, builder.mul(loop.index, down))
            loaded = [builder.load(at(start, step), align=_SIZE) for step in steps]
            for row, own in zip(cgutils.unpack_tuple(builder, rows), sums, strict=True):
                entry = builder.load(at(row, builder.mul(loop.index, across), ir.FloatType()))
                first = builder.insert_element(kind(ir.Undefined), entry, _I32(0))
                every = builder.shuffle_vector(first, first, ir.VectorType(_I32, width)(None))
                for total, vector in zip(own, loaded, strict=True):
                    builder.store(builder.call(fused, [every, vector, builder.load(total)]), total)
        for total, place in zip(totals, places, strict=True):
            builder.store(builder.load(total), place, align=_SIZE)

    four, whole = types.UniTuple(types.int64, _ROWS), types.int64
    typed = types.none(four, whole, whole, whole, whole, four, types.boolean), emit
    return intrinsic(lambda _, rows, across, other, down, count, outs, adds: typed)


_least = _tiler(1, _NARROWEST)
_narrow, _middling, _wide = (_tiler(vectors, _WIDTH) for vectors in (1, 2, 3))


def _cast(_: Any, address: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], ir.FloatType().as_pointer())

    return types.CPointer(types.float32)(address), emit


_pointer: Any = intrinsic(_cast)


class Matrix(NamedTuple):
    """Rows that follow each other in memory which the caller keeps alive."""

    entries: Any  # a pointer
    address: Address
    rows: int
    columns: int


@inline
def matrix_at(address: Address, rows: int, columns: int) -> Matrix:
    return Matrix(_pointer(address), address, rows, columns)


@inline
def _four(start: Address, step: int, i: int, count: int) -> tuple[Address, ...]:
    """Where rows `i` to `i + 3` are. Spare ones repeat the last."""
    a, b, c = min(i + 1, count - 1), min(i + 2, count - 1), min(i + 3, count - 1)
    return start + i * step, start + a * step, start + b * step, start + c * step


@routine
def multiply(a: Matrix, turned: bool, b: Matrix, out: Matrix) -> None:
    """Write a b, or if `a` is to be `turned`, aᵀ b."""
    rows, columns, done = out.rows, out.columns, 0
    down, across = (1, a.columns) if turned else (a.columns, 1)
    for j in range(columns if columns < _NARROWEST else 0):
        for i in range(rows):
            out.entries[i * columns + j] = 0.0
        for k in range(b.rows):
            factor = b.entries[k * columns + j]
            for i in range(rows):
                out.entries[i * columns + j] += a.entries[i * down + k * across] * factor
    width = _WIDTH if columns >= _WIDTH else _NARROWEST
    depth = b.rows if columns % width else _DEPTH  # tiles that overlap must not add twice
    while done < columns and columns >= _NARROWEST:
        left = (columns - done + width - 1) // width
        vectors = min(2 if left == 4 else min(left, 3), columns // width)
        j = min(done, columns - vectors * width)  # the last tile may overlap the one before
        done, step = j + vectors * width, columns * _SIZE
        for k in range(0, b.rows, depth):
            other, count = b.address + j * _SIZE + k * step, min(depth, b.rows - k)
            for i in range(0, rows, _ROWS):
                own = _four(a.address + k * across * _SIZE, down * _SIZE, i, rows)
                outs = _four(out.address + j * _SIZE, step, i, rows)
                if width < _WIDTH:
                    _least(own, across * _SIZE, other, step, count, outs, k > 0)
                elif vectors == 3:
                    _wide(own, across * _SIZE, other, step, count, outs, k > 0)
                elif vectors == 2:
                    _middling(own, across * _SIZE, other, step, count, outs, k > 0)
                else:
                    _narrow(own, across * _SIZE, other, step, count, outs, k > 0)


@routine
def transpose(a: Matrix, out: Matrix) -> None:
    for i in range(out.rows):
        for j in range(out.columns):
            out.entries[i * out.columns + j] = a.entries[j * out.rows + i]
