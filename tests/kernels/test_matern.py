import math

import mpmath
import numpy as np
import pytest

from dask_svecchia.kernels.matern import SLOPE, SMOOTHNESS
from dask_svecchia.model.matern import variogram
from tests.oracles import matern

SQUARES = np.exp(np.random.default_rng(0).uniform(-50, 9, 25))
CLOSED = [0.5, 1.5, 2.5, 3.5, 4.5]
GENERAL = [0.05, 0.3, 1.0, 2.2, 3.5 + 1e-9, 9.0, 12.0, 50.0]


def exact(nu, square, by=None):
    """1 − M, or its derivative by log `by`, to far more than double precision."""
    with mpmath.workdps(70):

        def value(nu, square):
            if mpmath.isinf(nu):
                return -mpmath.expm1(-square / 2)
            r = mpmath.sqrt(square)
            return 1 - 2 ** (1 - nu) / mpmath.gamma(nu) * r**nu * mpmath.besselk(nu, r)

        at, step = {"nu": mpmath.mpf(nu), "square": mpmath.mpf(square)}, mpmath.mpf("1e-18")
        if by is None:
            return float(value(**at))
        return float((value(**{**at, by: at[by] * (1 + step)}) - value(**at)) / step)


@pytest.mark.parametrize("nu", [*CLOSED, *GENERAL, math.inf])
def test_the_variogram_and_its_slope_keep_their_relative_accuracy(nu):
    squares = SQUARES[::4] if nu in (1.0, 9.0, 12.0, 50.0) else SQUARES  # slow in mpmath
    expected = np.array([exact(nu, s) for s in squares])
    np.testing.assert_allclose(variogram(nu, squares), expected, rtol=1.5e-14)
    slopes = np.array([exact(nu, s, "square") for s in squares])
    assert np.all(abs(variogram(nu, squares, SLOPE) * squares - slopes) < 1e-14 * expected)


@pytest.mark.parametrize("nu", [0.3, 2.2, 3.5])
def test_the_derivative_by_smoothness(nu):
    expected = np.array([exact(nu, s, "nu") for s in SQUARES])
    error = abs(variogram(nu, SQUARES, SMOOTHNESS) - expected)
    assert np.all(error < 1e-12 * variogram(nu, SQUARES))


@pytest.mark.parametrize("nu", [*CLOSED, 0.3, 2.2, 9.0, math.inf])
def test_agrees_with_scipy_from_zero_to_far_past_underflow(nu):
    r = np.concatenate([[0.0], np.geomspace(1e-9, 3000, 5001)])
    np.testing.assert_allclose(1 - variogram(nu, r * r), matern(nu, r), atol=2e-13)
    far = np.array([1e120, np.inf])
    assert variogram(nu, far).tolist() == [1.0, 1.0]
    assert variogram(nu, far, SLOPE).tolist() == [0.0, 0.0]
