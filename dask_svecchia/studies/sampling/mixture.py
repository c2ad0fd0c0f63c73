"""A mixture of normal laws that follows a cloud of particles, modes and bends included."""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from dask_svecchia.arrays import Floats, Integers

_MOST_PARTS, _SWEEPS = 32, 6
_PATCHES, _PATCHED_FROM = (4, 8, 8), 1000  # the parts of each patchwork, and the points for it
_WIDER = 1.1  # a proposal should reach a little past its target
_FIELDS = attrgetter("shares", "means", "roots")


def root_of(covariance: Floats) -> Floats:
    """Cholesky factors, of matrices that may be singular to rounding."""
    diagonal = np.einsum("...ii->...i", covariance)[..., None] * 1e-12 + 1e-28
    return np.linalg.cholesky(covariance + diagonal * np.eye(covariance.shape[-1]))


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """Part k has the weight `shares[k]`, and draws `means[k] + roots[k] @ normal`."""

    shares: Floats
    means: Floats
    roots: Floats

    @classmethod
    def of(cls, x: Floats, weights: Floats) -> "NormalMixture":
        """Fit by expectation–maximisation, doubling the parts while that pays.

        Two modes side by side may need four parts before any gain shows, so one failure is let go.
        """
        weights, dims = weights / weights.sum(), x.shape[1]
        count, spread = 1 / np.sum(weights**2), np.atleast_2d(np.cov(x.T, bias=True))
        x, weights = x[weights > 1e-9], weights[weights > 1e-9]
        found = best = cls._from_members(x, weights[None], count, spread)
        price, failures = (dims + 1) * (dims + 2) / 2 * 1.5 / count, 0
        most = weights @ best.log_density(x) - price
        while failures < 2 and 2 * len(found.shares) <= min(_MOST_PARTS, count / (2 * dims + 4)):
            before, members = len(found.shares), found._halved(x, weights)
            for _ in range(_SWEEPS):
                found = cls._from_members(x, members * weights, count, spread)
                members = found.memberships(x)
            merit = weights @ found.log_density(x) - price * len(found.shares)
            failures += merit <= most or len(found.shares) <= before
            if merit > most:
                best, most = found, merit
        return cls(best.shares, best.means, best.roots * _WIDER ** (1 / math.sqrt(dims)))

    @classmethod
    def _from_members(
        cls, x: Floats, members: Floats, count: float, spread: Floats
    ) -> "NormalMixture":
        """A part with few members borrows the others' shape, but keeps its own size."""
        dims, shares = x.shape[1], members.sum(axis=1)
        kept = shares >= min(2 / count, shares.max())
        members, shares = members[kept] / shares[kept, None], shares[kept] / shares[kept].sum()
        means = members @ x
        apart = x - means[:, None]
        own = (apart * members[:, :, None]).mT @ apart
        pooled = np.tensordot(shares, own, 1) + spread * (dims / count) ** 4
        whitener = np.linalg.inv(root_of(pooled))
        sizes = np.einsum("kii->k", whitener @ own @ whitener.T) / dims + 1e-6
        borrowed = np.minimum(dims / (dims + shares * count), 1)[:, None, None] ** 2
        return cls(shares, means, root_of(own + borrowed * (sizes[:, None, None] * pooled - own)))

    def patched(self, x: Floats) -> "NormalMixture":
        """With patchworks of these points beside it, to cover tails that are too thin to pay.

        A particle stays for as long as the proposal is thin where it is. So a proposal should not
        fit as closely as it can, but give the sparse places more than their share.
        """
        generator = np.random.default_rng(0)
        x = generator.permutation(x)[:_PATCHED_FROM]
        each = [self, *(self._patchwork(x, count, generator) for count in _PATCHES)]
        shares, means, roots = map(np.concatenate, zip(*map(_FIELDS, each), strict=True))
        return NormalMixture(shares / len(each), means, roots)

    @classmethod
    def _patchwork(cls, x: Floats, count: int, generator: np.random.Generator) -> "NormalMixture":
        """From outlying seeds. A part with few members keeps its widths, but loses its slant."""
        (n, dims), variances = x.shape, x.var(axis=0) + 1e-28
        gaps = [np.sum((x - x.mean(axis=0)) ** 2 / variances, axis=1)]
        for _ in range(count):
            odds = np.min(gaps, axis=0) ** 2 + 1e-300
            seed = x[generator.choice(n, p=odds / odds.sum())]
            gaps.append(np.sum((x - seed) ** 2 / variances, axis=1))
        members = np.eye(count + 1)[:, np.argmin(gaps, axis=0)]
        for _ in range(2 * _SWEEPS):
            sizes = members.sum(axis=1, keepdims=True)
            members, sizes = (each[sizes[:, 0] >= min(3, sizes.max())] for each in (members, sizes))
            means = members @ x / sizes
            own = ((apart := x - means[:, None]) * members[:, :, None]).mT @ apart
            squares = np.einsum("kii->ki", own)
            widths = (squares + squares.sum(axis=0) / n) / (sizes + 1)
            upright = dims / 2 * widths[:, :, None] * np.eye(dims)
            roots = root_of((own + upright) / (sizes[:, :, None] + dims / 2))
            members = cls(sizes[:, 0], means, roots).memberships(x)
        shares = np.sqrt(sizes[:, 0])
        return cls(shares / shares.sum(), means, roots * _WIDER ** (1 / math.sqrt(dims)))

    def _halved(self, x: Floats, weights: Floats) -> Floats:
        """Memberships with each part cut across the axis along which it is flattest-topped.

        Two modes look flat-topped along the line between them, however short that line is.
        """
        halves = []
        for members, white in zip(self.memberships(x), self._whitened(x), strict=True):
            mass = members * weights / (members @ weights)
            fourth = (white.T * (mass * np.sum(white**2, axis=1))) @ white
            along = white @ np.hstack([np.linalg.eigh(fourth)[1], np.eye(x.shape[1])])
            squares = along**2
            # By Pearson's inequality this is at least 1, and is 1 for two points of any weights.
            peaks = mass @ squares**2 - (mass @ (squares * along)) ** 2
            side = along[:, np.argmin(peaks / np.maximum(mass @ squares, 1e-30) ** 2)] > 0
            halves += [members * side, members * ~side]
        return np.array(halves)

    def log_density(self, x: Floats) -> Floats:
        """Up to a constant."""
        terms = self._terms(x)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def memberships(self, x: Floats) -> Floats:
        """(parts, n) the probability that each point came from each part."""
        terms = self._terms(x)
        odds = np.exp(terms - terms.max(axis=0))
        return odds / odds.sum(axis=0)

    def step(self, x: Floats, size: float, generator: np.random.Generator) -> Floats:
        """A move that is reversible under the mixture. A `size` of 1 is an independent draw."""
        odds = self.memberships(x) if size < 1 else self.shares[:, None]
        part: Integers = (odds.cumsum(axis=0)[:-1] < generator.random(len(x))).sum(axis=0)
        noise = np.einsum("nij,nj->ni", self.roots[part], generator.standard_normal(x.shape))
        return self.means[part] + math.sqrt(1 - size**2) * (x - self.means[part]) + size * noise

    @cached_property
    def _inverses(self) -> Floats:
        return np.asarray(np.linalg.inv(self.roots).mT, float)

    def _whitened(self, x: Floats) -> Floats:
        return (x - self.means[:, None]) @ self._inverses

    def _terms(self, x: Floats) -> Floats:
        white = self._whitened(x)
        heights = np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        return heights[:, None] - np.einsum("kni,kni->kn", white, white) / 2
