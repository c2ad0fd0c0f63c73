"""The networks of a distilled copy, one point at a time.

`products.network` gives each point a lane, so that one point costs as much as sixteen. Here the
vectors run along a layer. Every export holds these same `Tables`.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Singles
from dask_svecchia.kernels.compiler import kernel, routine
from dask_svecchia.kernels.products import SOFTNESS

DEPTH = 4
"""The hidden layers of a network. The last unit of each is held at 1."""

PARTS = 3
"""The networks of a process: its mean, its own variance, and that of the noise."""

INSIDE, OUTSIDE, UNKNOWN = range(3)
"""Where a point lies: in the box, beyond it, or nowhere."""

FARTHEST = 1e100
"""No argument of asinh is larger, so that its square is a number."""


class Tables(NamedTuple):
    """All the numbers of some copied processes.

    A feature is (asinh((x − centre) × rate) − middle) × gain, with x kept from low to high. With a
    rate of 0, the test x = centre takes the place of asinh. A network gives offset + size × its
    output, kept from least to most; one of no width gives its offset. With t, a and b from its
    three networks, a process has the mean centre + scale × g(t), kept from floor to ceiling, and
    the variance scale² (g′(t)² (exp a + exp b) + (reach × excess)²). g is sinh, or for a chance
    tanh. A point that is not finite, or is at a level that is not listed, gets NaN.
    """

    box: Floats  # (inputs, 5) low, high; and the centre, rate and gain that measure any excess
    spans: Integers  # (inputs, 2) where each one's levels start, and how many they are
    levels: Floats
    columns: Integers  # (features,) the input of each
    features: Floats  # (features, 6) centre, rate, low, high, middle, gain
    shapes: Integers  # (networks, 4) first feature, features, width, first weight
    ends: Floats  # (networks, 4) offset, size, least, most
    weights: Singles  # each layer as (units below, units above)
    links: Floats  # (processes, 6) centre, scale, floor, ceiling, reach, and 1 for a chance


@routine
def _place(tables: Tables, x: Floats) -> int:
    place = INSIDE
    for i in range(len(x)):
        known = math.isfinite(x[i]) and not tables.spans[i, 1]
        for j in range(tables.spans[i, 1]):
            known |= x[i] == tables.levels[tables.spans[i, 0] + j]
        if not known:
            return UNKNOWN
        if not tables.box[i, 0] <= x[i] <= tables.box[i, 1]:
            place = OUTSIDE
    return place


@routine
def _excess(box: Floats, x: Floats) -> float:
    """The squared distance from the box, in its widths."""
    total = 0.0
    for i in range(len(x)):
        edge = min(max(x[i], box[i, 0]), box[i, 1])
        if edge != x[i]:
            centre, rate = box[i, 2], box[i, 3]
            gap = math.asinh(min(max((x[i] - centre) * rate, -FARTHEST), FARTHEST))
            gap -= math.asinh((edge - centre) * rate)
            total += (gap * box[i, 4]) ** 2
    return total


@routine
def _layer(weights: Singles, below: Floats, above: Floats, slopes: Floats) -> None:
    width, whole = len(above), len(below) - len(below) % 4
    for j in range(width):
        above[j] = 0.0
    for k in range(0, whole, 4):
        a, b, c, d = below[k], below[k + 1], below[k + 2], below[k + 3]
        p, q = weights[k * width :], weights[(k + 1) * width :]
        r, s = weights[(k + 2) * width :], weights[(k + 3) * width :]
        for j in range(width):
            above[j] += (a * p[j] + b * q[j]) + (c * r[j] + d * s[j])
    for k in range(whole, len(below)):
        a, p = below[k], weights[k * width :]
        for j in range(width):
            above[j] += a * p[j]
    for j in range(width):
        a = above[j]
        root = 1.0 / math.sqrt(a * a + SOFTNESS)
        gate = 0.5 + 0.5 * a * root
        above[j], slopes[j] = a * gate, gate + 0.5 * SOFTNESS * a * root * root * root
    above[width - 1], slopes[width - 1] = 1.0, 0.0


@routine
def _value(tables: Tables, k: int, x: Floats, work: Floats) -> float:
    """That of network k. The first rows of `work` keep each layer's slopes."""
    first, count, width = tables.shapes[k, 0], tables.shapes[k, 1], tables.shapes[k, 2]
    if not width:
        return tables.ends[k, 0]
    below, above, weights = work[DEPTH], work[DEPTH + 1], tables.weights[tables.shapes[k, 3] :]
    for j in range(count):
        own = tables.features[first + j]
        gap = min(max(x[tables.columns[first + j]], own[2]), own[3]) - own[0]
        below[j] = ((math.asinh(gap * own[1]) if own[1] else 1.0 * (gap == 0)) - own[4]) * own[5]
    below[count], rows = 1.0, count + 1
    for layer in range(DEPTH):
        _layer(weights, below[:rows], above[:width], work[layer])
        below, above, weights, rows = above, below, weights[rows * width :], width
    total = 0.0
    for j in range(width):
        total += below[j] * weights[j]
    ends = tables.ends[k]
    return min(max(ends[0] + ends[1] * total, ends[2]), ends[3])


