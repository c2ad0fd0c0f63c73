"""Where one parameter's draws gather: at some levels, or in ranges that lie apart."""

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.calibration.prior import Prior

_FEW = 8  # a parameter with no more values than this has levels, whether or not they are text
_BINS = 2048
_DEPTH = 3.0  # a valley is so many times below both peaks, as for normals 4 deviations apart
# And the square root of its count, whose deviation is about 0.5, is lower by the first of these,
# plus the second for each deviation by which chance puts out the most extreme of so many windows.
_SURE, _CHANCE = 2.2, 0.8
_BULK = 0.35  # a peak holds this share of the draws on the lesser side, which no chance clump does


def levels_of(prior: Prior, k: int) -> Floats | None:
    """The values that parameter k can take, if it is text or has only a few."""
    values = np.unique(prior.sample[:, k])
    text = any(category.input == k for category in prior.categories)
    return values if text or 1 < len(values) <= _FEW else None


def modes_of(prior: Prior, theta: Floats, k: int) -> list[Floats]:
    """The draws of parameter k in each of its modes, in rising order. Levels are not split."""
    values = np.sort(theta[:, k])
    if levels_of(prior, k) is not None:
        return [values]
    allowed = np.unique(prior.sample[:, k])
    if len(allowed) > len(prior.sample) / 2:
        distinct = np.unique(values)  # copies of a particle that stuck are no mode
        return np.split(values, np.searchsorted(values, distinct[_valleys(distinct, None)]))
    # Among listed values, a gap is one that could have been drawn and was not.
    ranks = np.searchsorted(np.union1d(allowed, values), values)
    return np.split(values, _valleys(ranks.astype(float), 1.0))


def _valleys(x: Floats, step: float | None) -> list[int]:
    """Where to cut sorted draws, which cannot differ by less than `step`.

    With one mode, no window holds fewer draws than both the fullest window to its left and the
    fullest to its right, whatever the width. The surest breach of that is cut first.
    """
    steps = np.diff(np.unique(x))
    if not len(steps):
        return []
    size = max((x[-1] - x[0]) / _BINS, step or steps.min())
    bins = np.round((x - x[0]) / size).astype(int)
    below, best, cut = np.r_[0, np.cumsum(np.bincount(bins))], 0.0, 0
    for width in np.unique(np.geomspace(1, max(0.8 * bins[-1], 1), 24).astype(int)):
        # Windows run past both ends, so that a narrow mode there has one to itself.
        padded = np.pad(below, width - 1, "edge")
        counts = padded[width:] - padded[:-width]
        left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
        peaks = np.minimum(left, right)
        lesser = np.minimum(padded[:-width], len(x) - padded[width:])
        valleys = peaks >= np.maximum(_DEPTH * counts, _BULK * lesser)
        breach = np.where(valleys, np.sqrt(peaks) - np.sqrt(counts), 0)
        breach -= _SURE + _CHANCE * np.sqrt(2 * np.log(max(bins[-1] / width, 1)))
        if breach.max() > best:
            tied = np.flatnonzero(breach == breach.max())
            best, cut = breach.max(), int(padded[tied[len(tied) // 2] + width // 2])
    if not cut:
        return []
    return [*_valleys(x[:cut], step), cut, *(cut + i for i in _valleys(x[cut:], step))]


def ends_reached(prior: Prior, k: int, modes: list[Floats]) -> tuple[bool, bool]:
    """Whether the first of several modes reaches the lower bound, and the last the upper."""
    (low, high), first, last = prior.ends[k], modes[0], modes[-1]
    if len(modes) < 2 or not np.isfinite(high - low):
        return False, False
    # Runs seldom reach the very ends of an angle, so neither do the bounds.
    slack = 0.02 * (high - low)
    return bool(first[0] - low <= first.std() + slack), bool(high - last[-1] <= last.std() + slack)
