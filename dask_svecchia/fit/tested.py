"""Predict held-out runs and the probes with a process, for the evidence that selection needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats, root_mean_square
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.selection import Witnesses
from dask_svecchia.fit.variance_correction import fit_local
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.tails import NORMAL
from dask_svecchia.model.variance_correction import Moments

_ROUGHLY = 0.5  # nats


@dataclass(frozen=True, eq=False)
class Tested:
    """An uncorrected process, and its predictions of the held-out outputs `y`."""

    problem: Problem
    process: Process
    y: Floats
    moments: Moments
    raised: Floats

    @classmethod
    def on(cls, problem: Problem, sites: Sites, process: Process) -> "Tested":
        return cls(problem, process, sites.y, *problem.leave_out(process, sites))

    @property
    def rough_error(self) -> float:
        """The RMSE of its medians, which needs no correction."""
        output = self.process.model.parameters.output
        return root_mean_square(output.inverse(self.moments.mean) - self.y)

    @cached_property
    def evidence(self) -> Witnesses:
        """Always with the local correction, so that no choice depends on that setting."""
        squares = (self.process.model.parameters.output(self.y) - self.moments.mean) ** 2
        process = self.process.changed(correction=fit_local(self.moments, squares, _ROUGHLY))
        return evidence_on(self.problem, process, process.marginals(self.moments), self.y)


def evidence_on(problem: Problem, process: Process, held_out: Marginals, y: Floats) -> Witnesses:
    """That on a corrected process, given its laws for the held-out outputs `y`."""
    probed = replace(process.marginals(problem.probed(process)), tails=NORMAL)
    held_out = replace(held_out, tails=NORMAL)  # under which a wild error would cost little
    with np.errstate(all="ignore"):  # a wild candidate has an infinite risk
        return Witnesses.of(held_out, y, probed)
