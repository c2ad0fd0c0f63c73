"""The ways in which a block may be built, against textbook algebra and against each other."""

import math

import numpy as np
import pytest
from numba import njit
from scipy.spatial.distance import cdist

from dask_svecchia.kernels.conditionals import WEIGHTS, conditionals
from dask_svecchia.kernels.matern import NEAR, SLOPE, VALUE
from dask_svecchia.kernels.singles import matrix_at, multiply
from dask_svecchia.model.matern import family, variogram
from tests.oracles import matern


def sets_of_many_widths(m):
    """Eleven sets of `m` runs, some short. Narrow and wide ones share their lanes."""
    generator = np.random.default_rng(m)
    widths = np.geomspace(0.02, 3, 11)[generator.permutation(11)]
    z = generator.random((11, m + 1, 3)) * widths[:, None, None]
    pool = np.c_[z[:, :m].reshape(-1, 3), np.full(11 * m, 1e-7), generator.normal(size=11 * m)]
    sets = np.arange(11 * m).reshape(11, m)
    sets[::3, 1 + m // 2 :] = -1
    return pool, sets, z[:, m].copy()


@pytest.mark.parametrize("nu", [0.5, 2.2, 2.5, 4.5, math.inf])
@pytest.mark.parametrize("m", [1, 2, 5, 17, 38, 70])
def test_a_set_alone_gives_the_bits_that_it_gives_among_others(m, nu):
    pool, sets, queries = sets_of_many_widths(m)
    together = conditionals(family(nu), pool, sets, queries, want=WEIGHTS)
    for i, runs in enumerate(sets):
        alone = conditionals(family(nu), pool, sets[[i]], queries[[i]], want=WEIGHTS)
        for one, all_ in zip(alone, together, strict=True):
            np.testing.assert_array_equal(one[0], all_[i])
        z = pool[runs[runs >= 0], :3]
        cross = matern(nu, cdist(z, queries[[i]]))[:, 0]
        weights = np.linalg.solve(matern(nu, cdist(z, z)) + 1e-7 * np.eye(len(z)), cross)
        np.testing.assert_allclose(alone.weights[0, : len(z)], weights, atol=1e-5)


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.5, 4.5])
@pytest.mark.parametrize("which", [0, 1])
def test_the_series_is_the_variogram_to_rounding(nu, which):
    r, tables = np.geomspace(1e-8, NEAR[which], 200), family(nu).tables[2 * which :, :, 0]
    for kind, factor in ((VALUE, r**2), (SLOPE, 1)):
        series = np.polynomial.polynomial.polyval(r, tables[kind]) * factor
        np.testing.assert_allclose(series, variogram(nu, r**2, kind), rtol=2e-14)


@njit
def product(a, turned, b, out):
    multiply(matrix_at(*a), turned, matrix_at(*b), matrix_at(*out))


@pytest.mark.parametrize("turned", [False, True])
def test_products_in_single_precision(turned):
    generator = np.random.default_rng(0)
    for rows, count, columns in [
        (1, 1, 1),
        (5, 3, 7),
        (9, 6, 8),
        (4, 9, 13),
        (7, 20, 32),
        (6, 5, 51),
        (5, 300, 48),
        (3, 300, 20),
    ]:
        shapes = (count, rows) if turned else (rows, count), (count, columns), (rows + 1, columns)
        a, b, out = (generator.normal(size=shape).astype(np.float32) for shape in shapes)
        beyond = out[-1].copy()
        a_, b_, out_ = ((each.ctypes.data, *each.shape) for each in (a, b, out[:-1]))
        product(a_, turned, b_, out_)
        np.testing.assert_allclose(
            out[:-1], (a.T if turned else a) @ b, atol=1e-5 * (1 + count // 50)
        )
        np.testing.assert_array_equal(out[-1], beyond)
