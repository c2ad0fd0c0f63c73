"""A vector of doubles as a numba type, so that one instruction serves `WIDTH` problems at once.

`Lanes` values take + - * / and comparisons, with each other or with floats. `Slots` point to
consecutive `Lanes` in memory. Only fused multiply-add is allowed to change rounding: the wider
fast-math flags would fold away the range reduction of `exp` and assume that infinity is absent.
"""

import math
import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dask_svecchia.arrays import Floats
from dask_svecchia.kernels.compiler import FEATURES

WIDTH = 8 if "avx512f" in FEATURES else 4 if "avx" in FEATURES else 2
"""Doubles in a vector register: 8 with AVX-512, 4 with AVX2, 2 with NEON or SSE."""

EVERY_LANE = 2**WIDTH - 1

REGISTERS = 16 if "sse2" in FEATURES and WIDTH < 8 else 32

Lanes: TypeAlias = Any
Flags: TypeAlias = Any  # one truth value a lane
Slots: TypeAlias = Any
Scalars: TypeAlias = Any  # a pointer to doubles

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_DOUBLES, _WORDS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(_I64, WIDTH)


class _Vector(types.Type):
    def __init__(self, name: str, element: ir.Type) -> None:
        self.element = str(element)
        super().__init__(name)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        vector = _DOUBLES if kind.element == "double" else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, vector)


_lanes, _flags = _Vector("Lanes", ir.DoubleType()), _Vector("Flags", ir.IntType(1))
_slots, _scalars = types.CPointer(_lanes), types.CPointer(types.float64)


def aligned(*shape: int) -> Floats:
    """An unfilled array that starts on a cache line, as `slots` needs."""
    size = math.prod(shape)
    memory: Any = np.empty(size + 8)
    start = -addressof(c_char.from_buffer(memory)) // 8 % 8  # far quicker than `memory.ctypes`
    return memory[start : start + size].reshape(shape)


