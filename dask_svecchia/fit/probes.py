"""Points like those that a user will query, at which there are no runs."""

from collections.abc import Collection

import numpy as np

from dask_svecchia.arrays import Floats

_COUNT = 256


def probes(x: Floats, categories: Collection[int]) -> Floats:
    """A hypercube that is spread as each input's distinct values are, and correlated as they are.

    So it fills the gaps of a grid, follows inputs over decades, and avoids the corners that
    dependent inputs never reach. It depends neither on the order of the runs nor on a seed.
    """
    distinct, ranks = zip(*(np.unique(each, return_inverse=True) for each in x.T), strict=True)
    centred = np.array([rank - rank.mean() for rank in ranks])
    centred[[*categories]] = 0  # the order of their codes means nothing
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300
    correlation = centred @ centred.T
    np.fill_diagonal(correlation, 1 + 1e-6)
    normals = np.random.default_rng(0).standard_normal((len(distinct), _COUNT))
    shares = ((np.linalg.cholesky(correlation) @ normals).argsort().argsort() + 0.5) / _COUNT
    columns = [
        values[(share * len(values)).astype(int)]
        if k in categories or np.all(np.diff(values) == 1)  # those are counts, or codes
        else np.interp(share, np.linspace(0, 1, len(values)), values)
        for k, (values, share) in enumerate(zip(distinct, shares, strict=True))
    ]
    return np.column_stack(columns)
