"""The likelihood of the parameters: observation error, the emulator's error, and discrepancy."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.progress import compiling_only, shown_on
from dask_svecchia.studies.calibration.blocks import ErrorBlock, blocks_of, whitened
from dask_svecchia.studies.calibration.coupling import Coupling, couplings
from dask_svecchia.studies.calibration.discrepancy import Discrepancy
from dask_svecchia.studies.calibration.forward import Forward
from dask_svecchia.studies.calibration.linearising import Linear
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.prior import Prior
from dask_svecchia.studies.sampling.goals import normal_score
from dask_svecchia.studies.sampling.target import Space

_ANCHORS = 16


@dataclass(frozen=True, eq=False)
class DataLikelihood:
    """A target whose score is minus the log-likelihood.

    The emulator's deviations are those at each particle. The correlation of its errors among the
    points of one output costs a joint prediction, so it is the mean over a few particles. That
    among outputs is the held-out runs'.
    """

    prior: Prior
    forward: Forward
    discrepancy: Discrepancy
    blocks: tuple[ErrorBlock, ...]
    constant: float
    spreads: sparse.csr_array  # (series, queries) the variance that a gap of size 1 adds
    coupled: tuple[Coupling, ...]

    @classmethod
    def of(
        cls, observed: Observations, prior: Prior, forward: Forward, discrepancy: Discrepancy
    ) -> "DataLikelihood":
        """It must be `settled` before it is used."""
        blocks = blocks_of(observed, discrepancy, coupled := tuple(couplings(observed)))
        terms = sum(block.leftover + block.log_determinant for block in blocks)
        constant = (terms + len(observed) * math.log(2 * math.pi)) / 2
        spreads = [member.surrogate.outputs.spreads for member in observed.members]
        rows = (
            np.repeat(spreads[s.member][s.processes] ** 2, len(s.points))[None]
            for s in observed.series
        )
        spreads = sparse.csr_array(sparse.block_diag(list(rows)))[: len(discrepancy.gaps)]
        return cls(prior, forward, discrepancy, tuple(blocks), constant, spreads, coupled)

    def settled(self, z: Floats, executor: Executor) -> "DataLikelihood":
        """With the correlations that hold about these particles; itself, if nothing changes."""
        probes = self.forward.probes
        lone = all(probe.size == 1 for probe in probes)
        if lone and self.blocks[0].root is not None:
            return self
        theta = self.prior(z[:: max(1, len(z) // _ANCHORS)][:_ANCHORS])
        places, executor = [each.queries for each in self.coupled], INLINE if lone else executor
        joined = {query for queries in places for query in queries.tolist()}
        apart = [k for k, probe in enumerate(probes) if probe.queries.start not in joined]
        with shown_on(compiling_only()):
            roots = executor.map(partial(self.forward.coupled, theta), self.coupled)
            roots += executor.map(partial(self.forward.correlation, theta), apart)
        back = np.argsort(np.r_[*places, *(probes[k].queries for k in apart)])
        whole = sparse.csr_array(sparse.block_diag(roots))[back][:, back]
        return replace(self, blocks=tuple(block.correlated(whole) for block in self.blocks))

    @cached_property
    def space(self) -> Space:
        return self.discrepancy.beside(self.prior.space)

    @property
    def work(self) -> float:
        return self.forward.work + sum(block.work for block in self.blocks)

    def linear(self, z: Floats, laws: list[Marginals]) -> Linear:
        """The predictions at `z` as normal laws."""
        return self.forward.linear(laws, self.discrepancy(z)[0] ** 2 @ self.spreads)

    def __call__(self, z: Floats) -> tuple[Floats, Floats]:
        theta = self.prior(z)
        return self.scored(z, self.forward.laws(theta), self.forward.failure(theta))

    def scored(self, z: Floats, laws: list[Marginals], failure: Floats) -> tuple[Floats, Floats]:
        """From what the emulators say of the parameters. Of `z`, only the discrepancy's counts."""
        linear = self.linear(z, laws)
        white, deviations = self.errors(z, linear)
        misfits = np.hstack([white * deviations, 2 * np.log(deviations)])
        # Reality did not crash, which counts as one more observation.
        survival = np.log1p(-np.minimum(failure, 1 - 1e-12))
        return self.combine(misfits) + self.constant - linear.excess.sum(axis=1) - survival, misfits

    def errors(self, z: Floats, linear: Linear) -> tuple[Floats, ...]:
        """Each error given those before it, standardised; and its deviation."""
        gaps = self.discrepancy(z)
        parts = [
            whitened(b.emulator(linear.deviation) + b.others(*gaps), b.residual(linear.mean))
            for b in self.blocks
        ]
        return tuple(map(np.hstack, zip(*parts, strict=True)))

    def combine(self, misfits: Floats) -> Floats:
        return normal_score(misfits)
