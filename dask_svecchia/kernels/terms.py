"""The factors and terms of an expansion; see `model.terms.expansion`."""

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.kernels.compiler import inline, kernel


@kernel
def legendre(u: Floats, inputs: Integers, degrees: Integers, out: Floats) -> None:
    """Write each factor's polynomial of (inputs, n) points to a row of `out`.

    It is on the unit interval, and goes on straight outside it.
    """
    for f in range(len(inputs)):
        own, now, before = u[inputs[f]], out[f], out[-1]
        for i in range(len(own)):
            now[i], before[i] = 1.0, 0.0
        for k in range(degrees[f]):
            a, b = (2 * k + 1) / (k + 1), k / (k + 1)
            for i in range(len(own)):
                x = 2 * min(max(own[i], 0.0), 1.0) - 1
                now[i], before[i] = a * x * now[i] - b * before[i], now[i]
        steepness = degrees[f] * (degrees[f] + 1)  # at an end, the slope over the value
        for i in range(len(own)):
            now[i] *= 1 + max(abs(own[i] - 0.5) - 0.5, 0.0) * steepness
            before[i] = 1.0


@inline
def _four(values: Floats, term: Integers, k: int) -> tuple[Floats, Floats, Floats, Floats]:
    return values[term[k]], values[term[k + 1]], values[term[k + 2]], values[term[k + 3]]


@inline
def _is_long(term: Integers) -> bool:
    return len(term) > 4 and max(max(term[4], term[5]), max(term[6], term[7])) >= 0


@kernel
def add_terms(values: Floats, terms: Integers, coefficients: Floats, total: Floats) -> None:
    """Add up products of four or eight rows of `values`. A factor of -1 is the last row, of 1s."""
    for t in range(len(terms)):
        (a, b, c, d), size = _four(values, terms[t], 0), coefficients[t]
        if _is_long(terms[t]):
            e, f, g, h = _four(values, terms[t], 4)
            for i in range(len(total)):
                total[i] += size * (a[i] * b[i]) * (c[i] * d[i]) * (e[i] * f[i]) * (g[i] * h[i])
        else:
            for i in range(len(total)):
                total[i] += size * (a[i] * b[i]) * (c[i] * d[i])


@kernel
def multiply_terms(values: Floats, terms: Integers, out: Floats) -> None:
    """Write each of those products to a row of `out`."""
    for t in range(len(terms)):
        (a, b, c, d), product = _four(values, terms[t], 0), out[t]
        for i in range(len(product)):
            product[i] = a[i] * b[i] * c[i] * d[i]
        if _is_long(terms[t]):
            a, b, c, d = _four(values, terms[t], 4)
            for i in range(len(product)):
                product[i] *= a[i] * b[i] * c[i] * d[i]
