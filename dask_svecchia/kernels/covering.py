"""Whether a few queries each have some point near them. A scan stops at the first that is."""

from dask_svecchia.arrays import Floats
from dask_svecchia.kernels.compiler import kernel


@kernel
def all_covered(points: Floats, weights: Floats, queries: Floats) -> bool:
    """Under every row of `weights`, each query has a point within a weighted square of 1."""
    for query in range(len(queries)):
        for view in range(len(weights)):
            square, i = 2.0, 0
            while i < len(points) and not square <= 1.0:
                square = 0.0
                for c in range(points.shape[1]):
                    square += weights[view, c] * (points[i, c] - queries[query, c]) ** 2
                i += 1
            if not square <= 1.0:
                return False
    return True
