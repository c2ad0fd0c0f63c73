"""A sum of simple terms, each a product of polynomials or steps in a few inputs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dask_svecchia.arrays import Floats, Integers, spans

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
        values, steps = np.ones((len(u), len(self.input) + 1)), self.degree == 0
        values[:, np.flatnonzero(steps)] = np.clip(self._climbs(u)[:, steps], 0, 1)
        curved, inside = np.flatnonzero(~steps), np.clip(u, 0, 1)
        values[:, curved] = self._table(inside)[:, self.input[curved], self.degree[curved]]
        if (beyond := (inside != u).any(axis=1)).any():
            excess = (u - inside)[beyond][:, self.input] * ~steps
            values[beyond, :-1] += excess * self.slopes(inside[beyond])[:, :-1]
        return values

    def slopes(self, u: Floats) -> Floats:
        """The derivatives of those values, each by its own input."""
        series = np.pad(
            legendre.legder(np.eye(self.degree.max(initial=1) + 1), scl=2), ((0, 1), (0, 0))
        )
        table = np.einsum("ijk,kl->ijl", self._table(np.clip(u, 0, 1)), series)
        rising = (abs(self._climbs(u) - 0.5) < 0.5) / (self.end - self.start)
        slopes = np.where(self.degree == 0, rising, table[:, self.input, self.degree])
        return np.pad(slopes, ((0, 0), (0, 1)))

    def _climbs(self, u: Floats) -> Floats:
        return (u[:, self.input] - self.start) / (self.end - self.start)

    def _table(self, u: Floats) -> Floats:
        return np.asarray(legendre.legvander(2 * u - 1, self.degree.max(initial=1)), float)


@dataclass(frozen=True, eq=False)
class Expansion:
    """Σ coefficient × Π factors."""

    input: Integers  # these four are the `Factors`
    degree: Integers
    start: Floats
    end: Floats
    terms: Integers  # (terms, most factors in one), padded with -1
    coefficients: Floats

    @property
    def factors(self) -> Factors:
        return Factors(self.input, self.degree, self.start, self.end)

    def __call__(self, u: Floats) -> Floats:
        total = np.empty(len(u))
        for rows in self._blocks(u):
            total[rows] = (products(self.factors(u[rows]), self.terms) * self.coefficients).sum(1)
        return total

    def variance(self, u: Floats) -> Floats:
        """Of points within a step, which may lie on either side of the real jump."""
        total, steps = np.zeros(len(u)), np.flatnonzero(self.degree == 0)
        climbs = (u[:, self.input[steps]] - self.start[steps]) / (self.end - self.start)[steps]
        for step, climb in zip(steps, climbs.T, strict=True):
            if len(rows := np.flatnonzero(abs(climb - 0.5) < 0.5)):
                values, users = self.factors(u[rows]), (self.terms == step).any(axis=1)
                values[:, step] = 1.0
                heights = (products(values, self.terms[users]) * self.coefficients[users]).sum(1)
                total[rows] += heights**2 * climb[rows] * (1 - climb[rows])
        return total

    def gradient(self, u: Floats) -> Floats:
        gradient = np.zeros((len(u), u.shape[1] + 1))
        for rows in self._blocks(u):
            values, slopes = self.factors(u[rows]), self.factors.slopes(u[rows])
            for k, own in enumerate(self.terms.T):
                others = products(values, np.delete(self.terms, k, axis=1)) * self.coefficients
                at = slice(None), np.append(self.input, -1)[own]
                np.add.at(gradient[rows], at, others * slopes[:, own])
        return gradient[:, :-1]

    def _blocks(self, u: Floats) -> list[slice]:
        return list(spans(len(u), max(1, _ENTRIES // max(len(self.terms), u.shape[1]))))


def products(values: Floats, terms: Integers) -> Floats:
    """The (n, terms) products of factors with these `values`."""
    total = np.ones((len(values), len(terms)))
    for column in terms.T:
        if (column >= 0).any():
            total *= values.take(column, axis=1)
    return total
