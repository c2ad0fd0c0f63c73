"""The Matérn family for any smoothness: closed forms, or tables good to rounding.

M is a mixture of Gaussians: 1 − M(√s) = E[1 − exp(−s / 4U)] with U ~ Gamma(ν). In log U the
trapezoid rule converges geometrically, every term is positive, and nothing cancels at small s. On
a grid of U in powers of 2, moving s up an octave only shifts the weights, so a whole table is one
matrix product with polynomials that do not depend on ν.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_svecchia.arrays import Floats
from dask_svecchia.kernels import matern
from dask_svecchia.kernels.lanes import SEGMENT_BITS, TERMS, WIDTH, aligned
from dask_svecchia.kernels.matern import LOWEST_OCTAVE, NEAR, OCTAVES, SERIES_TERMS, Matern

MOST_SMOOTHNESS = 50.0
"""The largest finite ν. Past it the Matérn cannot be told from the squared exponential."""

_POLYNOMIALS = {
    1.5: (0.0, 0.0, 0.0),
    2.5: (1 / 3, 0.0, 0.0),
    3.5: (2 / 5, 1 / 15, 0.0),
    4.5: (3 / 7, 2 / 21, 1 / 105),
}
_LOW, _HIGH = LOWEST_OCTAVE - 10, 9  # the octaves of U; below them, exp(−s / 4U) is 0


@lru_cache(maxsize=16)
def family(nu: float, tables: int = 1) -> Matern:
    """The variogram of smoothness `nu`, as kernels take it.

    With `tables=2` it has a derivative by distance, and with 3 one by log ν as well.
    """
    none = aligned(0, 0, 0)
    if math.isinf(nu):
        return Matern(matern.GAUSSIAN, 0.0, 0.0, 0.0, none)
    if tables < 3 and nu == 0.5:
        return Matern(matern.EXPONENTIAL, 0.0, 0.0, 0.0, none)
    if tables < 3 and nu in _POLYNOMIALS:
        return Matern(matern.POLYNOMIAL, *_POLYNOMIALS[nu], _series(*_POLYNOMIALS[nu]))
    return Matern(matern.TABULATED, 0.0, 0.0, 0.0, _tables(nu, tables))


def variogram(nu: float, squares: Floats, kind: int = matern.VALUE) -> Floats:
    """1 − M(r), or one of its derivatives, at r² = `squares`.

    >>> variogram(0.5, np.array([0.0, 4.0])).round(4)
    array([0.    , 0.8647])
    """
    work = aligned(-(-squares.size // WIDTH) * WIDTH)
    work[: squares.size], work[squares.size :] = squares.ravel(), 0.0
    matern.evaluate(family(float(nu), kind + 1), kind, work)
    return work[: squares.size].reshape(squares.shape)


def _series(*polynomial: float) -> Floats:
    """Taylor's series in r of γ / r² and of ∂γ/∂r², with their high powers economised away."""
    decay = [(-1) ** k / math.factorial(k) for k in range(2 * SERIES_TERMS[1])]
    value = -np.convolve([1, 1, *polynomial], decay)[2 : len(decay)]
    tables = aligned(2, 2, SERIES_TERMS[1], WIDTH)
    tables.fill(0.0)
    for table, near, terms in zip(tables, NEAR, SERIES_TERMS, strict=True):
        both = np.array([value, value * (1 + np.arange(len(value)) / 2)])
        for degree in range(len(value) - 1, terms - 1, -1):
            roots = near * np.sin(np.pi * (np.arange(degree) + 0.5) / (2 * degree)) ** 2
            both = both[:, :-1] - both[:, -1:] * np.poly(roots)[:0:-1]
        table[:, :terms] = both[:, :, None]
    return tables.reshape(4, -1, WIDTH)  # with another rank, every kernel would be compiled twice


def _tables(nu: float, count: int) -> Floats:
    steps = 4 if nu <= 10 else 8  # grid points an octave: the density narrows as ν grows
    h = math.log(2) / steps
    t = np.arange(_HIGH * steps, _LOW * steps - 1, -1) * h
    weight = np.exp(nu * (t - math.log(nu)) - np.exp(t) + nu)
    weight[weight < 1e-200] = 0.0  # subnormal products are slow
    ratio = math.exp(-nu * h)
    tail = weight[-1] * ratio / (1 - ratio)  # the rest of the grid is a geometric series
    total = weight.sum() + tail
    weight, tail, tail_at = weight / total, tail / total, t[-1] - h / (1 - ratio)
    centre = weight @ t + tail * tail_at
    rise, fall = _segments(steps)
    mixtures = [
        (weight, rise, tail),
        (weight * np.exp(-t) / 4, fall, 0.0),
        (weight * nu * (t - centre), rise, tail * nu * (tail_at - centre)),
    ]
    tables = aligned(count, OCTAVES << SEGMENT_BITS, TERMS)
    for table, (weights, polynomials, constant) in zip(tables, mixtures, strict=False):
        padded = np.pad(weights, (OCTAVES - 1) * steps)
        shifted = sliding_window_view(padded, len(polynomials))[::-steps]
        np.matmul(np.ascontiguousarray(shifted), polynomials, out=table.reshape(OCTAVES, -1))
        table[:, -1] += constant
    return tables


@cache
def _segments(steps: int) -> tuple[Floats, Floats]:
    """Polynomials for 1 − exp(−x) and exp(−x) on the segments of each octave of x = s / 4U."""
    wide = np.longdouble
    nodes = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS).astype(wide) / 2
    within = 1 + (np.arange(2**SEGMENT_BITS)[:, None] + 0.5 + nodes) / 2**SEGMENT_BITS
    powers = np.arange(
        (LOWEST_OCTAVE - _HIGH) * steps, (LOWEST_OCTAVE + OCTAVES - 1 - _LOW) * steps + 1
    )
    x = np.exp2(powers.astype(wide) / steps - 2)[:, None, None] * within
    vandermonde = np.vander(nodes)
    inverse = np.linalg.inv(vandermonde.astype(float)).astype(wide)
    inverse += inverse @ (np.eye(TERMS) - vandermonde @ inverse)
    fitted = []
    for values in (-np.expm1(-np.minimum(x, 100)), np.exp(-np.minimum(x, 100))):
        middle = values[..., TERMS // 2]
        polynomials = ((values - middle[..., None]) @ inverse.T).astype(float)
        polynomials[..., -1] += middle
        polynomials[x[:, 0, 0] > 100] = np.eye(TERMS)[-1] * round(float(values[-1, 0, 0]))
        fitted.append(polynomials.reshape(len(x), -1))
    return fitted[0], fitted[1]
