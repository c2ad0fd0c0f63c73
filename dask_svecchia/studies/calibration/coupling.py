"""Observed outputs whose emulator errs in them together."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import warn
from dask_svecchia.predict.correlation import symmetric_root
from dask_svecchia.studies.calibration.observations import Observations

_MOST_JOINED = 256  # values of the emulator; past that, their factor costs more than they do
_NOTICED = 0.2  # a correlation between the whole errors of two rows
_DRAWS, _MOST_NUMBERS = 20_000, 2**24


class Coupling(NamedTuple):
    """Some series of one model, each of which is one of its processes."""

    series: list[int]
    queries: Integers
    matrix: Floats  # the correlation of their errors at one point


def couplings(observed: Observations, most: float = _MOST_JOINED) -> list[Coupling]:
    """Sets of two series or more. The strongest ties are kept, while a set needs `most` values."""
    found = []
    for i, member in enumerate(observed.members):
        errors = member.surrogate.correlation
        own = [k for k, each in enumerate(observed.series) if each.member == i and errors.groups]
        processes = np.array([observed.series[k].processes[0] for k in own], int)
        matrix = errors.matrix[np.ix_(processes, processes)]
        labels = _joined(matrix, np.array([len(observed.series[k].points) for k in own]), most)
        for label in np.flatnonzero(np.bincount(labels) > 1):
            at = np.flatnonzero(labels == label)
            queries = np.r_[tuple(observed.series[own[k]].queries for k in at)]
            found.append(Coupling([own[k] for k in at], queries, matrix[np.ix_(at, at)]))
    return found


def _joined(matrix: Floats, sizes: Integers, most: float) -> Integers:
    labels, sizes, (first, second) = (
        np.arange(len(sizes)),
        sizes.copy(),
        np.triu(matrix, 1).nonzero(),
    )
    for pair in np.argsort(-abs(matrix[first, second]), kind="stable"):
        a, b = labels[first[pair]], labels[second[pair]]
        if a != b and sizes[a] + sizes[b] <= most:
            labels[labels == b] = a
            sizes[a] += sizes[b]
    return labels


def warn_of_cut_ties(observed: Observations) -> None:
    """Say so if a calibration cannot afford a correlation that matters."""
    labels, shares = np.arange(len(observed.series)), _shares(observed)
    for each in couplings(observed):
        labels[each.series] = each.series[0]
    for series, _, matrix in couplings(observed, np.inf):
        roots = np.sqrt([shares[observed.series[k].rows].mean() for k in series])
        lost = abs(matrix * np.outer(roots, roots))[labels[series, None] != labels[series]]
        if lost.max(initial=0) > _NOTICED:
            warn(
                f"The emulator's errors in {len(series)} outputs are correlated, but a calibration "
                f"joins at most {_MOST_JOINED} of its values, so the posterior may be too narrow. "
                "Thin the observations, or give fewer distinct controls."
            )


def exceeding(observed: Observations, threshold: float) -> Floats | None:
    """At the true values, the chance that at least 1, 2, ... rows miss by over so many deviations.

    It is simulated, with errors that are normal, and correlated among the outputs at one point.
    None if no such errors are.
    """
    if not (coupled := couplings(observed, np.inf)):
        return None
    generator, shares = np.random.default_rng(0), _shares(observed)
    draws = int(np.clip(_MOST_NUMBERS // len(observed), 1000, _DRAWS))
    counts, left = np.zeros(draws, int), np.ones(len(observed), bool)
    for each in coupled:
        series, root = [observed.series[k] for k in each.series], symmetric_root(each.matrix)
        points = np.nan_to_num(np.vstack([s.points[s.point] for s in series]))
        point = np.unique(points, axis=0, return_inverse=True)[1]
        rows = np.concatenate([s.rows for s in series])
        output = np.repeat(np.arange(len(series)), [len(s.rows) for s in series])
        for here in (point == k for k in range(point.max() + 1)):
            share = shares[rows[here]]
            errors = generator.standard_normal((draws, len(root))) @ root[:, output[here]]
            others = generator.standard_normal(errors.shape) * np.sqrt(1 - share)
            counts += np.sum(abs(errors * np.sqrt(share) + others) > threshold, axis=1)
        left[rows] = False
    counts += generator.binomial(left.sum(), 2 * ndtr(-threshold), draws)
    return np.cumsum(np.bincount(counts, minlength=len(observed) + 1)[::-1])[-2::-1] / draws


def _shares(observed: Observations) -> Floats:
    """The emulator's usual share of each row's variance; 0 for the cells of a field."""
    variance = np.zeros(len(observed))
    usual = {
        i: (model.unexplained * model.outputs.spreads**2)
        for i, model in enumerate(member.surrogate for member in observed.members)
        if model.correlation.groups
    }
    for each in (each for each in observed.series if each.member in usual):
        variance[each.rows] = usual[each.member][each.processes[0]]
    return variance / (variance + observed.std**2 + observed.discrepancy**2)
