"""What the runs say of their inputs: which are whole, flags, fractions or over decades."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import bounds, scramble
from dask_svecchia.storage.runs import Dataset, Piece
from dask_svecchia.studies.domain.factors import Columns

DECADES = 100.0
"""The least ratio of the ends of values that are taken to lie over decades."""

_SAMPLE = 8192
_FEWEST = 5  # distinct runs; fewer may be round numbers by habit
_LARGEST_WHOLE = 2.0**50  # beyond this, nearly every double is whole
_STEADY = 0.04  # the most that a sum of rounded fractions varies, as a share of what its terms do


class InputSurvey(NamedTuple):
    """One pass over the inputs of all the runs, failed ones included."""

    x: Floats  # a random sample, in row order
    whole: Mask  # only whole numbers occur, and more than one
    signs: Mask  # only -1 and 1 occur
    sums: dict[Columns, float]  # the total of each set of fractions

    @classmethod
    def of(cls, runs: Dataset, executor: Executor) -> "InputSurvey":
        executor = executor.local if runs.in_memory else executor
        parts = executor.map(partial(_look, _SAMPLE / runs.size), runs.pieces)
        rows, xs, wholes, signs, lows, highs = zip(*parts, strict=True)
        x = np.vstack(xs)[np.argsort(np.concatenate(rows))]
        enough = len(distinct := np.unique(x, axis=0)) >= _FEWEST
        sums = _sums(distinct) if enough else {}
        varies = enough & (np.max(highs, axis=0) > np.min(lows, axis=0))
        return cls(x, np.all(wholes, axis=0) & varies, np.all(signs, axis=0) & varies, sums)


def is_whole(values: Floats) -> Mask:
    return (values == np.rint(values)) & (abs(values) < _LARGEST_WHOLE)


def spans_decades(values: Floats) -> bool:
    """Whether they are positive, far apart, and more even in the logarithm than they are."""
    values = np.unique(values[np.isfinite(values)])
    if len(values) < _FEWEST or not 0 < DECADES * values[0] <= values[-1]:
        return False
    even = np.linspace(0, 1, len(values))
    plain, logged = (abs((v - v[0]) / np.ptp(v) - even).mean() for v in (values, np.log(values)))
    return bool(logged < plain / 2)


def _look(share: float, piece: Piece) -> tuple[Integers, Floats, Mask, Mask, Floats, Floats]:
    runs = piece.load()
    drawn = scramble(runs.row) <= share * 2.0**64
    whole, signs = np.array([is_whole(runs.x).all(axis=0), (abs(runs.x) == 1).all(axis=0)])
    return runs.row[drawn], runs.x[drawn], whole, signs, *bounds(runs.x)


def _sums(x: Floats) -> dict[Columns, float]:
    found: dict[Columns, float] = {}
    usable = np.flatnonzero((x.min(axis=0) >= 0) & (np.ptp(x, axis=0) > 0))
    for members in _candidates(x, usable) if len(usable) > 1 else ():
        members = np.setdiff1d(members, [column for taken in found for column in taken])
        sums = x[:, members].sum(axis=1)
        if len(members) < 2 or sums.std() > _STEADY * np.linalg.norm(x[:, members].std(axis=0)):
            continue
        # An input too small to spoil a sum is no part of it, unless it makes the sum steadier.
        members = members[(sums[:, None] - x[:, members]).std(axis=0) > 1.05 * sums.std()]
        sums = x[:, members].sum(axis=1)
        if len(members) > 1 and np.ptp(sums) < 2 * _STEADY * sums.mean():
            found[tuple(members.tolist())] = _roundest(sums)
    return found


def _candidates(x: Floats, usable: Integers) -> Iterator[Integers]:
    """Sets that may have a fixed sum. Regressed on the rest, a fraction has slopes of -1 or 0."""
    sizes = x[:, usable].std(axis=0)
    if len(x) > len(usable) + 1:
        standard = (x[:, usable] - x[:, usable].mean(axis=0)) / sizes
        _, lengths, axes = np.linalg.svd(standard, full_matrices=False)
        precision = (axes.T / np.maximum(lengths, 1e-10 * lengths[0]) ** 2) @ axes
        for j in np.argsort(-sizes, kind="stable"):
            slopes = precision[j] / precision[j, j] * sizes[j] / sizes
            yield usable[abs(slopes - 1) < 0.3]
    yield usable[x[:, usable].max(axis=0) <= 1]  # these need no more runs than inputs
    yield usable


def _roundest(sums: Floats) -> float:
    """The number with the fewest digits that the sums agree with."""
    centre = sums.mean()
    rounded = (float(f"{centre:.{digits}g}") for digits in range(1, 18))
    return next(each for each in rounded if abs(each - centre) <= sums.std() + 1e-12 * centre)
