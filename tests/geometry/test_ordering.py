import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from dask_svecchia import maximin_order, ordered_neighbors
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from tests import oracles


@st.composite
def clouds(draw):
    """Continuous points, or points on a small grid, which tie and coincide."""
    generator = np.random.default_rng(draw(st.integers(0, 2**20)))
    shape = draw(st.sampled_from([1, 2, 7, 33, 257, 600])), draw(st.integers(1, 6))
    if levels := draw(st.sampled_from([0, 1, 2, 9])):
        return generator.integers(0, levels, shape).astype(float)
    return generator.random(shape) * generator.lognormal(size=shape[1])


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(clouds())
def test_the_order_is_brute_forces(points):
    assert maximin_order(points).tolist() == oracles.maximin(points)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(clouds(), st.sampled_from([0, 1, 5, 40, 300]))
def test_the_neighbours_are_brute_forces(points, m):
    np.testing.assert_array_equal(
        ordered_neighbors(points, m), oracles.earlier_neighbors(points, m)
    )


def test_an_order_can_follow_other_points_and_stop_early():
    points, after = np.random.default_rng(0).random((2, 400, 3))
    assert (
        maximin_order(points, after=after, count=50).tolist() == oracles.maximin(points, after)[:50]
    )


def test_threads_find_the_same_neighbours():
    points = np.random.default_rng(0).random((20_000, 3))
    threaded = ordered_neighbors(points, 4, executor=Executor(2))
    np.testing.assert_array_equal(threaded, ordered_neighbors(points, 4))


def test_no_points():
    assert maximin_order(np.empty((0, 2))).shape == (0,)
    assert ordered_neighbors(np.empty((0, 2)), 3).shape == (0, 3)


@pytest.mark.parametrize(
    ("points", "m", "message"),
    [
        ([[0.0], [np.nan]], 1, r"points\[1, 0\] is nan"),
        ([0.0, 1.0], 1, "a row for each point"),
        ([["a"]], 1, "real numbers"),
        ([[0.0]], -1, "whole number"),
        ([[0.0]] * 1000, 10**12, "GB"),
    ],
)
def test_bad_requests_are_refused(points, m, message):
    with pytest.raises(InputError, match=message):
        ordered_neighbors(points, m)
