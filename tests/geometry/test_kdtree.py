import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_svecchia.geometry.kdtree import KDTree


@pytest.mark.parametrize("m", [1, 16, 140])
@pytest.mark.parametrize("dims", [1, 3, 9])
@pytest.mark.parametrize("ties", [False, True])
def test_neighbours_are_exact_however_the_density_changes_between_queries(m, dims, ties):
    """Each search starts from the last one's reach, which here is often far too short or long."""
    generator = np.random.default_rng(dims)
    points = generator.normal(size=(9200, dims)) * generator.choice([1e-3, 0.1, 10], (9200, 1))
    points, queries = np.split(np.round(4 * points) / 4 if ties else points, [9000])
    bounds = generator.choice([np.inf, np.inf, 0.01], len(queries))
    found, _ = KDTree(points).nearest(queries, m, bounds=bounds)
    apart = cdist(queries, points, "sqeuclidean")
    expected = np.argsort(apart, kind="stable")[:, :m]
    within = np.take_along_axis(apart, expected, 1) <= bounds[:, None]
    np.testing.assert_array_equal(found, np.where(within, expected, -1))


@pytest.mark.parametrize("m", [1, 5])
def test_a_search_that_may_end_early_is_exact_wherever_too_few_are_near_enough(m):
    points, queries = np.split(np.random.default_rng(0).random((6000, 5)), [5000])
    apart = cdist(queries, points, "sqeuclidean")
    exact = np.sort(apart)[:, :m]
    enough = np.quantile(exact[:, -1], 0.8)
    found, squares = KDTree(points).nearest(queries, m, enough=enough)
    near = exact[:, -1] < enough
    np.testing.assert_allclose(squares, np.take_along_axis(apart, found, 1))
    np.testing.assert_allclose(squares[~near], exact[~near])
    assert (squares[near] < enough).all()
    assert (squares[near] > 1.001 * exact[near]).any()
