import numpy as np
import pytest
from scipy import integrate, stats

from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap, Warp
from dask_svecchia.simulators import environmental_spill
from tests.fits import plain, runs
from tests.oracles import DenseGP

FIXED = {"ranges": [0.3, 0.8, 0.5], "nugget": 1e-3, "m_fit": 99, "m_predict": 99}


@pytest.mark.parametrize(("bend", "power"), [(0, 0), (3, 0), (-4, 1), (25, 2), (1, -6)])
def test_a_warp_rises_everywhere_and_inverts(bend, power):
    warp = Warp(np.array([bend], float), np.array([power], float))
    u = np.linspace(-3, 4, 1401)
    assert warp(np.array([0.0, 1.0])) == pytest.approx([0, 1])
    assert np.all(np.diff(warp(u)) > 0)
    np.testing.assert_allclose(warp.inverse(warp(u)), u, atol=1e-9)
    slopes = (warp(u + 0.002 + 1e-7) - warp(u + 0.002 - 1e-7)) / 2e-7
    np.testing.assert_allclose(warp.slope(u + 0.002), slopes, rtol=1e-4)


def test_a_learned_output_warp_gives_no_wild_prediction():
    """This output piles up at one end, which the likelihood would squeeze without limit."""
    spill = environmental_spill(1000)
    X, T = spill.design(8000), spill.uniform(8000, 1)
    direction = np.linalg.svd(spill(X[:500]) - spill(X[:500]).mean(axis=0), full_matrices=False)[2][
        0
    ]
    y, truth = spill(X) @ direction, spill(T) @ direction
    gp = plain(nu=3.5, warping="inputs+output", effort="quick").fit(X, y)
    assert abs(gp.predict(T) - truth).max() < 3 * truth.std()
    far = gp.fits_[0].parameters.output.warp.inverse(np.array([-1.0, 2.0]))
    assert abs(far).max() < 100


def test_a_log_output_is_the_lognormal_of_the_dense_process():
    X, logs, T = runs(50, queries=15)
    gp = plain(warping="log", calibration=None, **FIXED).fit(X, np.exp(logs))
    variance = gp.variance_ * (np.ptp(logs) / np.ptp(np.exp(logs))) ** 2
    dense = DenseGP(X, logs, nu=2.5, ranges=FIXED["ranges"], variance=variance, nugget=1e-3)
    mean, covariance = dense.predict(T)
    exact = stats.lognorm(np.sqrt(np.diag(covariance)), scale=np.exp(mean))
    laws, path, y = gp.predict_marginals(T), gp.predict_joint(T), np.exp(mean + 0.03)
    assert gp.log_likelihood_ == pytest.approx(dense.log_likelihood - logs.sum())
    for law in (laws, path):
        np.testing.assert_allclose(law.mean, exact.mean())
        np.testing.assert_allclose(law.std, exact.std())
    np.testing.assert_allclose(gp.predict_interval(T, 0.9), exact.interval(0.9))
    np.testing.assert_allclose(laws.log_density(y), exact.logpdf(y))
    totals, (total, spread) = path.sample(20_000).sum(axis=0), path.linear(np.ones(15))
    assert totals.mean() == pytest.approx(total, abs=4 * np.sqrt(spread / 20_000))
    assert totals.var() == pytest.approx(spread, rel=0.04)


@pytest.mark.parametrize("warp", [None, Warp(np.array([4.0]), np.zeros(1), 15.0)])
@pytest.mark.parametrize("y", [0.1, 0.25, 0.9])
def test_the_crps_is_its_defining_integral(warp, y):
    output = OutputMap(0.0, 1.0, 0.5, 0.3, warp)
    law = Marginals(np.array([0.2]), np.array([0.4]), output)

    def below(value):
        return stats.norm.cdf(output(np.array([value]))[0], 0.2, 0.4)

    left = integrate.quad(lambda v: below(v) ** 2, -2, y, points=[0])[0]
    right = integrate.quad(lambda v: (1 - below(v)) ** 2, y, 20, points=[1, 2])[0]
    assert law.crps([y])[0] == pytest.approx(left + right, rel=1e-5)


def test_a_law_that_lies_wholly_past_a_bound_has_no_spread():
    output = OutputMap(0.0, 1.0, 0.0, 1.0, floor=0.5, ceiling=1.0)
    laws = Marginals(np.array([3.0, -2.0]), np.full(2, 0.1), output)
    np.testing.assert_allclose(laws.mean, [1.0, 0.5])
    np.testing.assert_allclose(laws.std, 0, atol=1e-12)


@pytest.mark.parametrize("mean", [0.0, 1e-4, 5e5])
def test_a_spread_below_the_rounding_of_a_wide_range_is_kept(mean):
    output = OutputMap(-1e6, 2e6, 0.0, 1.0, Warp(np.array([1.0]), np.array([0.0])))
    location = output(np.array([mean]))
    rise = (output.inverse(location + 1) - output.inverse(location - 1)) / 2
    laws = Marginals(location, np.array([1e-12]), output)
    np.testing.assert_allclose(laws.std, 1e-12 * rise, rtol=1e-6)
