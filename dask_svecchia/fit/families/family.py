"""Outputs with one covariance: its estimate, their errors, and where they would pull it apart."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.fit.fisher_scoring import Estimate, maximise
from dask_svecchia.fit.selection import flattery
from dask_svecchia.fit.starts import Start
from dask_svecchia.kernels.matern import SLOPE
from dask_svecchia.kernels.products import squared_distances
from dask_svecchia.likelihood.block_sums import scores_of
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.dense_sums import centred
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.pooled import Pooled
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.parts.part import Clues, Part
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.solvers.dense import DenseFactor, anchor_last
from dask_svecchia.storage.runs import Runs
from dask_svecchia.storage.scratch import MEMORY

_LEVEL = 0.005  # nats a run
_RIDGE = 1.0  # of the information, in a stride of each parameter


class Solved(NamedTuple):
    """Outputs under one correlation. Sites are in the factor's order."""

    factor: DenseFactor
    white: Floats
    means: Floats

    @classmethod
    @serial_blas()
    def of(cls, parameters: Parameters, sites: Sites, outputs: Floats) -> "Solved":
        order = anchor_last(z := parameters.inputs(sites.x))
        factor = DenseFactor.shared(z[order], parameters.nuggets(sites)[order], parameters.nu, 0.0)
        return cls(factor, *centred(factor, outputs[order]))

    @property
    def variances(self) -> Floats:
        return np.mean(self.white**2, axis=0)

    @property
    def log_likelihoods(self) -> Floats:
        """Of each output, at its own best mean and variance."""
        logs = self.factor.log_determinant
        return -(len(self.white) * (1 + np.log(2 * np.pi * self.variances + 1e-300)) + logs) / 2

    @serial_blas()
    def errors(self) -> Floats:
        """Of each site, predicted from the others."""
        return self.factor.unwhiten(self.white) / self.factor.precisions[:, None]

    @serial_blas()
    def independent(self) -> float:
        """How many independent outputs would say as much of the correlation."""
        unit = self.white / (np.linalg.norm(self.white, axis=0) + 1e-300)
        gram = unit.T @ unit if unit.shape[1] < len(unit) else unit @ unit.T
        return max(float(unit.shape[1] ** 2 / (np.sum(gram**2) + 1e-300)), 1.0)


@dataclass(frozen=True, eq=False)
class Family:
    """Some `members` among all the outputs, with their standardised values at some sites."""

    conditioner: Conditioner
    sites: Sites
    members: Integers
    outputs: Floats
    sizes: Floats  # of a member's spread, beside the others'
    estimate: Estimate
    independent: float  # the outputs behind the estimate; see `Solved.independent`
    steps: tuple[tuple[str, str], ...] = ()  # the name and the words of each change on the way

    @property
    def start(self) -> Start:
        return self.estimate.as_start()

    def some(self, which: Mask | slice) -> "Family":
        """Some of its members, with the same estimate."""
        own = {name: getattr(self, name)[..., which] for name in ("members", "outputs", "sizes")}
        return replace(self, **own)

    def climbed(self, start: Start, budget: float, moving: Free | None = None) -> "Family":
        """With an estimate of its own, from at most about `budget` evaluations."""
        count = Solved.of(start.parameters, self.sites, self.outputs).independent()
        objective = self._objective(count)
        label, moving = "Estimating a shared covariance", moving or start.free
        found = maximise(
            objective, start.parameters, moving, 40, level=_LEVEL, budget=budget, label=label
        )
        found = found._replace(free=start.free).after(self.estimate.iterations)
        return replace(self, estimate=found, independent=count)

    def settled(self) -> "Family":
        """With the information on all its parameters, for their standard errors."""
        likelihood = self._objective(self.independent)(*self.start).likelihood
        return replace(self, estimate=self.estimate._replace(likelihood=likelihood))

    def with_part(self, part: Part) -> Start:
        """Where a climb with one more part begins."""
        parameters, free = self.start
        sample = Runs(self.sites.x, self.outputs[:, :1], self.sites.row.astype(int))
        parameters, places = part.start(parameters, Clues(sample, self._gradients, self._means))
        return Start(parameters, free.changed(**places))

    @cached_property
    def errors(self) -> Floats:
        """Each member's RMSE on new runs, as a share of its spread, times its size."""
        errors = Solved.of(self.estimate.parameters, self.sites, self.outputs).errors()
        flattered = flattery(len(self.estimate.free.names), len(errors) * self.independent)
        errors = np.sqrt(np.mean(errors**2, axis=0)) * self.sizes * flattered
        return np.nan_to_num(errors, nan=np.inf) + 1e-300

    @property
    def risk(self) -> float:
        return float(np.mean(np.log(self.errors)))

    @serial_blas()
    def halves(self) -> tuple[Mask, Floats]:
        """One side of its best split, and the nats a run that each member would gain by that.

        A member's score is the step that it would take alone. The sides are the two clusters of
        those steps, in the metric of the information.
        """
        parameters, free = self.start
        scores, information = scores_of(parameters, free := free.profiled, self.sites, self.outputs)
        metric = information + np.diag(_RIDGE / free.treatment[2] ** 2)
        sizes, axes = np.linalg.eigh(metric / np.outer(*[scale := np.sqrt(metric.diagonal())] * 2))
        steps = scores / scale @ axes / np.sqrt(np.maximum(sizes, 1e-6))
        steps -= steps.mean(axis=0)
        along = np.linalg.svd(steps, full_matrices=False)[0][:, 0]
        ranked, count = np.sort(along), np.arange(1, len(along))
        between = np.cumsum(ranked)[:-1] ** 2 / (count * count[::-1])
        side, gains = along <= ranked[between.argmax()], np.zeros(len(along))
        for half in (side, ~side) if not side.all() else ():
            gains[half] = np.sum(steps[half].mean(axis=0) ** 2) / 2
        return side, gains / len(self.outputs)

    def _objective(self, independent: float) -> Pooled:
        given = self.conditioner, True, False, INLINE, MEMORY, True
        return Pooled(*given, sites=self.sites, outputs=self.outputs, independent=independent)

    def _duals(self, count: int) -> tuple[DenseFactor, Floats]:
        """Of the members in turn, for so many points."""
        solved = Solved.of(self.estimate.parameters, self.sites, self.outputs)
        turns = np.arange(count) % len(self.members)
        return solved.factor, solved.factor.unwhiten(solved.white).T[turns]

    def _means(self, x: Floats) -> Floats:
        (factor, duals), z = self._duals(len(x)), self.estimate.parameters.inputs(x)
        return np.sum(duals * (1 - variogram(factor.nu, squared_distances(z, factor.z))), axis=1)  # type: ignore[no-any-return]

    @serial_blas()
    def _gradients(self, x: Floats) -> Floats:
        (factor, duals), inputs = self._duals(len(x)), self.estimate.parameters.inputs
        pulls = duals * variogram(factor.nu, squared_distances(z := inputs(x), factor.z), SLOPE)
        by_z = 2 * (pulls @ factor.z - pulls.sum(axis=1, keepdims=True) * z)
        return inputs.pulled(by_z) * inputs.slope(x)
