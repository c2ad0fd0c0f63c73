"""What observations did and did not constrain, in plain words."""

from itertools import combinations

import numpy as np
from scipy.stats import rankdata

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.calibration.modes import ends_reached, levels_of, modes_of
from dask_svecchia.studies.calibration.prior import Prior

_GRADES = ((0.25, "Well constrained"), (0.7, "Partly constrained"), (np.inf, "Barely constrained"))
_BINS, _PAIR_BINS = 40, 6
_TIED = 0.4  # mutual information, about that of normals with a correlation of 0.8
_MOST_PAIRED, _MOST_NAMED = 30, 12


def credible_shares(prior: Prior, theta: Floats) -> dict[str, float]:
    """By free parameter, the least share of its prior that holds 90% of the draws, over 90%.

    Unlike a deviation, this is small for two narrow modes that lie far apart. Of levels, one
    is always left, so that one does not count.
    """
    shares = {}
    for k in prior.free:
        edges = np.unique(np.quantile(prior.sample[:, k], np.arange(_BINS) / _BINS, method="lower"))
        before, after = (
            np.bincount(np.searchsorted(edges[1:], x[:, k], "right"), minlength=len(edges)) / len(x)
            for x in (prior.sample, theta)
        )
        order = np.argsort(-after / before, kind="stable")
        held, used = (np.r_[0, np.cumsum(each[order])] for each in (after, before))
        least = 0 if levels_of(prior, k) is None else min(used[1], 0.8)
        shares[prior.names[k]] = float(max(np.interp(0.9, held, used) - least, 0) / (0.9 - least))
    return dict(sorted(shares.items(), key=lambda item: item[1]))


def grade(share: float) -> str:
    return next(words for most, words in _GRADES if share <= most)


def identifiability(prior: Prior, theta: Floats) -> list[str]:
    """Sentences on the draws `theta`."""
    shares = credible_shares(prior, theta)
    graded = {
        words: [n for n, share in shares.items() if grade(share) == words] for _, words in _GRADES
    }
    said = [f"{words}: {_listed(names)}." for words, names in graded.items() if names]
    columns = {name: prior.names.index(name) for name in shares}
    modes = {name: modes_of(prior, theta, k) for name, k in columns.items()}
    ends = [name for name, k in columns.items() if all(ends_reached(prior, k, modes[name]))]
    if split := [name for name in columns if len(modes[name]) > 1 + (name in ends)]:
        said.append(
            f"Separate ranges of {_listed(split)} fit, so a mean or a single interval would "
            "mislead; each mode is given apart."
        )
    if ends:
        said.append(
            f"Both ends of the range of {_listed(ends)} fit. For an angle they are one mode; for "
            "anything else, the best values may lie beyond them."
        )
    pairs = [
        f"{a} with {b}"
        for (a, i), (b, j) in combinations(list(columns.items())[:_MOST_PAIRED], 2)
        if _information(theta[:, [i, j]]) > _TIED + _information(prior.sample[:, [i, j]])
    ]
    if pairs:
        said.append(
            f"One can make up for the other, so they are better known together: {_listed(pairs)}."
        )
    return said


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (
        len(names) > _MOST_NAMED
    )


def _information(pair: Floats) -> float:
    bins = ((rankdata(pair, axis=0) - 1) * _PAIR_BINS / len(pair)).astype(int)
    joint = np.bincount(bins @ [_PAIR_BINS, 1], minlength=_PAIR_BINS**2) / len(pair)
    apart = np.outer(*(joint.reshape(_PAIR_BINS, -1).sum(axis=axis) for axis in (1, 0))).ravel()
    return float(joint[joint > 0] @ np.log(joint[joint > 0] / apart[joint > 0]))
