"""Runs on a bound of the output, which say only that the process lies at or past it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads a submodule when it is first used

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.model.codec import stored
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.observations.normal import Observation
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Merger, Sites
from dask_svecchia.model.variance_correction import Correction, Moments
from dask_svecchia.storage.runs import Runs

_EXPECTED = 3.0  # a run that the others already put so many deviations past its bound adds nothing


@stored("censored")
@dataclass(frozen=True, eq=False)
class Censored(Observation):
    """Stand-ins for some of the runs on a bound. The others are left out of the process."""

    rows: Integers  # in rising order
    values: Floats  # of the transformed output
    nuggets: Floats

    @classmethod
    def of(cls, runs: Runs, laws: Marginals, variance: Floats, cautious: Mask) -> "Censored":
        """From the `laws` that the runs within the bounds give, under this prior `variance`.

        Each stand-in is the noisy value that would move its law's mean and variance just as
        cutting it off at the bound does: one pass of expectation propagation. A `cautious` law is
        wide only to be safe, so its run stands in only if the mean falls short of the bound.
        """
        rows, y = runs.row, runs.y[:, 0]
        outward = np.where(y <= laws.output.floor, -1.0, 1.0)
        past = outward * (laws.location - laws.output(y)) / laws.scale
        z = np.clip(past, -1e3, _EXPECTED)
        shift = math.sqrt(2 / math.pi) / scipy.special.erfcx(-z / math.sqrt(2))
        shrink = np.minimum(shift * (shift + z), 1 - 1e-9)
        values = laws.output(y) + outward * laws.scale * (z + shift / shrink)
        nuggets = laws.scale**2 * (1 / shrink - 1) / variance
        kept = np.flatnonzero(past < np.where(cautious, 0, _EXPECTED))
        kept = kept[np.argsort(rows[kept])]
        return cls(runs.noise is not None, rows[kept], values[kept], nuggets[kept])

    def informative(self, parameters: Parameters, merger: Merger, runs: Runs) -> Runs:
        within, codes = ~parameters.output.on_bound(runs.y[:, 0]), merger.codes(runs.x)
        standing_in = np.isin(runs.row, self.rows) & ~np.isin(codes, codes[within])
        return runs.take(within | standing_in)

    def pseudo_data(self, parameters: Parameters, sites: Sites) -> tuple[Floats, Floats]:
        values, nuggets = super().pseudo_data(parameters, sites)
        censored = np.isin(sites.row, self.rows)
        which = np.searchsorted(self.rows, sites.row[censored])
        values[censored] = self.values[which]
        nuggets[censored] += self.nuggets[which]
        return values, nuggets

    def unskewed(self, correction: Correction, moments: Moments) -> Mask:
        """A law that is wide only to be safe must not push its mean away from the bound."""
        return correction.is_precautionary(moments)
