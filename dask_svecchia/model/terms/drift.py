"""The part of the errors that drifts slowly over the whole box, and so does not average out.

Neighbours are too few to learn the effect of a weak input, and what they miss is missed alike all
along a path that holds that input still. One query's law already allows for it. A joint law must
also know that its queries share it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.codec import stored
from dask_svecchia.model.terms.term import Frame, SharedError, Term

_DEGREE, _MOST_INPUTS, _MOST_TERMS, _MOST_SHARE = 4, 30, 12, 0.9
_SURE = 3.5  # standard errors, for a term to count


@stored("drift")
@dataclass(frozen=True, eq=False)
class Drift(Term):
    """A share of each variance belongs to a sum of polynomials with random coefficients."""

    share: float
    terms: Integers  # (terms, 2, 2) of each of two factors, the input and the degree
    sizes: Floats  # (terms,) the deviation of each coefficient

    measured = True

    @classmethod
    def of(cls, place: Floats, errors: Floats, relevance: Floats) -> "Drift | None":
        """The polynomials of the warped inputs that explain standardised held-out errors."""
        inputs = np.argsort(-relevance, kind="stable")[:_MOST_INPUTS].tolist()
        singles = [((k, degree), (0, 0)) for k in inputs for degree in range(1, _DEGREE + 1)]
        pairs = [((j, 1), (k, 1)) for j, k in combinations(inputs, 2)]
        terms = np.array([((0, 0), (0, 0)), *singles, *pairs])
        basis, errors = _basis(place, terms), np.clip(errors, -4, 4)
        evidence = abs(errors @ basis) / (np.sqrt(errors**2 @ basis**2) + 1e-300)
        best = np.argsort(-evidence, kind="stable")[: min(_MOST_TERMS, np.sum(evidence > _SURE))]
        if not len(best):
            return None
        sizes = np.linalg.lstsq(basis[:, best], errors, 1e-2)[0]
        share = np.sum((basis[:, best] @ sizes) ** 2) / np.sum(errors**2)
        return cls(min(float(share), _MOST_SHARE), terms[best], np.abs(sizes).astype(float))

    @property
    def variance_taken(self) -> float:
        return self.share

    def shared_errors(
        self, frame: Frame, x: Floats, place: Floats, variance: Floats
    ) -> Sequence[SharedError]:
        values = _basis(place, self.terms) * self.sizes + 1e-100
        loadings = values * np.sqrt(self.share / np.sum(values**2, axis=1, keepdims=True))
        return [SharedError(each * np.sqrt(variance)) for each in loadings.T]


def _basis(place: Floats, terms: Integers) -> Floats:
    used, inputs = np.unique(terms[..., 0], return_inverse=True)
    table = legvander(2 * np.clip(place[:, used], 0, 1) - 1, _DEGREE)
    first, second = (table[:, inputs[:, i], terms[:, i, 1]] for i in (0, 1))
    return np.asarray(first * second)
