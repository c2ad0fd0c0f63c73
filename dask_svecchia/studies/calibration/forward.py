"""The processes' laws at every observed point, for a batch of values of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.variance_correction import Moments
from dask_svecchia.predict.correlation import symmetric_root
from dask_svecchia.predict.predictor import Predictor
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.scratch import MEMORY
from dask_svecchia.studies.calibration.coupling import Coupling
from dask_svecchia.studies.calibration.linearising import Linear, linearised
from dask_svecchia.studies.calibration.observations import Observations, OutputSeries

_TRIED = 4  # settings of the controls at which failure is looked for
_OWN_SHARE = 1e-4  # of each error is independent of the rest, however smooth the process is


class Points(NamedTuple):
    """Observed controls of one model."""

    inputs: tuple[str, ...]
    controls: Floats  # (points, inputs)
    parameter: Integers  # which one each input is, or -1 for a control

    def x(self, theta: Floats) -> Floats:
        """(n × points, inputs)."""
        x = np.where(self.parameter < 0, self.controls, theta[:, None, self.parameter])
        return x.reshape(-1, len(self.inputs))


class Probe(NamedTuple):
    """One process at the observed controls."""

    process: Process
    points: Points
    queries: slice

    @property
    def size(self) -> int:
        return len(self.points.controls)


@dataclass(frozen=True, eq=False)
class Forward:
    """It is small to pickle, since any workers read the runs from scratch storage."""

    probes: tuple[Probe, ...]
    hazards: tuple[tuple[Callable[[Floats], Floats], Points], ...]  # where failures are foreseen
    noise: bool
    # What the observations alone say of each query, which is where its transform is made straight.
    aims: Floats
    leeways: Floats

    @classmethod
    @contextmanager
    def opened(
        cls, observed: Observations, names: Sequence[str], noise: bool, executor: Executor
    ) -> Iterator["Forward"]:
        """For parameters in the order of `names`."""
        with ExitStack() as stack:
            models = [member.surrogate for member in observed.members]
            predictors = [stack.enter_context(each.opened(executor)) for each in models]
            probes, hazards = [], []
            for i, (model, predictor) in enumerate(zip(models, predictors, strict=True)):
                own, inputs = [s for s in observed.series if s.member == i], model.inputs.names
                which = np.array([-1 if n in observed.controls else names.index(n) for n in inputs])
                for each in own:
                    points, count = Points(inputs, each.points, which), len(each.points)
                    starts = range(each.queries.start, each.queries.stop, count)
                    for k, start in zip(each.processes, starts, strict=True):
                        queries = slice(start, start + count)
                        probes.append(Probe(predictor.processes[k], points, queries))
                failures = model.failures(executor, [k for s in own for k in s.processes.tolist()])
                if failures.facts()["foreseen"]:
                    every = np.unique(np.nan_to_num(np.vstack([s.points for s in own])), axis=0)
                    few = every[np.unique(np.linspace(0, len(every) - 1, _TRIED).astype(int))]
                    chance = failures.chance(executor, predictor.scratch)
                    hazards.append((chance, Points(inputs, few, which)))
            aims = zip(*(_aims(observed, each) for each in observed.series), strict=True)
            yield cls(tuple(probes), tuple(hazards), noise, *map(np.concatenate, aims))

    @property
    def work(self) -> float:
        return sum(probe.size * (2 + probe.process.m**2 / 220) for probe in self.probes)

    def laws(self, theta: Floats) -> list[Marginals]:
        """Those of each probe, row by row of `theta` and then by point."""
        return self.laws_of(self.moments(theta), self.noise)

    def moments(self, theta: Floats) -> list[Moments]:
        return [probe.process.predict_blocks(probe.points.x(theta)) for probe in self.probes]

    def laws_of(self, moments: Sequence[Moments], noise: bool) -> list[Marginals]:
        pairs = zip(self.probes, moments, strict=True)
        return [probe.process.marginals(each, noise) for probe, each in pairs]

    def linear(self, laws: list[Marginals], more: Floats | float) -> Linear:
        """As (n, queries) normal laws, if the observations have `more` variance than known."""
        leeways, parts = np.sqrt(self.leeways**2 + more), []
        for probe, law in zip(self.probes, laws, strict=True):
            shape = -1, probe.size
            law = replace(law, location=law.location.reshape(shape), scale=law.scale.reshape(shape))
            parts.append(linearised(law, self.aims[probe.queries], leeways[..., probe.queries]))
        return Linear(*map(np.hstack, zip(*parts, strict=True)))

    def failure(self, theta: Floats) -> Floats:
        """The chance that the likeliest to fail of the observed runs would, at each row."""
        chances = [chance(at.x(theta)).reshape(len(theta), -1) for chance, at in self.hazards]
        return np.hstack([np.zeros((len(theta), 1)), *chances]).max(axis=1)

    def correlation(self, theta: Floats, k: int) -> Floats:
        """The root of the mean correlation, over `theta`, of the errors at probe k's points."""
        return np.asarray(np.linalg.cholesky(self._correlation(theta, self.probes[k])), float)

    def coupled(self, theta: Floats, coupling: Coupling) -> Floats:
        """The same for several outputs. With S the root of one's own, two have R S S′ between them.

        Each S is symmetric and spans the points of all, which need not be the same.
        """
        probes = [each for each in self.probes if each.queries.start in coupling.queries]
        every = np.vstack([each.points.controls for each in probes])
        distinct, places = np.unique(np.nan_to_num(every), axis=0, return_inverse=True)
        owner = np.repeat(np.arange(len(probes)), [each.size for each in probes])
        widened = (p._replace(points=p.points._replace(controls=distinct)) for p in probes)
        roots = np.array([symmetric_root(self._correlation(theta, each)) for each in widened])
        whole = coupling.matrix[np.ix_(owner, owner)] * (rows := roots[owner, places]).dot(rows.T)
        return np.asarray(np.linalg.cholesky(whole), float)

    def _correlation(self, theta: Floats, probe: Probe) -> Floats:
        count = probe.size
        predictor, total = Predictor([probe.process], INLINE, MEMORY), np.zeros((count, count))
        for x in np.split(probe.points.x(theta), len(theta)) if count > 1 else ():
            law = predictor.joint(as_queries(x, probe.points.inputs, by_name=False), self.noise)[0]
            # Without the transform, whose slope may be 0, the correlations are the same.
            straight = replace(law.output, warp=None, floor=-np.inf, ceiling=np.inf)
            covariance = replace(law, output=straight).linear(np.eye(count))[1]
            roots = np.sqrt(np.diag(covariance)) + 1e-150
            total += covariance / np.outer(roots, roots) * (1 - _OWN_SHARE) / len(theta)
        np.fill_diagonal(total, 1.0)
        return total


def _aims(observed: Observations, series: OutputSeries) -> tuple[Floats, Floats]:
    """Least squares, with a faint prior for what gaps in a field leave unknown."""
    outputs, rows = observed.members[series.member].surrogate.outputs, series.rows
    variance = observed.std[rows] ** 2 + observed.discrepancy[rows] ** 2
    roots = np.sqrt(variance + outputs.truncation[series.cell])
    spreads = outputs.spreads[series.processes]
    centres = outputs.centres[series.processes]
    loadings = outputs.loadings[np.ix_(series.cell, series.processes)]
    left = (observed.value[rows] - outputs.offsets[series.cell] - loadings @ centres) / roots
    design = loadings * spreads / roots[:, None]
    aims, leeways = np.empty((2, len(spreads), len(series.points)))
    for point in range(len(series.points)):
        here = design[series.point == point]
        sizes, vectors = np.linalg.eigh(here.T @ here)
        covariance = vectors / (np.maximum(sizes, 1e-14 * sizes[-1]) + 1e-6) @ vectors.T
        aims[:, point] = centres + spreads * (covariance @ (left[series.point == point] @ here))
        leeways[:, point] = spreads * np.sqrt(np.diag(covariance))
    return aims.ravel(), leeways.ravel()
