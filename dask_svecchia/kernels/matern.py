"""The Matérn variogram γ(s) = 1 − M(√s) of a squared scaled distance s, and its derivatives.

Smooth simulators make M so near 1 that its rounding swamps what a block knows. γ is computed
without that cancellation, and `block` keeps its relative accuracy through the factorisation.
"""

import math
from typing import NamedTuple

from dask_svecchia.arrays import Floats
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.lanes import (
    EVERY_LANE,
    SEGMENT_BITS,
    TERMS,
    WIDTH,
    Flags,
    Lanes,
    Slots,
    bits,
    greatest,
    least,
    multiply_add,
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

NEAR, SERIES_TERMS = (0.5, 3.2), (12, 18)
"""Up to these distances, a closed form's γ / s and its slope are polynomials of so many terms."""

SERIES_SLOTS = 2 * SERIES_TERMS[1]

_TABLE_SLOTS = (OCTAVES << SEGMENT_BITS) * TERMS // WIDTH
_TABLE_START, _TABLE_END = 2.0**LOWEST_OCTAVE, 2.0 ** (LOWEST_OCTAVE + OCTAVES) * (1 - 2**-40)
_UNCORRELATED = 64.0  # an exponent past which M is taken as 0, which keeps subnormals away
_SMALL = 0.34  # below half of log 2
_LOG_2, _LOG2_E = math.log(2), 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52
# The Chebyshev interpolant of (exp f − 1 − f) / f² on |f| ≤ ½ log 2, by rising powers.
_C = (
    0.5,
    0.1666666666666667,
    0.04166666666666667,
    0.00833333333332612,
    0.0013888888888883737,
    0.00019841269874873975,
    2.480158732558584e-05,
    2.755725533255441e-06,
    2.7557273594799413e-07,
    2.510524515390137e-08,
    2.0914707069612355e-09,
)


class Matern(NamedTuple):
    """One smoothness. For the POLYNOMIAL form, M(r) = (1 + r + a r² + b r³ + c r⁴) exp(−r)."""

    form: int
    a: float
    b: float
    c: float
    tables: Floats  # TABULATED: (up to 3, segments, TERMS). POLYNOMIAL: (2 × 2, terms, WIDTH)


class Curve(NamedTuple):
    """A `Matern` inside a kernel, where a pointer spares counting references to the tables."""

    form: int
    a: float
    b: float
    c: float
    tables: Slots


class Series(NamedTuple):
    """The polynomials that serve a block. Each lane has its own, so its rounding is its own too."""

    lanes: Flags  # those whose points are near enough to have one
    short: bool  # no lane's has more than the fewer terms
    terms: Slots  # of the value, then of the slope; padded with zeros


@inline
def curve_of(matern: Matern) -> Curve:
    """The kernels' view of `matern`."""
    return Curve(matern.form, matern.a, matern.b, matern.c, slots(matern.tables))


@inline
def roundings(curve: Curve) -> float:
    """About how many roundings γ is off by. A polynomial form begins as r² / 2 − a r²."""
    return 4.0 if curve.form == TABULATED else 1.0 / (1.0 - 2.0 * curve.a)


@inline
def _exponent(form: int, s: Lanes) -> Lanes:
    return least(s * 0.5 if form == GAUSSIAN else sqrt(s), splat(_UNCORRELATED))


@inline
def _reduced(r: Lanes) -> tuple[Lanes, Lanes]:
    """f and a power of two, with exp(−r) their product exp(f) × 2^k and |f| ≤ ½ log 2."""
    shifted = _ROUNDER - r * _LOG2_E
    return (shifted - _ROUNDER) * -_LOG_2 - r, power_of_two(shifted)


@inline
def _remainder(f: Lanes) -> Lanes:
    """exp(f) − 1 − f, without cancellation."""
    f2 = f * f
    even = _C[0] + f2 * (_C[2] + f2 * (_C[4] + f2 * (_C[6] + f2 * (_C[8] + f2 * _C[10]))))
    odd = _C[1] + f2 * (_C[3] + f2 * (_C[5] + f2 * (_C[7] + f2 * _C[9])))
    return f2 * (even + f * odd)


@inline
def _closed(
    form: int, kind: int, curve: Curve, r: Lanes, f: Lanes, scale: Lanes, rest: Lanes
) -> Lanes:
    """For small r, f is −r and `rest` is exp(−r) − 1 + r, which gives γ without cancellation."""
    a, b, c, decay = curve.a, curve.b, curve.c, (rest + f) * scale + scale
    if kind == SLOPE:
        half = where(r < _UNCORRELATED, decay * 0.5, splat(0.0))
        if form == POLYNOMIAL:
            return half * ((1 - 2 * a) + r * ((a - 3 * b) + r * ((b - 4 * c) + r * c)))
        return half / greatest(r, splat(1e-100)) if form == EXPONENTIAL else half
    if form != POLYNOMIAL:
        return where(r < _SMALL, r - rest, 1.0 - decay)
    r2, linear = r * r, r + 1.0
    lead = where(r < _SMALL, r2 - rest * linear, 1.0 - decay * linear)
    return lead - r2 * (a + r * (b + r * c)) * decay


@inline
def _pipeline(form: int, kind: int, curve: Curve, squares: Slots, count: int, out: Slots) -> None:
    """Each step works on four entries, a stage apart, so no stage waits for the one before."""
    r0 = r1 = r2 = f0 = f1 = scale0 = scale1 = rest0 = splat(0.0)
    for i in range(count + 3):
        r3 = _exponent(form, squares[min(i, count - 1)])
        f2, scale2 = _reduced(r2)
        rest1 = _remainder(f1)
        if i >= 3:
            out[i - 3] = _closed(form, kind, curve, r0, f0, scale0, rest0)
        r0, r1, r2, f0, f1, scale0, scale1, rest0 = r1, r2, r3, f1, f2, scale1, scale2, rest1


@routine
def variogram(curve: Curve, kind: int, squares: Slots, count: int, out: Slots) -> None:
    """Write γ or one of its derivatives for `count` squared distances. Slopes at 0 are finite."""
    if curve.form == TABULATED:
        table = skip(curve.tables, kind * _TABLE_SLOTS)
        far = splat(1.0 if kind == VALUE else 0.0)
        for i in range(count):
            s = squares[i]
            inside = least(greatest(s, splat(_TABLE_START)), splat(_TABLE_END))
            value = where(s < _TABLE_END, piecewise(table, _TABLE_START, inside), far)
            out[i] = where(s < _TABLE_START, splat(0.0), value)
    elif curve.form == POLYNOMIAL:  # a constant form takes its branches out of the loop
        _pipeline(POLYNOMIAL, kind, curve, squares, count, out)
    else:
        _pipeline(curve.form, kind, curve, squares, count, out)


@inline
def series_for(curve: Curve, widest: Lanes, room: Slots) -> Series:
    """For points whose squared distances are at most `widest`, in `SERIES_SLOTS` of room."""
    if curve.form != POLYNOMIAL:
        return Series(widest < 0.0, False, room)
    short = widest <= NEAR[0] ** 2
    for i in range(SERIES_SLOTS):
        room[i] = where(short, curve.tables[i], curve.tables[SERIES_SLOTS + i])
    return Series(widest <= NEAR[1] ** 2, bits(short) == EVERY_LANE, room)


@inline
def _horner(terms: Slots, length: int, kind: int, squares: Slots, count: int, out: Slots) -> None:
    far = splat(1.0 if kind == VALUE else 0.0)
    for i in range(count):
        s, even, odd = squares[i], terms[length - 2], terms[length - 1]
        for k in range(length - 4, -1, -2):
            even, odd = multiply_add(even, s, terms[k]), multiply_add(odd, s, terms[k + 1])
        total = multiply_add(odd, sqrt(s), even)
        out[i] = where(s < _TABLE_END, total * s if kind == VALUE else total, far)


@routine
def summed(series: Series, kind: int, squares: Slots, count: int, out: Slots) -> None:
    """`variogram` in a half or two thirds of the time. Points may also be far past correlating."""
    terms = skip(series.terms, kind * SERIES_TERMS[1])
    if series.short:  # a constant length unrolls its loop
        _horner(terms, SERIES_TERMS[0], kind, squares, count, out)
    else:
        _horner(terms, SERIES_TERMS[1], kind, squares, count, out)


@kernel
def evaluate(matern: Matern, kind: int, squares: Floats) -> None:
    """`variogram` in place, for an aligned array of whole slots."""
    if squares.size:
        variogram(curve_of(matern), kind, slots(squares), squares.size // WIDTH, slots(squares))
