"""A sum of simple terms, each a product of polynomials or steps in a few inputs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule when it is first used

from dask_svecchia.arrays import Floats, Integers, Mask, spans
from dask_svecchia.kernels.terms import add_terms, legendre, multiply_terms
from dask_svecchia.model.codec import stored

MOST_FACTORS = 8
_ENTRIES = 2**16


class Factors(NamedTuple):
    """Functions of one input each, on the unit interval.

    With a `degree` above 0, one is that Legendre polynomial, which goes on straight outside the
    interval. Otherwise it is a step, which climbs evenly from 0 at `start` to 1 at `end`.
    """

    input: Integers
    degree: Integers
    start: Floats
    end: Floats

    def __call__(self, u: Floats) -> Floats:
        """The (n, factors + 1) values. The last is 1."""
        values, steps = np.ones((len(self.input) + 1, len(u))), np.flatnonzero(self.degree == 0)
        legendre(np.ascontiguousarray(u.T), self.input, self.degree, values)
        if len(steps):
            values[steps] = np.clip(self.take(steps).climbs(u), 0, 1).T
        return values.T

    def slopes(self, u: Floats) -> Floats:
        """The derivatives of those values, each by its own input."""
        inside = np.clip(u[:, self.input], 0, 1)
        curves = 2 * scipy.special.eval_gegenbauer(
            np.maximum(self.degree - 1, 0), 1.5, 2 * inside - 1
        )
        rising = (abs(self.climbs(u) - 0.5) < 0.5) / (self.end - self.start)
        return np.pad(np.where(self.degree == 0, rising, curves), ((0, 0), (0, 1)))

    def climbs(self, u: Floats) -> Floats:
        """How far each point is from `start` to `end`."""
        return (u[:, self.input] - self.start) / (self.end - self.start)

    def take(self, which: Integers | Mask | list[int]) -> "Factors":
        return Factors(self.input[which], self.degree[which], self.start[which], self.end[which])


@stored("expansion")
@dataclass(frozen=True, eq=False)
class Expansion:
    """Σ coefficient × Π factors."""

    input: Integers  # these four are the `Factors`
    degree: Integers
    start: Floats
    end: Floats
    terms: Integers  # (terms, 4 or MOST_FACTORS), padded with -1
    coefficients: Floats
    margin: float = 0.0  # the factors' interval reaches so far past each end of the box

    name = "expansion"

    def facts(self) -> dict[str, int]:
        return {"terms": len(self.terms), "jumps": int(np.count_nonzero(self.degree == 0))}

    @property
    def factors(self) -> Factors:
        return Factors(self.input, self.degree, self.start, self.end)

    def __call__(self, u: Floats) -> Floats:
        total, u = np.zeros(len(u)), self._widened(u)
        for rows in self._blocks(u):
            add_terms(self.factors(u[rows]).T, self.terms, self.coefficients, total[rows])
        return total

    def variance(self, u: Floats) -> Floats:
        """Of points within a step, which may lie on either side of the real jump."""
        total, steps = np.zeros(len(u)), np.flatnonzero(self.degree == 0)
        if not len(steps):
            return total
        u = self._widened(u)
        for step, climb in zip(steps, self.factors.take(steps).climbs(u).T, strict=True):
            if len(rows := np.flatnonzero(abs(climb - 0.5) < 0.5)):
                values, users = self.factors(u[rows]), (self.terms == step).any(axis=1)
                values[:, step] = 1.0
                heights = np.zeros(len(rows))
                add_terms(values.T, self.terms[users], self.coefficients[users], heights)
                total[rows] += heights**2 * climb[rows] * (1 - climb[rows])
        return total

    def gradient(self, u: Floats) -> Floats:
        gradient, u = np.zeros((u.shape[1] + 1, len(u))), self._widened(u)
        for rows in self._blocks(u):
            values, slopes = self.factors(u[rows]), self.factors.slopes(u[rows])
            for k, own in enumerate(self.terms.T):
                rest = np.where(np.arange(self.terms.shape[1]) == k, -1, self.terms)
                others = products(values, rest) * self.coefficients
                np.add.at(
                    gradient[:, rows], np.append(self.input, -1)[own], (others * slopes[:, own]).T
                )
        return np.ascontiguousarray(gradient[:-1].T) / (1 + 2 * self.margin)

    def refitted(self, u: Floats, y: Floats) -> "Expansion":
        """The same terms, with the coefficients that suit these runs best."""
        columns = products(self.factors(self._widened(u)), self.terms)
        return replace(self, coefficients=np.linalg.lstsq(columns, y)[0].astype(float))

    def _widened(self, u: Floats) -> Floats:
        return (u + self.margin) / (1 + 2 * self.margin)

    def _blocks(self, u: Floats) -> list[slice]:
        return spans(len(u), max(1, _ENTRIES // len(self.terms)))


def products(values: Floats, terms: Integers) -> Floats:
    """The (n, terms) products of factors with these `values`."""
    out = np.empty((len(terms), len(values)))
    multiply_terms(np.ascontiguousarray(values.T), terms, out)
    return out.T
