"""What a run is worth to an optimisation, given the runs that are taken but not yet made."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, softmax

from dask_svecchia.arrays import Floats
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.studies.choosing.aims import Aims
from dask_svecchia.studies.choosing.improvement import log_expected_improvement
from dask_svecchia.studies.choosing.pareto import Unclaimed, undominated
from dask_svecchia.studies.responses import Responses

_NODES = np.linspace(-4, 4, 25)
_MARGIN = 0.2  # of a front's extent, by which its reference point lies beyond it


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The expected improvement, or gain in hypervolume, times the chance of keeping the limits.

    Until some run is predicted to keep them, that chance is all that counts.
    """

    aims: Aims
    responses: Responses
    front: Floats  # the costs to beat

    def reaching(self, x: Floats) -> "Acquisition":
        """With the front moved on to the predictions at `x`, where those are better."""
        if not len(x):
            return self
        costs, excess = self.responses.in_blocks(self._predicted, x)
        costs = np.vstack([self.front, costs[excess == 0]])
        return replace(self, front=costs[undominated(costs)])

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The logarithms of the worth, and of that chance."""
        (laws,), kept = self.responses.laws(x, False), np.zeros(len(x))
        for limit in self.aims.limits:
            k = limit.response
            kept += log_ndtr(limit.deviate(laws[k], self.aims.responses[k].cells))
        return kept + (self._log_gain(laws) if len(self.front) else 0.0), kept

    def _predicted(self, x: Floats) -> tuple[Floats, Floats]:
        (laws,) = self.responses.laws(x, False)
        return self.aims.judged([law.quantile(0.5).reshape(len(x), -1) for law in laws])

    def _log_gain(self, laws: list[Marginals]) -> Floats:
        signs = self.aims.signs
        if len(signs) == 1:
            best = -signs[0] * self.front[0, 0]
            return log_expected_improvement(laws[0], best, maximize=signs[0] > 0)
        nodes = [-sign * law.at(_NODES[:, None]).T for sign, law in zip(signs, laws, strict=False)]
        with np.errstate(divide="ignore"):
            gain = self._unclaimed.expected_gain(nodes, softmax(-(_NODES**2) / 2))
            return np.log(np.maximum(gain, 0))

    @cached_property
    def _unclaimed(self) -> Unclaimed:
        """A limit on an objective is where its part of the reference point lies."""
        extent = np.maximum(np.ptp(self.front, axis=0), self.aims.spreads / len(self.front) ** 2)
        reference = self.front.max(axis=0) + _MARGIN * extent
        for k, sign, value in self.aims.limits:
            if k < len(reference) and sign == -self.aims.signs[k]:
                reference[k] = sign * value
        return Unclaimed.of(self.front, reference)
