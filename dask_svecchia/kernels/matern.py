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

NEAR, SERIES_TERMS = 0.5, 12
"""Up to this distance, a closed form's γ / s and its slope are polynomials of so many terms."""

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
    tables: Floats  # TABULATED: (up to 3, segments, TERMS). POLYNOMIAL: (2, SERIES_TERMS, WIDTH)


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


@routine
def series(curve: Curve, kind: int, squares: Slots, count: int, out: Slots) -> None:
    """`variogram` of a POLYNOMIAL form, in half the time, for points `NEAR` or uncorrelated."""
    terms, far = skip(curve.tables, kind * SERIES_TERMS), splat(1.0 if kind == VALUE else 0.0)
    for i in range(count):
        s, even, odd = squares[i], terms[SERIES_TERMS - 2], terms[SERIES_TERMS - 1]
        for k in range(SERIES_TERMS - 4, -1, -2):
            even, odd = even * s + terms[k], odd * s + terms[k + 1]
        total = odd * sqrt(s) + even
        out[i] = where(s < 1.0, total * s if kind == VALUE else total, far)


@kernel
def evaluate(matern: Matern, kind: int, squares: Floats) -> None:
    """`variogram` in place, for an aligned array of whole slots."""
    if squares.size:
        variogram(curve_of(matern), kind, slots(squares), squares.size // WIDTH, slots(squares))
