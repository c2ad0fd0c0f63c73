from math import erf, exp, pi, sqrt

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from dask_svecchia.simulators import DRAG, get_simulator
from dask_svecchia.simulators.drag import plate_drag


@pytest.mark.parametrize("s", [0.5, 2, 12])
@pytest.mark.parametrize(("sigma_n", "sigma_t"), [(1, 1), (0, 0), (0.3, 0.8)])
def test_plates_add_up_to_a_sphere(s, sigma_n, sigma_t):
    incident = (2 * s**2 + 1) * exp(-(s**2)) / (sqrt(pi) * s**3)
    incident += (4 * s**4 + 4 * s**2 - 1) * erf(s) / (2 * s**4)
    sphere = (2 - sigma_n + sigma_t) / 2 * incident + 2 * sigma_n * sqrt(pi * 0.3) / (3 * s)
    assert 2 * quad(plate_drag, 0, 1, (s, 0.3, sigma_n, sigma_t))[0] == pytest.approx(sphere)


def test_flat_plate_limits():
    assert plate_drag(0, 5, 0.3, 1, 1) == pytest.approx(2 / (5 * sqrt(pi)))
    assert plate_drag(0.6, 1e8, 0.3, 1, 1) == pytest.approx(2 * 0.6)
    assert plate_drag(-0.6, 1e8, 0.3, 0, 0) == pytest.approx(4 * 0.6**3)


def test_any_cold_diffuse_body_in_a_fast_flow_has_a_coefficient_of_two():
    x = DRAG["O"].uniform(50)
    x[:, [0, 3, 4]] = 1e11, 1, 1
    assert_allclose(DRAG["O"](x), 2, rtol=1e-6)


def test_mass_acts_through_the_speed_ratio():
    x = DRAG["O"].uniform(50)
    slower = x / [sqrt(2), *[1] * 7]
    assert_allclose(get_simulator("drag-O2")(slower), DRAG["O"](x))
    assert (DRAG["H"](x) > DRAG["O"](x)).all()


@pytest.mark.parametrize("column", range(8))
def test_every_input_matters(column):
    x = DRAG["He"].uniform(50)
    moved = x.copy()
    moved[:, column] = x[::-1, column]
    assert np.abs(DRAG["He"](moved) - DRAG["He"](x)).max() > 0.02
