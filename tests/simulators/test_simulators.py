import pickle
from math import exp, log, pi, sqrt

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from dask_svecchia import simulators as sims
from dask_svecchia.errors import InputError
from dask_svecchia.storage import runs


def strata(simulator, x):
    lower, upper = simulator.bounds.T
    return np.sort(((x - lower) / (upper - lower) * len(x)).astype(int), axis=0)


@pytest.mark.parametrize("simulator", sims.SIMULATORS.values(), ids=sims.SIMULATORS)
def test_each_simulator_is_finite_and_survives_pickling(simulator):
    x = np.vstack([simulator.uniform(20, 1), simulator.bounds.T])
    y = simulator(x)
    assert y.shape == ((22,) if len(simulator.outputs) == 1 else (22, len(simulator.outputs)))
    assert np.isfinite(y).all()
    assert_allclose(simulator(x[3]), y[3:4], rtol=1e-13)
    assert pickle.loads(pickle.dumps(simulator)) in {simulator}


@pytest.mark.parametrize(
    ("simulator", "x", "expected"),
    [
        (
            sims.borehole,
            [0.1, 1000, 1e5, 1000, 100, 800, 1500, 1e4],
            2 * pi * 1e5 * 200 / (log(1e4) * (1 + 3e6 / log(1e4) + 1000)),
        ),
        (sims.robot_arm, [1, 0, 0, 0, 0.1, 0.2, 0.3, 0.4], 1),
        (sims.robot_arm, [2, pi / 2, 0, 0, 0.3, 0.4, 0, 0], 0.5),
        (sims.robot_arm, [0, pi / 2, pi / 2, pi / 2, 1, 1, 1, 1], 0),
        (sims.otl_circuit, [100, 50, 2, 2, 1, 100], (4740 + 22.7 + 740) / 1002),
        (sims.hartmann6, [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -3.322368),
        (sims.ishigami, [pi / 2, pi / 4, 2], 1 + 3.5 + 1.6),
        (sims.friedman, [1, 0.5, 0, 0.1, 0.2], 17),
        (sims.sobol_g, [0, 0.5, *[0.25] * 6], 1),
        (sims.welch, [0.5] * 20, 5 / 3 + 3 + 0.0625 - 0.03),
    ],
)
def test_known_values(simulator, x, expected):
    assert simulator(x)[0] == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_wing_weight_of_the_reference_aircraft():
    cessna = [174, 252, 7.52, 0, 34, 0.672, 0.12, 3.8, 2000, 0.064]
    assert sims.wing_weight(cessna)[0] == pytest.approx(245, abs=1)


def test_piston_oscillates_about_its_balance_of_forces():
    for x in sims.piston.uniform(5):
        M, S, V0, k, P0, Ta, T0 = x
        gas = P0 * V0 * Ta / T0

        def force(V, M=M, S=S, V0=V0, k=k, P0=P0, gas=gas):
            return gas * S / V - P0 * S - 19.62 * M - k * (V - V0) / S

        V = brentq(force, 1e-6, 1, xtol=1e-15)
        stiffness = S * (force(V - 1e-8) - force(V + 1e-8)) / 2e-8
        assert sims.piston(x)[0] == pytest.approx(2 * pi * sqrt(M / stiffness), rel=1e-7)


def test_borehole_has_the_spread_that_the_paper_reports():
    assert sims.borehole(sims.borehole.design(20_000)).std() == pytest.approx(45.6, abs=0.5)


def test_the_second_spill_counts_only_once_it_has_happened():
    first = [10 / sqrt(0.1 * t) * exp(-1 / (0.4 * t)) for t in (30, 60)]
    curve = sims.environmental_spill(2, position=1)([10, 0.1, 1, 30.1])
    assert_allclose(curve, [[first[0], first[1] + 10 / sqrt(2.99)]])


def test_a_small_data_set_is_one_latin_hypercube():
    data = sims.simulate(sims.piston, 50, seed=3)
    x, y, row, *_ = data.load()
    assert data.in_memory
    assert_array_equal(x, sims.piston.design(50, 3))
    assert_array_equal(y[:, 0], sims.piston(x))
    assert (strata(sims.piston, x) == row[:, None]).all()


def test_a_large_data_set_is_small_references_to_distinct_hypercubes(monkeypatch):
    monkeypatch.setattr(runs, "PIECE_BYTES", 4000)
    data = sims.simulate(sims.ishigami, 250)
    assert (len(data.pieces), data.in_memory) == (3, False)
    for piece in data.pieces:
        assert len(pickle.dumps(piece)) < 1000
        assert (strata(sims.ishigami, piece.load().x) == np.arange(piece.size)[:, None]).all()
    assert_array_equal(data.load().row, np.arange(250))
    assert_array_equal(data.load().x, data.load().x)
    assert len(np.unique(data.load().x)) == 750


@pytest.mark.parametrize("name", ["robot-arm", "robot_arm", "robotarm", "Robot Arm"])
def test_names_are_forgiving(name):
    assert sims.get_simulator(name) is sims.robot_arm


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sims.get_simulator("pistol"), "'pistol'.*piston"),
        (lambda: sims.piston(np.ones((3, 2))), "takes 7 inputs"),
        (lambda: sims.simulate(sims.piston, 0), "at least one"),
        (lambda: sims.simulate(sims.piston, 5, seed=-1), "seed is -1"),
        (lambda: sims.environmental_spill(1), "at least two"),
        (lambda: sims.trajectory("calm"), "quiet or active"),
    ],
)
def test_bad_requests_name_the_remedy(call, message):
    with pytest.raises(InputError, match=message):
        call()