def _instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)`, which writes LLVM code, callable from kernels."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
            return emit(builder, *values)

        typed = result(*arguments), generate
        typers = (lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed)
        return intrinsic(typers[len(arguments) - 1])

    return define


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, WIDTH)(picks))


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(_DOUBLES(ir.Undefined), value, _I32(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _operator(symbol: Any, result: _Vector, emit: Callable[..., Any]) -> None:
    pairs = [(_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)]
    type_callable(symbol)(lambda _: lambda a, b: result if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(symbol, *pair)(
            lambda _, builder, __, values: emit(builder, *(_spread(builder, v) for v in values))
        )


def _arithmetic(name: str, *symbols: Any) -> None:
    for symbol in symbols:
        _operator(symbol, _lanes, lambda b, x, y: getattr(b, name)(x, y, flags=("contract",)))


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
_operator(operator.lt, _flags, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_operator(operator.le, _flags, lambda builder, a, b: builder.fcmp_ordered("<=", a, b))


def _start_of(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, _DOUBLES.as_pointer())

    return _slots(array), generate


slots: Any = intrinsic(_start_of)
"""Point to the start of an array. Only one made by `aligned` may be read as `Lanes`."""


@_instruction(_slots, _slots, types.int64)
def skip(builder: Any, start: Slots, count: Any) -> Slots:
    """Point `count` slots further on."""
    return builder.gep(start, [count])


@_instruction(_scalars, _slots)
def scalars(builder: Any, start: Slots) -> Scalars:
    """The same memory as doubles: lane `k` of slot `i` is at `i * WIDTH + k`."""
    return builder.bitcast(start, ir.DoubleType().as_pointer())


@_instruction(_lanes, _scalars, _lanes, types.int64)
def pick(builder: Any, start: Scalars, places: Lanes, shift: Any) -> Lanes:
    """The numbers at `shift` past each lane's place, loaded one by one, which beats a gather."""
    picked = _DOUBLES(ir.Undefined)
    for k in map(_I32, range(WIDTH)):
        own = builder.gep(start, [builder.fptosi(builder.extract_element(places, k), _I64)])
        picked = builder.insert_element(picked, builder.load(builder.gep(own, [shift])), k)
    return picked


@_instruction(_lanes, types.float64)
def splat(builder: Any, value: Any) -> Lanes:
    """`value` in every lane."""
    return _spread(builder, value)


@_instruction(types.float64, _lanes, types.int64)
def lane(builder: Any, value: Lanes, which: Any) -> Any:
    """One lane's number."""
    return builder.extract_element(value, which)


@_instruction(_lanes, _flags, _lanes, _lanes)
def where(builder: Any, flags: Flags, chosen: Lanes, other: Lanes) -> Lanes:
    """`chosen` in the flagged lanes, and `other` in the rest."""
    return builder.select(flags, chosen, other)


@_instruction(_lanes, _lanes, _lanes)
def least(builder: Any, a: Lanes, b: Lanes) -> Lanes:
    """The smaller in each lane; `b` where `a` is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_instruction(_lanes, _lanes, _lanes)
def greatest(builder: Any, a: Lanes, b: Lanes) -> Lanes:
    """The larger in each lane; `b` where `a` is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_instruction(types.int64, _flags)
def bits(builder: Any, flags: Flags) -> Any:
    """An integer whose bit `k` is lane `k`'s flag."""
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), _I64)


@_instruction(types.int64, types.int64)
def lowest_bit(builder: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""
    return builder.cttz(word, ir.IntType(1)(1))


@_instruction(types.int64, types.int64)
def count_bits(builder: Any, word: Any) -> Any:
    """How many bits are set."""
    return builder.ctpop(word)


def _call(builder: Any, name: str, *values: Lanes) -> Lanes:
    prototype, name = (
        ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values)),
        f"llvm.{name}.v{WIDTH}f64",
    )
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)


@_instruction(_lanes, _lanes)
def sqrt(builder: Any, value: Lanes) -> Lanes:
    """The square root of each lane."""
    return _call(builder, "sqrt", value)


@_instruction(_lanes, _lanes, _lanes, _lanes)
def multiply_add(builder: Any, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a b + c. Where c is a product too, the compiler could otherwise fuse either."""
    return _call(builder, "fmuladd", a, b, c)


@_instruction(_lanes, _lanes)
def power_of_two(builder: Any, shifted: Lanes) -> Lanes:
    """2**k, given k + 1.5 * 2**52, which holds the integer k in its lowest bits."""
    biased = builder.add(builder.bitcast(shifted, _WORDS), _WORDS([1023] * WIDTH))
    return builder.bitcast(builder.shl(biased, _WORDS([52] * WIDTH)), _DOUBLES)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swap the off-diagonal halves of a square of vectors, then of each quarter, and so on."""
    for size in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
        upper = [WIDTH + k - size if k & size else k for k in range(WIDTH)]
        lower = [pick + size for pick in upper]
        rows = [
            _shuffle(builder, rows[i & ~size], rows[i | size], lower if i & size else upper)
            for i in range(WIDTH)
        ]
    return rows


SEGMENT_BITS = 4
"""Each power of two is cut into 2**SEGMENT_BITS equal segments."""

TERMS = 8
"""Coefficients of the polynomial on a segment."""


@_instruction(_lanes, _slots, types.float64, _lanes)
def piecewise(builder: Any, table: Slots, start: Any, value: Lanes) -> Lanes:
    """Evaluate a table of polynomials, one a segment from the power of two `start` upward.

    A segment's variable runs from -1/2 to 1/2, and its highest coefficient comes first. Whole
    rows are loaded and transposed in registers, which is several times faster than a gather.
    """
    shift, blocks = 52 - SEGMENT_BITS, TERMS // WIDTH
    words = builder.bitcast(value, _WORDS)
    beyond = builder.sub(words, builder.bitcast(_spread(builder, start), _WORDS))
    segments = builder.lshr(beyond, _WORDS([shift] * WIDTH))
    fraction = builder.and_(words, _WORDS([2**shift - 1] * WIDTH))
    fraction = builder.shl(fraction, _WORDS([SEGMENT_BITS] * WIDTH))
    from_one = builder.bitcast(builder.or_(fraction, _WORDS([1023 << 52] * WIDTH)), _DOUBLES)
    variable = builder.fsub(from_one, _DOUBLES([1.5] * WIDTH))

    starts = [
        builder.gep(table, [builder.mul(builder.extract_element(segments, _I32(k)), _I64(blocks))])
        for k in range(WIDTH)
    ]
    coefficients = []
    for block in range(blocks):
        rows = [builder.load(builder.gep(row, [_I64(block)])) for row in starts]
        coefficients += _transposed(builder, rows)
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = builder.fmul(total, variable, flags=("contract",))
        total = builder.fadd(total, coefficient, flags=("contract",))
    return total
