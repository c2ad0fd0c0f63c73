"""Rank correlations between inputs, through a Gaussian copula."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.names import position
from dask_svecchia.studies.domain.factors import Columns, normal_scores

Correlation: TypeAlias = Mapping[tuple[str, str], float] | str | None
"""By pair of names, Spearman's rank correlation; or "runs", for those that the runs have."""

Ranks: TypeAlias = dict[tuple[int, int], float]

_SLIGHT, _BY_CHANCE = 0.1, 1e-3  # a correlation in the runs is larger, and rarer, than these
_SHRUNK = 1 - 1e-6  # so that inputs that are copies of each other still have a law


@dataclass(frozen=True, eq=False)
class Copula:
    """The normal scores of some inputs are jointly normal. Arrays have a column for each."""

    columns: Columns
    matrix: Floats  # the scores' correlations

    @classmethod
    def of(cls, ranks: Ranks, names: Sequence[str]) -> "Copula":
        columns = tuple(sorted({i for pair, rho in ranks.items() if rho for i in pair}))
        matrix = np.eye(len(columns))
        for pair, rho in ranks.items():
            if rho:
                i, j = map(columns.index, pair)
                matrix[i, j] = matrix[j, i] = 2 * np.sin(np.pi * rho / 6)
        self = cls(columns, matrix)
        if columns and np.linalg.eigvalsh(matrix)[0] < 1e-12:
            raise InputError(self._contradiction(names))
        return self

    def __call__(self, unit: Floats) -> Floats:
        """Correlated probabilities, from independent ones."""
        # Not BLAS, whose rounding depends on the other rows.
        return np.asarray(ndtr(np.einsum("nj,ij->ni", normal_scores(unit), self._root)))

    @property
    def groups(self) -> list[Columns]:
        """Sets of inputs that are independent of one another."""
        count, labels = connected_components(self.matrix != 0) if self.columns else (0, [])
        return [tuple(np.compress(labels == k, self.columns).tolist()) for k in range(count)]

    def redrawn(self, below: Floats, up_to: Floats, kept: Integers, unit: Floats) -> Floats:
        """The probabilities of the others, given those between which each `kept` value lies.

        The score of a discrete input is only known to lie in a stretch. Two sweeps of Gibbs
        sampling draw it there, which is exact for one such input.
        """
        rest = np.setdiff1d(range(len(self.columns)), kept)
        precision, z = (
            np.linalg.inv(self.matrix[np.ix_(kept, kept)]),
            normal_scores(below / 2 + up_to / 2),
        )
        for j in [*np.flatnonzero((up_to - below > 1e-9).any(axis=0))] * 2:
            deviation, centre = (
                precision[j, j] ** -0.5,
                z[:, j] - z @ precision[j] / precision[j, j],
            )
            low, high = (
                ndtr((normal_scores(e[:, j]) - centre) / deviation) for e in (below, up_to)
            )
            z[:, j] = centre + deviation * normal_scores(low + unit[:, kept[j]] * (high - low))
        slopes = self.matrix[np.ix_(rest, kept)] @ precision
        left = self.matrix[np.ix_(rest, rest)] - slopes @ self.matrix[np.ix_(kept, rest)]
        fresh = normal_scores(unit[:, rest]) @ np.linalg.cholesky(left).T
        return np.asarray(ndtr(z @ slopes.T + fresh))

    def log_density(self, unit: Floats) -> Floats:
        z = normal_scores(unit)
        white = np.linalg.solve(self._root, z.T).T
        return np.asarray(np.sum(z**2 - white**2, axis=1) / 2 - np.log(np.diag(self._root)).sum())

    @cached_property
    def _root(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.matrix), float)

    def _contradiction(self, names: Sequence[str]) -> str:
        """Names a set of inputs that is at fault, and from which none can be spared."""
        kept = list(range(len(self.columns)))
        for k in kept[::-1]:
            others = [each for each in kept if each != k]
            if np.linalg.eigvalsh(self.matrix[np.ix_(others, others)])[0] < 1e-12:
                kept = others
        called = {k: names[self.columns[k]] for k in kept}
        unsaid = [(i, j) for i, j in combinations(kept, 2) if not self.matrix[i, j]]
        remedy = "weaken them, or take them all from one set of data"
        if unsaid:
            pair = " and ".join(called[k] for k in unsaid[0])
            remedy = (
                f"a pair that is not given counts as 0, so give that of {pair} too, or {remedy}"
            )
        return f"No joint law has these correlations of {', '.join(called.values())}; {remedy}."


def given_ranks(correlation: Any, names: Sequence[str], usable: Collection[int]) -> Ranks:
    """What a user gave, checked. Only `usable` inputs have values that can be ranked alone."""
    form = 'pass pairs of names, such as {("load", "wind"): 0.5}, or "runs"'
    if not isinstance(correlation, Mapping):
        raise InputError(f"correlation is not a dictionary; {form}.")
    ranks: Ranks = {}
    for key, rho in correlation.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError(f"correlation has the key {key!r}; {form}.")
        i, j = sorted(position(names, name, "input") for name in key)
        if i == j or ranks.get((i, j), rho) != rho:
            raise InputError(
                f"{key[0]!r} is correlated with {key[1]!r} twice; give each pair once."
            )
        if not (isinstance(rho, numbers.Real) and -1 < float(rho) < 1):
            raise InputError(
                f"The correlation of {key[0]!r} and {key[1]!r} is {rho!r}; pass a number strictly "
                "between -1 and 1. For inputs that move as one, give a table of joint draws."
            )
        if lone := [names[k] for k in (i, j) if k not in usable]:
            raise InputError(
                f"{lone[0]!r} is fixed, a category, a fraction or in a table of draws, so it has "
                "no correlation of its own; leave it out, or give a table of joint draws."
            )
        ranks[i, j] = float(rho)
    return ranks


def ranks_in(x: Floats, columns: Sequence[int]) -> Ranks:
    """Those of every pair within each set of `columns` that clearly go together in some runs."""
    varying = [i for i in columns if np.ptp(x[:, i])]
    if len(varying) < 2 or len(x) < 8:
        return {}
    matrix = _SHRUNK * np.corrcoef(ndtri(stats.rankdata(x[:, varying], axis=0) / (len(x) + 1)).T)
    bar = -ndtri(_BY_CHANCE / (len(varying) * (len(varying) - 1))) / np.sqrt(len(x) - 3)
    labels = connected_components(abs(matrix) > max(_SLIGHT, np.tanh(bar)))[1]
    pairs = np.argwhere(np.triu(labels[:, None] == labels, 1))
    return {(varying[i], varying[j]): 6 / np.pi * np.arcsin(matrix[i, j] / 2) for i, j in pairs}
