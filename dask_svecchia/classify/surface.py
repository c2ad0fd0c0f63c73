"""The latent process as it is seen through a few hundred knots.

With K the covariance of the knots and L its Cholesky factor, a point has the features φ = L⁻¹k.
The process there is φ·w, with standard normal weights w, plus what the knots leave out, which is
taken as noise (Snelson and Ghahramani 2006). If every run is a knot, that is the exact process.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.spatial.distance import cdist

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.model.codec import stored
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.transforms import InputMap

NU = 3.5
JITTER = 1e-11
"""A share of the variance."""

_LEVEL = 4.0  # the prior variance of the constant mean, beyond the process's own
_ENOUGH = 0.01  # no knot is added where less is left out; the probit's own noise is 1
_TILE = 32


@stored("latent_prior")
@dataclass(frozen=True, eq=False)
class LatentPrior:
    """A Matérn process in the scaled `inputs`, about a constant that is unknown too.

    Every level of a category has an axis of its own, however many they are. So a point holds its
    levels' codes after its other coordinates, and `squared` adds the distances along those axes.
    """

    inputs: InputMap
    variance: float

    @property
    def total(self) -> float:
        return 2 * self.variance + _LEVEL

    @cached_property
    def _shared(self) -> InputMap:
        categories = tuple(replace(each, own=-math.inf) for each in self.inputs.categories)
        return replace(self.inputs, categories=categories)

    def points(self, x: Floats) -> Floats:
        codes = [x[:, [each.input]] for each in self.inputs.categories]
        return np.hstack([self._shared(x), *codes]) if codes else self.inputs(x)

    def apart(self, z: Floats, others: Floats) -> list[Floats]:
        """For each category, the squared distances between `points` along its levels' own axes."""
        categories = self.inputs.categories
        return [
            math.exp(2 * each.own) * (z[:, [k]] != others[:, k])
            for k, each in enumerate(categories, -len(categories))
        ]

    def squared(self, z: Floats, others: Floats) -> Floats:
        """The squared distances between `points`."""
        dims = self._shared.dims
        return sum(self.apart(z, others), cdist(z[:, :dims], others[:, :dims], "sqeuclidean"))

    def covariance(self, squares: Floats) -> Floats:
        return self.total - self.variance * variogram(NU, squares)

    def pick(self, x: Floats, most: int) -> Integers:
        """Rows to be knots: each time, the one that those before it explain least."""
        z, most = self.points(x), min(most, len(x))
        features, left = np.empty((most, len(x))), np.full(len(x), self.total)
        picked: list[int] = []
        while len(picked) < most and left.max() > max(_ENOUGH, 10 * JITTER * self.total):
            k, i = len(picked), int(left.argmax())
            column = self.covariance(self.squared(z[i : i + 1], z))[0]
            features[k] = (column - features[:k, i] @ features[:k]) / np.sqrt(left[i])
            left -= features[k] ** 2
            picked.append(i)
        return np.array(picked)


def inverse_factor(matrix: Floats) -> Floats:
    """The upper triangle U for which UUᵀ is the inverse of `matrix`."""
    return np.ascontiguousarray(lapack.dtrtri(cholesky(matrix, check_finite=False))[0])


@stored("knot_basis")
@dataclass(frozen=True, eq=False)
class KnotBasis:
    """A prior and its knots, which are in the user's units."""

    prior: LatentPrior
    knots: Floats
    whitening: Floats  # L⁻ᵀ

    @classmethod
    def of(cls, prior: LatentPrior, knots: Floats) -> "KnotBasis":
        z = prior.points(knots)
        covariance = prior.covariance(prior.squared(z, z)) + JITTER * prior.total * np.eye(len(z))
        return cls(prior, knots, inverse_factor(covariance))

    @cached_property
    def scaled(self) -> Floats:
        return self.prior.points(self.knots)

    def covariances(self, x: Floats) -> Floats:
        return self.prior.covariance(self.prior.squared(self.prior.points(x), self.scaled))

    def features(self, x: Floats) -> Floats:
        return self.covariances(x) @ self.whitening

    def noise(self, features: Floats) -> Floats:
        """The probit's own variance, and what the knots leave out."""
        return 1 + np.maximum(self.prior.total - row_squares(features), 0)


def row_squares(matrix: Floats) -> Floats:
    return np.asarray(np.einsum("...j,...j->...", matrix, matrix))


@stored("surface")
@dataclass(frozen=True, eq=False)
class Surface:
    """A basis, and the normal law of its weights."""

    basis: KnotBasis
    mean: Floats
    root: Floats  # R, where RRᵀ is their covariance

    @serial_blas()
    def score(self, x: Floats) -> Floats:
        """The latent mean over its deviation. Whole tiles keep each row's rounding its own."""
        basis, scores = self.basis, np.empty(len(x))
        for span in spans(len(x), 64 * _TILE):
            size = span.stop - span.start
            tiles = np.pad(basis.covariances(x[span]), ((0, -size % _TILE), (0, 0)))
            features = tiles.reshape(-1, _TILE, len(self.mean)) @ basis.whitening
            variance = basis.noise(features) + row_squares(features @ self.root)
            found = np.einsum("tij,j->ti", features, self.mean) / np.sqrt(variance)
            scores[span] = found.ravel()[:size]
        return scores
