"""Shapley effects against closed forms, and what Sobol indices say of dependent inputs."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import EmulatorWarning

pytestmark = pytest.mark.filterwarnings("ignore:The values of|About .* joint range")

QUICK = {"nu": 2.5, "warping": None, "m_fit": 10, "m_predict": 20, "n_jobs": 1, "effort": "quick"}
SLOPES, COVARIANCE = np.array([1, -1, 0.8]), np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
NORMALS = dict.fromkeys("abc", stats.norm())
TIED = {"distributions": NORMALS, "correlation": {("a", "b"): 6 / np.pi * np.arcsin(0.4)}}


def linear_shares(slopes, covariance):
    """For any inputs whose conditional means are linear."""

    def explained(known):
        own = (covariance @ slopes)[known]
        return own @ np.linalg.pinv(covariance[np.ix_(known, known)], 1e-10) @ own

    shares = np.zeros(len(slopes))
    for order in map(list, permutations(range(len(slopes)))):
        shares[order] += np.diff([0, *(explained(order[: k + 1]) for k in range(len(slopes)))])
    return shares / shares.sum()


@pytest.fixture(scope="module")
def runs():
    z = stats.qmc.MultivariateNormalQMC(np.zeros(3), COVARIANCE, rng=0).random(1024)
    return pd.DataFrame(z, columns=list("abc"))


@pytest.fixture(scope="module")
def model(runs):
    return sv.ScaledVecchia(**QUICK).fit(runs, runs @ SLOPES)


@pytest.mark.parametrize("way", ["correlation", "table", "runs"])
def test_a_linear_normal_model(model, runs, way):
    request = {
        "correlation": TIED,
        "table": {"distributions": runs},
        "runs": {"distributions": way},
    }
    found = sv.shapley_effects(model, **request[way], samples=8192)
    truth = linear_shares(SLOPES, COVARIANCE)
    assert list(found) == ["output", "input", "effect", "low", "high"]
    np.testing.assert_allclose(found.effect, truth, atol=0.02)
    assert (found.low - 0.01 < truth).all() and (truth < found.high + 0.01).all()
    assert (way == "runs") == ("a and b (0.7" in " ".join(found.attrs["notes"]))


def test_sobol_indices_warn_of_inputs_that_go_together(model):
    with pytest.warns(EmulatorWarning, match=r"a and b \(0.7.*independently.*shapley_effects"):
        sv.sobol_indices(model, distributions="runs", samples=64)
    with pytest.warns(EmulatorWarning, match=r"count as one: a \+ b.*shapley_effects"):
        found = sv.sobol_indices(model, **TIED, samples=4096)
    assert found.input.tolist() == ["a + b", "c"]
    np.testing.assert_allclose(found.total, np.array([0.4, 0.64]) / 1.04, atol=0.02)
    independent = sv.sobol_indices(model, distributions=NORMALS, samples=64)
    assert "shapley" not in " ".join(independent.attrs["warnings"])


@pytest.mark.parametrize("table", [False, True])
def test_a_main_effect_takes_along_the_inputs_that_go_with_it(model, runs, table):
    curves = sv.main_effects(model, **({"distributions": runs} if table else TIED), points=5)
    own = curves[curves.input == "a"][1:-1]
    np.testing.assert_allclose(own["mean"], 0.2 * own.value, atol=0.04)


def test_fractions_and_an_interaction_and_an_idle_input(executor):
    kinds, bounds = {"p+q+r": 1}, dict.fromkeys(["u", "v", "idle"], (-1, 1))
    X = sv.latin_hypercube(bounds, 150, kinds=kinds)
    Y = pd.DataFrame({"mix": X.p + 3 * X.q, "product": X.u * X.v, "flat": 2.0})
    model = sv.ScaledVecchia(**QUICK).fit(X, Y)
    request = {"bounds": bounds | dict.fromkeys("pqr", (0, 1)), "samples": 4096}
    found = sv.shapley_effects(model, **request, executor=executor)
    shares = found.pivot(index="output", columns="input", values="effect")
    truth = linear_shares(np.array([1, 3, 0]), 3 * np.eye(3) - 1)
    np.testing.assert_allclose(shares.loc["mix", [*"pqr"]], truth, atol=0.03)
    np.testing.assert_allclose(shares.loc["product", ["u", "v", "idle"]], [0.5, 0.5, 0], atol=0.04)
    assert not shares.loc["flat"].any()


def test_a_flag_tells_of_its_partner_no_more_than_its_value_does():
    """The sign of one normal explains 2ρ²/π of another, where the normal itself explains ρ²."""
    X = sv.latin_hypercube({"x": (-4, 4)}, 40, kinds={"flag": [0, 1]})
    request = {"distributions": {"x": stats.norm()}, "correlation": {("x", "flag"): 0.9}}
    found = sv.shapley_effects(sv.ScaledVecchia(**QUICK).fit(X, X.x), **request, samples=8192)
    assert found.effect[1] == pytest.approx((2 * np.sin(0.15 * np.pi)) ** 2 / np.pi, abs=0.02)
