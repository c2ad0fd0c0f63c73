"""Products of small matrices in single precision.

BLAS takes a lock for each call, so two threads that train networks with it are slower than one.
"""

from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dask_svecchia.kernels.compiler import inline, routine

Address: TypeAlias = int

_WIDTH, _ROWS, _SIZE = 8, 4, 4  # numbers in a vector, rows in a tile, and bytes in a number
_VECTOR, _I32, _I64 = ir.VectorType(ir.FloatType(), _WIDTH), ir.IntType(32), ir.IntType(64)


def _tiler(vectors: int) -> Any:
    """An instruction that fills `_ROWS` rows of a product, so many vectors wide, in registers.

    It takes the addresses of those rows of the first matrix and the bytes between their entries;
    that of the second and the bytes between its rows; their number; and where the results go.
    """

    def emit(_: Any, builder: Any, __: Any, values: Any) -> None:
        rows, across, other, down, count, outs = values
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, prototype, "llvm.fmuladd.v8f32")

        def at(address: Any, offset: Any, kind: ir.Type = _VECTOR) -> Any:
            return builder.inttoptr(builder.add(address, offset), kind.as_pointer())

        steps = [_I64(v * _WIDTH * _SIZE) for v in range(vectors)]
        sums = [
            [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in steps] for _ in range(_ROWS)
        ]
        with cgutils.for_range(builder, count) as loop:
            start = builder.add(other, builder.mul(loop.index, down))
            loaded = [builder.load(at(start, step), align=_SIZE) for step in steps]
            for row, own in zip(cgutils.unpack_tuple(builder, rows), sums, strict=True):
                entry = builder.load(at(row, builder.mul(loop.index, across), ir.FloatType()))
                first = builder.insert_element(_VECTOR(ir.Undefined), entry, _I32(0))
                every = builder.shuffle_vector(first, first, ir.VectorType(_I32, _WIDTH)(None))
                for total, vector in zip(own, loaded, strict=True):
                    builder.store(builder.call(fused, [every, vector, builder.load(total)]), total)
        for out, own in zip(cgutils.unpack_tuple(builder, outs), sums, strict=True):
            for total, step in zip(own, steps, strict=True):
                builder.store(builder.load(total), at(out, step), align=_SIZE)

    four, whole = types.UniTuple(types.int64, _ROWS), types.int64
    typed = types.none(four, whole, whole, whole, whole, four), emit
    return intrinsic(lambda _, rows, across, other, down, count, outs: typed)


_narrow, _middling, _wide = map(_tiler, (1, 2, 3))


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
    for j in range(columns if columns < _WIDTH else 0):
        for i in range(rows):
            out.entries[i * columns + j] = 0.0
        for k in range(b.rows):
            factor = b.entries[k * columns + j]
            for i in range(rows):
                out.entries[i * columns + j] += a.entries[i * down + k * across] * factor
    while done < columns and columns >= _WIDTH:
        left = (columns - done + _WIDTH - 1) // _WIDTH
        vectors = min(2 if left == 4 else min(left, 3), columns // _WIDTH)
        j = min(done, columns - vectors * _WIDTH)  # the last tile may overlap the one before
        other, done, step = b.address + j * _SIZE, j + vectors * _WIDTH, columns * _SIZE
        for i in range(0, rows, _ROWS):
            own = _four(a.address, down * _SIZE, i, rows)
            outs = _four(out.address + j * _SIZE, step, i, rows)
            if vectors == 3:
                _wide(own, across * _SIZE, other, step, b.rows, outs)
            elif vectors == 2:
                _middling(own, across * _SIZE, other, step, b.rows, outs)
            else:
                _narrow(own, across * _SIZE, other, step, b.rows, outs)


@routine
def transpose(a: Matrix, out: Matrix) -> None:
    for i in range(out.rows):
        for j in range(out.columns):
            out.entries[i * out.columns + j] = a.entries[j * out.rows + i]
