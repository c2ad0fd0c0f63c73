"""The variance correction's curves along inputs, and its rise past the box of an idle one."""

import numpy as np
import pytest

from dask_svecchia.fit.variance_correction import screen
from tests.fits import plain, runs

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")


def deviation(x):
    """Noise that changes along an input which the mean ignores, so neighbours cannot show it."""
    return 0.05 * np.exp(1.2 * np.cos(2 * np.pi * x[:, 2]))


@pytest.fixture(scope="module")
def noisy():
    generator = np.random.default_rng(0)
    X = generator.random((3000, 3))
    y = np.exp(np.sin(3 * X[:, 0]) + X[:, 1] + deviation(X) * generator.standard_normal(3000))
    return plain(calibration="local", warping="log", ranges=[1, 2, np.inf]).fit(X, y)


def test_the_curves_find_how_the_noise_changes(noisy):
    T = np.random.default_rng(1).random((300, 3))
    missed = np.mean((np.log(noisy.predict(T)) - np.sin(3 * T[:, 0]) - T[:, 1]) ** 2)
    for laws in (noisy.predict_marginals(T), noisy.predict_joint(T).marginals):
        ratios = np.log(laws.std / laws.mean / np.sqrt(deviation(T) ** 2 + missed))
        assert np.sqrt(np.mean(ratios**2)) < 0.2  # one deviation for all would give about 0.7


def test_the_gradient_of_a_warped_mean_follows_the_profile(noisy):
    T = np.random.default_rng(2).random((20, 3))
    T[:2, 2] = -0.5, 1.7
    step = np.array([0, 0, 1e-6])
    rises = (noisy.predict(T + step) - noisy.predict(T - step)) / 2e-6
    assert abs(rises).min() > 1e-5
    np.testing.assert_allclose(noisy.predict_gradient(T)[:, 2], rises, rtol=1e-3)


def test_chance_alone_seldom_earns_a_curve():
    generator = np.random.default_rng(3)
    place, surprises = generator.random((2000, 200)), generator.chisquare(1, 2000)
    place[:, :100] = place[:, :100].round()  # inputs with two values
    assert len(screen(place, surprises)[0]) < 20
    assert 7 in screen(place, surprises * (1 + place[:, 7]))[0]


@pytest.mark.parametrize("calibration", ["global", "local"])
@pytest.mark.parametrize("constant", [False, True])
def test_intervals_widen_past_the_box_of_an_input_that_was_left_out(calibration, constant):
    X, y, T = runs()
    extra = np.ones(300) if constant else np.linspace(0, 1, 300)
    gp = plain(calibration=calibration).fit(np.column_stack([X, extra]), y)
    assert gp.relevance_[3] == 0
    edge, far = (np.column_stack([T, np.full(len(T), at)]) for at in (1.0, 4.0))
    np.testing.assert_allclose(gp.predict(far, True)[1], gp.predict(edge, True)[1] * np.sqrt(10))
    np.testing.assert_allclose(gp.predict_joint(far).std, gp.predict_joint(edge).std * np.sqrt(10))
