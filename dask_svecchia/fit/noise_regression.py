"""Regress the logarithm of the noise variance on the inputs.

Terms come in groups, each with a prior variance that MacKay's rule sets from the evidence. A group
that the runs do not support shrinks to nothing.
"""

import math
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.fit.variance_correction import screen
from dask_svecchia.model.observations.noise import NoiseLaw, waves

_ORDERS = range(1, 4), range(4, 17)  # the broad and the fine terms of one input
_PAIR_ORDERS, _MOST_INPUTS, _MOST_PAIRED = range(1, 6), 10, 4
_STEPS, _STRIDE, _WILDEST = 30, 1.5, 30.0
_SUPPORT = 6.0  # the squared standard errors by which a group must differ from 0


class Residuals(NamedTuple):
    """What each site says of the noise, in the units of the transformed output."""

    place: Floats
    square: Floats  # of the error with which the other sites predict its mean
    variance: Floats  # what the process adds to that
    runs: Floats
    within: Floats  # its runs' sum of squares about their mean

    def scores(self, log: Floats) -> tuple[Floats, Floats]:
        """The likelihood's derivative by each site's log variance, and its information."""
        noise = np.exp(log)
        total = self.variance + noise / self.runs
        share, spare = noise / self.runs / total, self.runs - 1
        surprise = np.minimum(self.square / total, _WILDEST)
        scatter = np.minimum(self.within / noise, _WILDEST * spare)
        return (share * (surprise - 1) + scatter - spare) / 2, (share**2 + spare) / 2


class _GroupFit(NamedTuple):
    groups: list[Integers]
    coefficients: Floats  # the constant is first
    support: Floats  # for each group


def regress(evidence: Residuals, varies: Mask) -> tuple[NoiseLaw, float] | None:
    """The law and the variance that it multiplies; None if the noise seems even."""
    level = math.log((evidence.square.sum() + evidence.within.sum()) / evidence.runs.sum() + 1e-300)
    level = _fit(evidence, [], level).coefficients[0]
    scores, information = evidence.scores(np.full(len(evidence.runs), level))
    inputs, precisions = screen(evidence.place[:, varies], scores / np.sqrt(information + 1e-12))
    inputs = np.flatnonzero(varies)[inputs[np.argsort(precisions)[:_MOST_INPUTS]]].tolist()
    singles = [np.array([((k, j), (0, 0)) for j in each]) for k in inputs for each in _ORDERS]
    found = _supported(_fit(evidence, singles, level))
    strong = list(dict.fromkeys(group[0, 0, 0] for group in found))[:_MOST_PAIRED]
    orders = [*product(_PAIR_ORDERS, repeat=2)]
    pairs = [np.array([((a, i), (b, j)) for i, j in orders]) for a, b in combinations(strong, 2)]
    found = _supported(_fit(evidence, found + pairs, level)) if pairs else found
    if not found:
        return None
    (level, *coefficients), terms = _fit(evidence, found, level).coefficients, np.vstack(found)
    logs = waves(evidence.place, terms) @ coefficients
    law = NoiseLaw(terms, np.array(coefficients), logs.min(), logs.max())
    return law, math.exp(level)


def _supported(fit: _GroupFit) -> list[Integers]:
    return [fit.groups[i] for i in np.argsort(-fit.support) if fit.support[i] > _SUPPORT]


def _fit(evidence: Residuals, groups: list[Integers], level: float) -> _GroupFit:
    """Fisher scoring, with the groups' variances updated at each step."""
    terms = np.vstack([np.zeros((1, 2, 2), int), *groups])
    which = np.repeat(np.arange(1 + len(groups)), [1, *map(len, groups)])
    basis, decay = waves(evidence.place, terms), np.maximum(terms[..., 1].sum(axis=1), 1) ** -3.0
    coefficients, sizes = np.r_[level, np.zeros(len(terms) - 1)], np.ones(1 + len(groups))
    for _ in range(_STEPS):
        precision = np.where(which > 0, 1 / (sizes[which] * decay), 1e-6)
        scores, information = evidence.scores(basis @ coefficients)
        covariance = np.linalg.inv((basis.T * information) @ basis + np.diag(precision))
        step = covariance @ (scores @ basis - precision * coefficients * (which > 0))
        coefficients = coefficients + step / max(abs(basis @ step).max() / _STRIDE, 1)
        used = np.bincount(which, 1 - precision * np.diag(covariance))
        sizes = np.clip(np.bincount(which, coefficients**2 / decay) / (used + 1e-12), 1e-8, 1e3)
    own = (np.flatnonzero(which == 1 + i) for i in range(len(groups)))
    support = [
        coefficients[i] @ np.linalg.solve(covariance[np.ix_(i, i)], coefficients[i]) for i in own
    ]
    return _GroupFit(groups, coefficients, np.array(support))
