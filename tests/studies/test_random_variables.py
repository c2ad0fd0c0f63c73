"""SciPy's newer distributions mean what its frozen ones do."""

import numpy as np
import pytest
from scipy import stats

import dask_svecchia as sv


@pytest.mark.parametrize(
    ("new", "old"),
    [
        (stats.Normal(mu=3, sigma=0.5), stats.norm(3, 0.5)),
        (2 * stats.Uniform(a=0, b=1) + 1, stats.uniform(1, 2)),
        (stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2)),
        (stats.Mixture([stats.Normal(), stats.Normal()]), stats.norm()),
    ],
)
def test_a_random_variable_gives_the_design_of_its_frozen_twin(new, old):
    first, second = (sv.latin_hypercube({}, 20, distributions={"a": law}) for law in (new, old))
    np.testing.assert_allclose(first, second, rtol=1e-8)
