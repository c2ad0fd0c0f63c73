"""How the errors of several outputs, or of several species, go together at one point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads a submodule when it is first used

from dask_svecchia.arrays import Floats, Integers

_FALSE_ALARMS = 0.005  # how often independent errors are taken for correlated ones
_OWN = 0.01  # the least share of any sum's variance that is left, so that errors never quite cancel


@dataclass(frozen=True, eq=False)
class ErrorCorrelation:
    """A correlation matrix R. With deviations σ, a sum Σ w y has the variance (wσ)ᵀ R (wσ)."""

    matrix: Floats

    @classmethod
    def of(cls, estimates: Floats, errors: Floats) -> "ErrorCorrelation":
        """From an estimate for each pair and its standard error, which is infinite if it has none.

        Groups that nothing ties together are independent. Within a group, each estimate shrinks as
        far as it is unsure beside the others' sizes, and the whole is made positive definite.
        """
        matrix, labels = np.eye(len(estimates)), _labels(estimates / errors)
        for label in np.flatnonzero(np.bincount(labels) > 1):
            at = np.ix_(labels == label, labels == label)
            known = np.isfinite(errors[at]) & (matrix[at] == 0)
            found = np.where(known, np.clip(estimates[at], -1, 1), 0)
            doubts = errors[at][known] ** 2
            spread = np.average(found[known] ** 2 - doubts, weights=1 / (doubts + _OWN))
            found[known] *= max(spread, 0) / (max(spread, 0) + doubts)
            sizes, axes = np.linalg.eigh(matrix[at] + found)
            found = axes * np.maximum(sizes, _OWN) @ axes.T
            matrix[at] = found / np.sqrt(np.outer(np.diag(found), np.diag(found)))
        return cls(matrix)

    @cached_property
    def groups(self) -> list[Integers]:
        """The sets of two or more whose errors go together."""
        labels = _connected(self.matrix != 0)
        return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]

    @cached_property
    def root(self) -> Floats:
        """The symmetric one, which favours no order and changes each error least."""
        root = np.eye(len(self.matrix))
        for group in self.groups:
            root[np.ix_(group, group)] = symmetric_root(self.matrix[np.ix_(group, group)])
        return root

    def correlated(self, normals: Floats) -> Floats:
        """From independent standard normals, (n, outputs, k)."""
        return self.root @ normals if self.groups else normals

    def deviation(self, weighted: Floats) -> Floats:
        """That of sums, given each term's weight times its deviation along the last axis."""
        size = np.max(abs(weighted), axis=-1, keepdims=True) + 1e-300
        terms = weighted / size
        return np.asarray(size[..., 0] * np.sqrt(np.sum(terms @ self.matrix * terms, axis=-1)))


def symmetric_root(matrix: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T)


def _labels(scores: Floats) -> Integers:
    """A pair may stand out alone. Or many may be slightly correlated, which counts in a sum."""
    pairs = max(len(scores) * (len(scores) - 1) // 2, 1)
    labels = _connected(abs(scores) > -scipy.special.ndtri(_FALSE_ALARMS / 4 / pairs))
    others = scores[(labels[:, None] < labels) & (scores != 0)]
    faint = len(others) and scipy.special.chdtrc(len(others), others @ others) < _FALSE_ALARMS / 2
    return 0 * labels if faint else labels


def _connected(links: np.ndarray) -> Integers:
    return np.asarray(scipy.sparse.csgraph.connected_components(links, directed=False)[1])
