"""Settings and data that many tests of the estimator share."""

import numpy as np

from dask_svecchia import ScaledVecchia
from tests.oracles import smooth

PLAIN = {"nu": 2.5, "warping": None, "calibration": "global", "m_fit": 15, "m_predict": 30}


def plain(**settings):
    return ScaledVecchia(**{**PLAIN, "n_jobs": 1, **settings})


def runs(n=300, d=3, seed=0, queries=60):
    """Training inputs and outputs, and queries inside their box."""
    generator = np.random.default_rng(seed)
    X = generator.random((n, d))
    return X, smooth(X), 0.05 + 0.9 * generator.random((queries, d))
