"""Under a learned trend, a few neighbours can do as well as the usual number."""

from dataclasses import dataclass

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.geometry.forest import search
from dask_svecchia.kernels.conditionals import Conditionals
from dask_svecchia.model.codec import stored
from dask_svecchia.model.solvers.solver import USUAL_NEIGHBORS, Chained, Conditioning, Solver


@stored("fewer_neighbors")
@dataclass(frozen=True, eq=False)
class Fewer(Solver):
    """So many neighbours stand for the usual `m`. Another `m` is obeyed.

    What a trend leaves is rougher than the output for which the covariance was estimated, and only
    many neighbours can make up for that. So a mean weighs its few by shorter ranges or a larger
    nugget. A variance keeps the estimated covariance, by which it still grows far from the runs.
    """

    count: int
    stretch: float = 1.0
    smoothing: float = 1.0  # a factor on the nugget

    resizes_joint = True

    def for_means(self, given: Conditioning) -> Conditioning:
        share = given.nugget_share * self.smoothing
        return given._replace(stretch=self.stretch, nugget_share=share)

    def means(self, given: Conditioning, z: Floats, points: Floats) -> Floats:
        pool, sets, _ = search(given.forest, points, self._count(given))
        mean = self.for_means(given).kernel(z, pool, sets).mean
        given.interpolate(mean, z, pool, sets[:, 0])
        return mean

    def leave_out(
        self, given: Conditioning, z: Floats, points: Floats, codes: Floats
    ) -> Conditionals:
        return self._conditionals(given, z, *self._others(given, points, codes))

    def joint(
        self, given: Conditioning, z: Floats, points: Floats, chained: Chained, alone: Chained
    ) -> Chained:
        """Its few give the mean and the size of the error, and the usual number its shape."""
        return alone._replace(variance=chained.variance * self._gain(given, z, points, alone))

    def _count(self, given: Conditioning) -> int:
        return min(self.count if given.m == USUAL_NEIGHBORS else given.m, given.runs)

    def _conditionals(
        self, given: Conditioning, z: Floats, pool: Floats, sets: Integers
    ) -> Conditionals:
        found = given.kernel(z, pool, sets)
        if self.stretch == self.smoothing == 1:
            return found
        return found._replace(mean=self.for_means(given).kernel(z, pool, sets).mean)