@routine
def _gradient(tables: Tables, k: int, x: Floats, work: Floats, factor: float, out: Floats) -> None:
    """Add that of `factor` times the `_value` just found."""
    first, count, width = tables.shapes[k, 0], tables.shapes[k, 1], tables.shapes[k, 2]
    start = tables.shapes[k, 3] + (count + 1 + (DEPTH - 1) * width) * width
    above, below, last = work[DEPTH], work[DEPTH + 1], tables.weights[start:]
    for j in range(width):
        above[j] = factor * tables.ends[k, 1] * last[j]
    for layer in range(DEPTH - 1, -1, -1):
        rows, slopes = width if layer else count + 1, work[layer]
        start -= rows * width
        for j in range(width):
            above[j] *= slopes[j]
        for i in range(rows):
            row, a, b, c, d = tables.weights[start + i * width :], 0.0, 0.0, 0.0, 0.0
            for j in range(0, width, 4):
                a, b = a + row[j] * above[j], b + row[j + 1] * above[j + 1]
                c, d = c + row[j + 2] * above[j + 2], d + row[j + 3] * above[j + 3]
            below[i] = (a + b) + (c + d)
        below, above = above, below
    for j in range(count):
        own, i = tables.features[first + j], tables.columns[first + j]
        if own[2] < x[i] < own[3]:
            out[i] += above[j] * own[5] * own[1] / math.hypot((x[i] - own[0]) * own[1], 1.0)


@kernel
def _laws(
    tables: Tables, x: Floats, own: bool, noise: bool, work: Floats, out: Floats, slopes: Floats
) -> int:
    worst = INSIDE
    for n in range(len(x)):
        place = _place(tables, x[n])
        worst, excess = max(worst, place), _excess(tables.box, x[n]) if place == OUTSIDE else 0.0
        for p in range(len(tables.links)):
            if place == UNKNOWN:
                out[0, n, p] = out[1, n, p] = math.nan
                continue
            link, k, variance = tables.links[p], PARTS * p, 0.0
            t = _value(tables, k, x[n], work)
            mean = link[0] + link[1] * (math.tanh(t) if link[5] else math.sinh(t))
            slope = 1 / math.cosh(t) ** 2 if link[5] else math.cosh(t)
            free = tables.ends[k, 2] < t < tables.ends[k, 3] and link[2] < mean < link[3]
            if len(slopes) and free:
                _gradient(tables, k, x[n], work, link[1] * slope, slopes[n, p])
            if own:
                variance += slope * slope * math.exp(_value(tables, k + 1, x[n], work))
                variance += (link[4] * excess) ** 2
            if noise:
                variance += slope * slope * math.exp(_value(tables, k + 2, x[n], work))
            out[0, n, p] = min(max(mean, link[2]), link[3])
            out[1, n, p] = link[1] * math.sqrt(variance)
    return worst


_NONE = np.zeros((0, 0, 0))


def copied_laws(
    tables: Tables, room: int, x: Floats, own: bool, noise: bool, slopes: Floats = _NONE
) -> tuple[Floats, int]:
    """The (2, n, processes) means and deviations, and the worst place of any row.

    The deviations count the processes' `own` error, the `noise`, both or neither. The means'
    (n, processes, inputs) gradients are added to any `slopes`. No layer has more units than `room`,
    and widths are multiples of 4.
    """
    if not (x.flags.c_contiguous and x.flags.writeable):  # either would compile another kernel
        x = np.array(x, order="C")
    out = np.empty((2, len(x), len(tables.links)))
    return out, _laws(tables, x, own, noise, np.empty((DEPTH + 2, room)), out, slopes)
