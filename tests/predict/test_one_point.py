"""A few points of a plain array skip the reading, and get the same answers and warnings."""

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import EmulatorWarning, ScaledVecchia
from dask_svecchia.errors import InputError
from dask_svecchia.kernels.covering import all_covered


@pytest.fixture(scope="module", params=[1, 2])
def gp(request):
    """The runs leave a hole in the middle."""
    X = np.random.default_rng(0).random((400, 2))
    X = X[abs(X - 0.5).max(axis=1) > 0.3]
    Y = np.exp(np.c_[3 * X[:, 0] + np.sin(5 * X[:, 1]), X.prod(axis=1)])[:, : request.param]
    return ScaledVecchia(effort="quick", n_jobs=1).fit(X, Y)


@pytest.mark.parametrize("options", [{}, {"noise": False}, {"grouped": True}])
def test_each_point_has_the_bits_that_it_has_in_a_table(gp, options):
    T = np.asfortranarray(np.random.default_rng(1).uniform(0.02, 0.18, (5, 2)))
    table = pd.DataFrame(T)
    for asked in (True, False):
        expected = np.array(gp.predict(table, asked, **options))
        each = [np.array(gp.predict(T[[i]], asked, **options)) for i in range(len(T))]
        np.testing.assert_array_equal(np.concatenate(each, axis=int(asked)), expected)
        np.testing.assert_array_equal(gp.predict(T, asked, **options), expected)


def test_one_point_is_still_warned_of_or_refused(gp):
    with pytest.warns(EmulatorWarning, match="far from every run"):
        gp.predict(np.array([[0.5, 0.5]]))
    with pytest.warns(EmulatorWarning, match="outside the training box"):
        gp.predict(np.array([[1.1, 0.1]]))
    with pytest.raises(InputError, match="finite"):
        gp.predict(np.array([[np.nan, 0.1]]))


def test_covering_agrees_with_brute_force():
    generator = np.random.default_rng(0)
    points, queries = generator.random((40, 3)), generator.random((200, 3))
    weights = np.array([[30.0, 30, 30], [0, 3000, 0]])
    expected = (((queries[:, None] - points) ** 2 @ weights.T).min(axis=1) <= 1).all(axis=1)
    assert 0.2 < expected.mean() < 0.8
    assert [all_covered(points, weights, each[None]) for each in queries] == expected.tolist()
    assert all_covered(points, weights, queries[expected])
    assert not all_covered(points, weights, queries)
