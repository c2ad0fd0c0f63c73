"""How wrong a process may be between the levels of an input, which no run at a level can show.

Along such an input the runs give a curve at a few points, however many runs there are. So the
process is read along some lines, at the levels and at points between them. Processes in that one
input, of many smoothnesses and ranges, are weighed by how well they predict each whole level from
the others. They give a variance in each gap, to which their disagreement with the process is added.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.variance_correction import student
from dask_svecchia.model.codec import stored
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.grid import GridError

_QUERIES, _FEWEST_LINES, _MOST_LINES = 2000, 3, 48
_ACROSS = np.array([0.2, 0.5, 0.8])  # where each gap is read
_SMOOTHNESSES = {1.5: 0.05, 2.5: 0.35, math.inf: 0.6}  # and the prior weight of each
_RANGES = np.geomspace(0.04, 10, 9)  # in widths of the box, for the squared exponential
_USUAL_RANGE, _RANGE_SPREAD = 1.0, 1.0  # a normal prior on the logarithm
_NUGGETS = 1e-13, 1e-9
_MEAN_SQUARE = 8 / 15  # of a parabola with a peak of 1


@stored("between")
class Between(NamedTuple):
    """What one input adds between its levels."""

    gaps: GridError
    ends: Floats  # (levels, 2) of each level, in the user's units
    square: float  # of the output, for a query as likely in one gap as in another


def between_levels(process: Process, x: Floats, levels: Mapping[int, Floats]) -> list[Between]:
    """For each input with `levels`, along lines through the first of the runs `x`."""
    return [_between(process, x, k, ends, _QUERIES // len(levels)) for k, ends in levels.items()]


def _between(process: Process, x: Floats, k: int, ends: Floats, queries: int) -> Between:
    parameters, count = process.model.parameters, len(ends)
    lines = x[: int(np.clip(queries // (4 * count), _FEWEST_LINES, _MOST_LINES))]

    def along(values: Floats, through: Floats) -> Floats:
        points = np.repeat(through, len(values), axis=0)
        points[:, k] = np.tile(values, len(through))
        return points

    centres, best = ends.mean(axis=1), -math.inf
    for axis in _axes(centres):
        points = along(np.r_[centres, axis.within(centres)], lines)
        at, amid = np.hsplit(process.predict(points).mean.reshape(len(lines), -1), [count])
        evidence, *found = _interpolate(axis.places(centres), at)
        if evidence > best:
            best, (mean, variance), read = evidence, found, amid
    squares = (variance + np.mean((read - mean) ** 2, axis=0)).reshape(count - 1, -1).sum(axis=1)
    squares /= np.square(4 * _ACROSS * (1 - _ACROSS)).sum()
    places = parameters.inputs.warped(along(ends.ravel(), lines[:1]))[:, k].reshape(-1, 2)
    output = parameters.output
    stretch = np.mean(output.slope(output.inverse(read)) ** -2.0, axis=0)[1 :: len(_ACROSS)]
    square = _MEAN_SQUARE * float(np.mean(squares * stretch))
    return Between(GridError(k, places, np.sqrt(squares)), ends, square)


class _Axis(NamedTuple):
    logarithmic: bool

    def places(self, values: Floats) -> Floats:
        values = np.log(values) if self.logarithmic else values
        return np.asarray((values - values[0]) / (values[-1] - values[0]))

    def within(self, values: Floats) -> Floats:
        return np.exp(_within(np.log(values))) if self.logarithmic else _within(values)


def _within(values: Floats) -> Floats:
    return (values[:-1, None] + np.diff(values)[:, None] * _ACROSS).ravel()


def _axes(levels: Floats) -> Iterator[_Axis]:
    """The input as it is, and its logarithm if the levels are more even in that."""
    yield (plain := _Axis(False))
    if levels[0] > 0 and len(levels) > 2:
        widest = [np.diff(axis.places(levels)).max() for axis in (plain, _Axis(True))]
        if widest[1] < widest[0]:
            yield _Axis(True)


def _interpolate(u: Floats, values: Floats) -> tuple[float, Floats, Floats]:
    """From (lines, levels) values at `u`: the log evidence, and means and variances `_within`.

    The lines are much alike, so together they count as one. Differences from the first level
    remove each line's own constant.
    """
    rises, count = values[:, 1:] - values[:, :1], len(u) - 1
    points = np.r_[u, _within(u)]
    apart, evidence, means, variances = np.subtract.outer(points, u) ** 2, [], [], []
    for nu, weight in _SMOOTHNESSES.items():
        for reach in _RANGES:
            stretched = apart * (1.0 if math.isinf(nu) else 2 * nu) / reach**2
            gamma = variogram(nu, stretched.ravel()).reshape(apart.shape)
            joint = gamma[1:, :1] + gamma[:1, 1:] - gamma[1:, 1:]
            spectrum, vectors = np.linalg.eigh(joint[:count, :count])
            turned, cross = rises @ vectors, joint[count:, :count] @ vectors
            prior = math.log(weight) - (math.log(reach / _USUAL_RANGE) / _RANGE_SPREAD) ** 2 / 2
            for nugget in _NUGGETS:
                floor = nugget * spectrum[-1]
                sizes = np.maximum(spectrum, 0) + floor
                scale = max(np.mean(turned**2 / sizes), 1e-300)
                evidence.append(prior - (count * math.log(scale) + np.log(sizes).sum()) / 2)
                left = 2 * gamma[len(u) :, 0] - (cross**2 / sizes).sum(axis=1)
                means.append(values[:, :1] + turned / sizes @ cross.T)
                precision = (vectors / sizes) @ vectors.T
                variances.append(np.maximum(left, floor) * _local(rises, precision, scale))
    weights = np.exp(np.array(evidence) - max(evidence))
    total = weights.sum()
    variance = np.exp(weights @ np.log(variances) / total) * student(count)
    return max(evidence) + math.log(total), np.tensordot(weights / total, means, 1), variance


def _local(rises: Floats, precision: Floats, scale: float) -> Floats:
    """The scale in each gap: half that of all, and half that of the levels on either side."""
    pulls = rises @ precision
    pulls = np.column_stack([pulls.sum(axis=1), pulls])
    surprises = np.mean(pulls**2, axis=0) / np.abs(np.r_[precision.sum(), np.diag(precision)])
    near = (surprises[1:] + surprises[:-1] + 1e-300) / (2 * surprises.mean() + 1e-300)
    return np.repeat(scale * (1 + near) / 2, len(_ACROSS))
