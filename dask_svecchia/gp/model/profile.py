"""How the logarithm of the variance correction changes along each input.

A query's place is its warped inputs, which span [0, 1] over the training box.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from dask_svecchia.arrays import Floats, Integers

DEGREE = 4
_CHANCE = 2.0  # an input gets a curve if its evidence is over so many times that of pure chance


@dataclass(frozen=True, eq=False)
class Profile:
    """A sum of curves, which are level outside the box, and a rise past the box for idle inputs.

    An idle input's effect is hidden by the error only within the box. At k widths outside, it
    could be k times as large, so the variance is multiplied by 1 + k².
    """

    curved: Integers  # the inputs that have a curve
    coefficients: Floats  # (curved, DEGREE) of the Chebyshev polynomials from degree 1 up
    idle: Integers  # the inputs that the covariance does not see
    widths: Floats  # (idle,) where the box ends for each: 1, or 0 if the input was constant

    @classmethod
    def level(cls) -> "Profile":
        return cls(np.empty(0, int), np.empty((0, DEGREE)), np.empty(0, int), np.empty(0))

    def __call__(self, place: Floats) -> Floats:
        """The logarithm of each query's factor."""
        curves = (basis(place[:, self.curved]) * self.coefficients).sum(axis=(1, 2))
        return curves + np.log1p(np.square(self._excess(place)).sum(axis=1))

    def gradient(self, place: Floats) -> Floats:
        """Its derivatives by the place."""
        gradient, excess, u = np.zeros_like(place), self._excess(place), place[:, self.curved]
        series = chebyshev.chebder(np.pad(self.coefficients.T, ((1, 0), (0, 0))), scl=2)
        slopes = chebyshev.chebval(2 * np.clip(u, 0, 1) - 1, series, tensor=False)
        gradient[:, self.curved] = slopes * ((u >= 0) & (u <= 1))
        gradient[:, self.idle] += 2 * excess / (1 + np.square(excess).sum(axis=1, keepdims=True))
        return gradient

    def _excess(self, place: Floats) -> Floats:
        return np.asarray(place[:, self.idle] - np.clip(place[:, self.idle], 0, self.widths), float)


def basis(place: Floats) -> Floats:
    """The (n, inputs, DEGREE) polynomials."""
    return np.asarray(chebyshev.chebvander(2 * np.clip(place, 0, 1) - 1, DEGREE)[..., 1:], float)


def screen(place: Floats, surprises: Floats) -> tuple[Integers, Floats]:
    """The inputs along which squared standardised errors drift, and a prior precision for each.

    Without a drift, an input's score statistic is about `DEGREE`. The prior's variance is what
    would explain the excess.
    """
    n, spread = len(place), max(float(surprises.std()), 1e-300)
    centred, ratios = (surprises - surprises.mean()) / spread, np.empty(place.shape[1])
    for k, column in enumerate(place.T):
        terms = basis(column) - basis(column).mean(axis=0)
        ratios[k] = np.square(terms @ np.linalg.lstsq(terms, centred, 1e-3)[0]).sum() / DEGREE
    curved = np.flatnonzero(ratios > _CHANCE)
    return curved, n / 4 / (ratios[curved] - 1)
