"""Condition each query on every run. Its neighbours only give its roughness."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.geometry.forest import search
from dask_svecchia.kernels.conditionals import DUAL, Conditionals
from dask_svecchia.model.codec import stored
from dask_svecchia.model.solvers.dense import Dense
from dask_svecchia.model.solvers.solver import (
    ENTRIES,
    Chained,
    Conditioning,
    Pool,
    Solver,
)

_ROUGHNESS_NEIGHBORS = 33


@stored("all_runs")
@dataclass(frozen=True, eq=False)
class AllRuns(Solver):
    shares_sets = uses_all_runs = resizes_joint = True

    @staticmethod
    def dense(given: Conditioning) -> Dense:
        """It is factored when first needed, and kept with the sites."""

        def build() -> Dense:
            pool = np.vstack([cell.resident().payload for cell in given.forest])
            z, nugget, residual, _, code, _ = Pool.of(pool[np.argsort(Pool.of(pool).code)])
            return Dense.of(z, nugget * given.nugget_share, residual, code, given.nu, given.jitter)

        return given.forest[-1].keep((given.nugget_share, given.jitter), build)

    def means(self, given: Conditioning, z: Floats, points: Floats) -> Floats:
        if given.jitter:  # then a query at a run needs its neighbours
            return super().means(given, z, points)
        return self.dense(given).predict(z, variances=False)[0]

    def leave_out(
        self, given: Conditioning, z: Floats, points: Floats, codes: Floats
    ) -> Conditionals:
        near, dense = super().leave_out(given, z, points, codes), self.dense(given)
        return _exactly(near, dense, *dense.leave_out(z, codes))

    def weights(
        self, given: Conditioning, z: Floats, points: Floats, want: int
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        dense = self.dense(given)
        for rows in spans(len(z), max(1, ENTRIES // dense.factor.z.size)):
            yield rows, dense.factor.z, dense.dual if want == DUAL else dense.weights(z[rows])

    def joint(
        self, given: Conditioning, z: Floats, points: Floats, chained: Chained, alone: Chained
    ) -> Chained:
        """Every run gives the mean and the size of the error, and neighbours its shape."""
        gain = np.minimum(self._gain(given, z, points, alone), 1)
        return alone._replace(variance=chained.variance * gain)

    def nearest(self, given: Conditioning, points: Floats) -> Integers:
        """Those that give the roughness."""
        return search(given.forest, points, self._count(given)).sets

    def _count(self, given: Conditioning) -> int:
        return min(super()._count(given), _ROUGHNESS_NEIGHBORS)

    def _conditionals(
        self, given: Conditioning, z: Floats, pool: Floats, sets: Integers
    ) -> Conditionals:
        dense = self.dense(given)
        return _exactly(given.kernel(z, pool, sets), dense, *dense.predict(z))


def _exactly(near: Conditionals, dense: Dense, mean: Floats, variance: Floats) -> Conditionals:
    raised = np.full(len(mean), dense.factor.jitter * dense.factor.raised)
    return near._replace(mean=mean, variance=variance, raised=raised)
