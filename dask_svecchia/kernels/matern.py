"""The Matérn variogram γ(s) = 1 − M(√s) of a squared scaled distance s, and its derivatives.

Smooth simulators make M so near 1 that its rounding swamps what a block knows. γ is computed
without that cancellation, and `block` keeps its relative accuracy through the factorisation.
"""

import math
from typing import NamedTuple

from dask_svecchia.arrays import Floats
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    SEGMENT_BITS,
    TERMS,
    WIDTH,
    Lanes,
    Slots,
    greatest,
    least,
    piecewise,
    power_of_two,
    skip,
    slots,
    splat,
    sqrt,
    where,
)

EXPONENTIAL, GAUSSIAN, POLYNOMIAL, TABULATED = range(4)
VALUE, SLOPE, SMOOTHNESS = range(3)  # γ, ∂γ/∂s and ∂γ/∂log ν

LOWEST_OCTAVE, OCTAVES = -88, 104
"""Tables cover s from 2**LOWEST_OCTAVE over so many powers of two."""

_TABLE_SLOTS = (OCTAVES << SEGMENT_BITS) * TERMS // WIDTH
_TABLE_START, _TABLE_END = 2.0**LOWEST_OCTAVE, 2.0 ** (LOWEST_OCTAVE + OCTAVES) * (1 - 2**-40)
_UNCORRELATED = 64.0  # an exponent past which M is taken as 0, which keeps subnormals away
_HALF_LOG_2 = 0.34
_ROUNDER = 1.5 * 2.0**52
_C = tuple(1 / math.factorial(k) for k in range(14))


class Matern(NamedTuple):
    """One smoothness. For the POLYNOMIAL form, M(r) = (1 + r + a r² + b r³ + c r⁴) exp(−r)."""

    form: int
    a: float
    b: float
    c: float
    tables: Floats  # (up to 3, segments, TERMS), for the TABULATED form


class Curve(NamedTuple):
    """A `Matern` inside a kernel, where a pointer spares counting references to the tables."""

    form: int
    a: float
    b: float
    c: float
    tables: Slots


@inline
def curve_of(matern: Matern) -> Curve:
    """The kernels' view of `matern`."""
    return Curve(matern.form, matern.a, matern.b, matern.c, slots(matern.tables))


@inline
def _decay(r: Lanes) -> tuple[Lanes, Lanes]:
    """exp(−r); and exp(−r) − 1 + r without cancellation, valid for r below half of log 2."""
    shifted = _ROUNDER - r * 1.4426950408889634
    k = shifted - _ROUNDER
    f = k * -0.6931471803691238 - r - k * 1.9082149292705877e-10
    f2 = f * f
    f4 = f2 * f2
    low = (f * _C[3] + _C[2]) + f2 * (f * _C[5] + _C[4])
    middle = (f * _C[7] + _C[6]) + f2 * (f * _C[9] + _C[8])
    high = (f * _C[11] + _C[10]) + f2 * (f * _C[13] + _C[12])
    rest = f2 * (low + f4 * (middle + f4 * high))
    scale = where(r < _UNCORRELATED, power_of_two(shifted), splat(0.0))
    return (rest + f) * scale + scale, rest


@routine
def variogram(curve: Curve, kind: int, squares: Slots, count: int, out: Slots) -> None:
    """Write γ or one of its derivatives for `count` squared distances. Slopes at 0 are finite."""
    a, b, c = curve.a, curve.b, curve.c
    if curve.form == TABULATED:
        table = skip(curve.tables, kind * _TABLE_SLOTS)
        far = splat(1.0 if kind == VALUE else 0.0)
        for i in range(count):
            s = squares[i]
            inside = least(greatest(s, splat(_TABLE_START)), splat(_TABLE_END))
            value = where(s < _TABLE_END, piecewise(table, _TABLE_START, inside), far)
            out[i] = where(s < _TABLE_START, splat(0.0), value)
        return
    # Roots are slow to arrive, so a pass of their own lets the next one overlap its iterations.
    for i in range(count):
        r = squares[i] * 0.5 if curve.form == GAUSSIAN else sqrt(squares[i])
        out[i] = least(r, splat(_UNCORRELATED))
    if kind == SLOPE:
        for i in range(count):
            r = out[i]
            half = _decay(r)[0] * 0.5
            if curve.form == POLYNOMIAL:
                half *= (1 - 2 * a) + r * ((a - 3 * b) + r * ((b - 4 * c) + r * c))
            elif curve.form == EXPONENTIAL:
                half = half / greatest(r, splat(1e-100))
            out[i] = half
    elif curve.form == POLYNOMIAL:
        for i in range(count):
            r = out[i]
            decay, rest = _decay(r)
            r2, linear = r * r, r + 1.0
            lead = where(r < _HALF_LOG_2, r2 - rest * linear, 1.0 - decay * linear)
            out[i] = lead - r2 * (a + r * (b + r * c)) * decay
    else:
        for i in range(count):
            r = out[i]
            decay, rest = _decay(r)
            out[i] = where(r < _HALF_LOG_2, r - rest, 1.0 - decay)


@kernel
def evaluate(matern: Matern, kind: int, squares: Floats) -> None:
    """`variogram` in place, for an aligned array of whole slots."""
    variogram(curve_of(matern), kind, slots(squares), squares.size // WIDTH, slots(squares))
