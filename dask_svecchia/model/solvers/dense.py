"""Condition on every run at once, through one factor of their whole covariance.

As in `kernels.block`, one run, the anchor, is eliminated by hand, so that rounding is relative to
the variogram and not to the process variance. The jitter starts at that rounding, and grows until
the factor is sound.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import lapack

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.kernels.cholesky import TILE
from dask_svecchia.kernels.products import dense_conditionals, squared_distances
from dask_svecchia.model.matern import family, variogram

MOST_DENSE = 3000
"""The most runs that are conditioned on at once. Their factor takes 72 MB."""

_ROUNDING, _ROWS = 2.0**-50, 128

_factors: WeakValueDictionary[bytes, "DenseFactor"] = WeakValueDictionary()


def anchor_last(z: Floats) -> Integers:
    """An order of the sites that ends with the one nearest their middle."""
    return np.argsort(-np.square(z - z.mean(axis=0)).sum(axis=1), kind="stable")


@dataclass(frozen=True, eq=False)
class DenseFactor:
    """Of the correlations of runs at `z`, whose last is the anchor. Its size is padded to tiles."""

    z: Floats
    nuggets: Floats
    nu: float
    reach: Floats  # the variogram from the anchor to the others
    lower: Floats
    jitter: float
    raised: bool  # more than the least jitter was needed

    @classmethod
    def shared(cls, z: Floats, nuggets: Floats, nu: float, added: float) -> "DenseFactor":
        """`of`, unless a process with other residuals already holds this factor."""
        key = hashlib.sha256(np.r_[z.ravel(), nuggets, nu, added].tobytes()).digest()
        factor = _factors[key] = _factors.get(key) or cls.of(z, nuggets, nu, added)
        return factor

    @classmethod
    @serial_blas()
    def of(cls, z: Floats, nuggets: Floats, nu: float, added: float = 0.0) -> "DenseFactor":
        n, size = len(z) - 1, -(-(len(z) - 1) // TILE) * TILE
        reach = variogram(nu, np.square(z[:n] - z[n]).sum(axis=1))
        slack, keep = (nuggets[n] + reach) / (1 + nuggets[n]), (1 - reach) / (1 + nuggets[n])
        least = _ROUNDING * math.sqrt(n) * (reach.max(initial=0.0) + 1e-30)
        jitter, lower = least, np.eye(size)
        while True:
            for rows in spans(n, _ROWS):
                gamma = variogram(nu, squared_distances(z[rows], z[: rows.stop]))
                whole = slack[rows, None] + keep[rows, None] * reach[: rows.stop]
                lower[rows, : rows.stop] = whole - gamma
            lower[range(n), range(n)] += nuggets[:n] + (jitter + added)
            failed = lapack.dpotrf(lower.T, lower=0, overwrite_a=True)[1]
            if jitter > 1 or not (failed or np.diag(lower).min(initial=1) ** 2 < jitter / 4):
                return cls(z, nuggets, nu, reach, lower, jitter + added, jitter > least)
            jitter, lower = 10 * jitter, np.eye(size)

    @property
    def pull(self) -> Floats:
        """How much of the anchor's value each of the others is expected to have."""
        return (1 - self.reach) / (1 + self.nuggets[-1])

    @property
    def log_determinant(self) -> float:
        """Of the whole correlation matrix."""
        return float(2 * np.log(np.diag(self.lower)).sum() + np.log1p(self.nuggets[-1]))

    def whiten(self, vectors: Floats) -> Floats:
        """L⁻¹ times (sites, k) vectors, where L is the factor of the whole correlation matrix."""
        nugget, anchored = self.nuggets[-1], vectors[-1]
        slack = (nugget + self.reach[:, None]) / (1 + nugget)
        white = self._solve((vectors[:-1] - anchored) + slack * anchored, transposed=False)
        return np.vstack([white, anchored / math.sqrt(1 + nugget)])

    def unwhiten(self, white: Floats) -> Floats:
        """L⁻ᵀ times them."""
        solved = self._solve(white[:-1], transposed=True)
        return np.vstack([solved, white[-1] / math.sqrt(1 + self.nuggets[-1]) - self.pull @ solved])

    def conditionals(self, duals: Floats, z: Floats, variances: bool) -> tuple[Floats, Floats]:
        """The (outputs, n) means at some queries and, if wanted, their variances."""
        lower = self.lower if variances else np.empty((0, 0))
        sites, reach = self._padded_sites
        nugget = float(self.nuggets[-1])
        means, left = dense_conditionals(family(self.nu), sites, nugget, reach, duals, lower, z)
        return means, np.maximum(left, self.jitter)

    def padded(self, array: Floats, value: float) -> Floats:
        """With far, weightless sites before the anchor, up to the factor's size."""
        spare = np.full((len(self.lower) + 1 - len(array), *array.shape[1:]), value)
        return np.concatenate([array[:-1], spare, array[-1:]])

    @cached_property
    def _padded_sites(self) -> tuple[Floats, Floats]:
        return self.padded(self.z, 1e60), self.padded(np.append(self.reach, 0), 1.0)[:-1]

    def _solve(self, vectors: Floats, transposed: bool) -> Floats:
        padded = np.pad(vectors, ((0, len(self.lower) - len(vectors)), (0, 0)))
        solved = lapack.dtrtrs(self.lower.T, padded, lower=0, trans=not transposed)[0]
        return np.asarray(solved[: len(vectors)], float)

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of the inverse of the whole correlation matrix."""
        inverse = lapack.dtrtri(self.lower.T, lower=0)[0][: len(self.reach)]
        anchor = (
            1 / (1 + self.nuggets[-1]) + np.square(self._solve(self.pull[:, None], False)).sum()
        )
        return np.append(np.einsum("ij,ij->i", inverse, inverse), anchor)


@dataclass(frozen=True, eq=False)
class Dense:
    """A process of unit variance, given the residuals at all its sites."""

    factor: DenseFactor
    residual: Floats
    code: Floats  # each site's
    dual: Floats  # the inverse of the whole correlation matrix, times the residuals

    @classmethod
    @serial_blas()
    def of(
        cls, z: Floats, nuggets: Floats, residual: Floats, code: Floats, nu: float, added: float
    ) -> "Dense":
        order = anchor_last(z)
        factor = DenseFactor.shared(z[order], nuggets[order], nu, added)
        dual = factor.unwhiten(factor.whiten(residual[order, None]))[:, 0]
        return cls(factor, residual[order], code[order], dual)

    @property
    def nbytes(self) -> int:
        return self.factor.lower.nbytes

    def predict(self, z: Floats, variances: bool = True) -> tuple[Floats, Floats]:
        """The means and, if wanted, the variances."""
        means, left = self.factor.conditionals(self.padded_dual[None], z, variances)
        return means[0], left

    @cached_property
    def padded_dual(self) -> Floats:
        """As `DenseFactor.conditionals` takes it."""
        return self.factor.padded(np.append(self.dual[:-1], self.residual[-1]), 0.0)

    @serial_blas()
    def leave_out(self, z: Floats, codes: Floats) -> tuple[Floats, Floats]:
        """The same at points with these codes, each without the site that has its code."""
        factor, ranked = self.factor, np.argsort(self.code)
        at = ranked[np.minimum(np.searchsorted(self.code[ranked], codes), len(ranked) - 1)]
        variances = 1 / factor.precisions[at]
        means = self.residual[at] - self.dual[at] * variances
        variances = np.maximum(variances - factor.nuggets[at] - factor.jitter, factor.jitter)
        if (absent := self.code[at] != codes).any():
            means[absent], variances[absent] = self.predict(z[absent])
        return means, variances

    @serial_blas()
    def weights(self, z: Floats) -> Floats:
        """The (queries, sites) weights of the residuals in the means."""
        factor = self.factor
        gamma = variogram(factor.nu, np.square(z[:, None] - factor.z).sum(axis=2))
        return factor.unwhiten(factor.whiten(1 - gamma.T)).T
