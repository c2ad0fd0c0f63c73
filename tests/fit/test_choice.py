"""The automatic settings find what is there, and do no harm where nothing is."""

import math

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia
from dask_svecchia.simulators import borehole, friedman
from tests.fits import plain
from tests.oracles import matern, rmse, squares

SMALL = {"m_fit": 20, "m_predict": 50, "n_jobs": 1}


def compare(function, X, T):
    """The default fit's summary, and its error over the plain model's."""
    default = ScaledVecchia(**SMALL).fit(X, function(X))
    simple = ScaledVecchia(nu=3.5, warping=None, **SMALL).fit(X, function(X))
    ratio = rmse(default.predict(T), function(T)) / rmse(simple.predict(T), function(T))
    return default.summary(), ratio


def points(d, n=800):
    generator = np.random.default_rng(0)
    return generator.random((n, d)), 0.02 + 0.96 * generator.random((400, d))


def test_inputs_that_span_decades_are_warped():
    X, T = (10 ** (9 * u - 6) for u in points(2))
    summary, ratio = compare(
        lambda x: np.sin(np.log10(x[:, 0])) * np.cos(np.log10(x[:, 1]) / 2), X, T
    )
    assert "inputs" in summary.outputs["y"]["transforms"]
    assert "warps of the inputs: error" in summary.details()
    assert ratio < 0.02


@pytest.mark.parametrize("d", [5, 16])
def test_an_oblique_ridge_gets_a_linear_map(d):
    direction = np.cos(np.arange(d)) / math.sqrt(d)
    summary, ratio = compare(lambda x: np.sin(8 * x @ direction), *points(d))
    assert "linear" in summary.outputs["y"]["transforms"]
    assert ratio < 0.1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_output_is_transformed(sign):
    summary, ratio = compare(
        lambda x: sign * np.exp(np.sin(4 * x).sum(axis=1) * 1.5) - 3, *points(4)
    )
    assert "output" in summary.outputs["y"]["transforms"]
    assert ratio < 0.5


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_a_stationary_draw_gets_its_smoothness_and_loses_nothing(nu):
    X, T = points(2)
    both = np.vstack([X, T]) / [0.1, 0.3]
    root = np.linalg.cholesky(matern(nu, np.sqrt(squares(both, both))))
    y, truth = np.split(root @ np.random.default_rng(1).standard_normal(1200), [800])
    gp, oracle = ScaledVecchia(**SMALL).fit(X, y), plain(nu=nu, nugget=0, **SMALL).fit(X, y)
    assert gp.nu_ == nu
    assert rmse(gp.predict(T), truth) < 1.05 * rmse(oracle.predict(T), truth)
    assert plain(nu="estimate", nugget=0).fit(X, y).nu_ == pytest.approx(nu, rel=0.15)


def test_local_variances_follow_the_roughness_alone_and_jointly():
    def function(x):
        return np.sin(3 * x[:, 1]) + x[:, 0] ** 6 * np.sin(45 * x[:, 0] * x[:, 1])

    X, T = np.random.default_rng(0).random((2, 1500, 2))
    local, overall = (plain(nu=1.5, calibration=c).fit(X, function(X)) for c in ("local", "global"))
    laws = [gp.predict_marginals(T) for gp in (local, overall)]
    np.testing.assert_array_equal(laws[0].mean, laws[1].mean)
    assert np.mean(laws[0].log_density(function(T)) - laws[1].log_density(function(T))) > 1
    assert 0.92 < np.mean(abs(laws[0].standardized(function(T))) < 1.96) < 0.98
    assert np.corrcoef(np.log([local.predict_joint(T).std, laws[0].std]))[0, 1] > 0.95


def test_the_global_factor_is_the_mean_squared_standardised_error():
    X, T = points(3, 200)
    y, given = np.sin(5 * X).sum(axis=1), {"ranges": 0.5, "variance": 1.0, "trend": "zero"}
    given |= {"nugget": 1e-6}
    errors = []
    for i in range(200):
        rest = plain(calibration=None, **given).fit(np.delete(X, i, 0), np.delete(y, i))
        errors.append(rest.predict_marginals(X[i : i + 1]).standardized(y[i : i + 1]))
    stds = [plain(calibration=c, **given).fit(X, y).predict(T, True)[1] for c in ("global", None)]
    np.testing.assert_allclose((stds[0] / stds[1]) ** 2, np.mean(np.square(errors)), rtol=1e-6)


def test_the_diagonal_of_predictions_changes_only_for_the_better():
    X, T = borehole.design(20_000), borehole.uniform(1500, 1)
    paper = {"nu": 3.5, "nugget": 0, "warping": None, "calibration": "global"}
    gp = ScaledVecchia(n_fit=2000, **paper).fit(X, borehole(X))
    process = gp.fits_[0].process.changed(jitter=0.0)
    before = process.marginals(process.predict(T)).mean
    assert "lowered the held-out error" in " ".join(gp.fits_[0].record.notes)
    assert rmse(gp.predict(T), borehole(T)) < rmse(before, borehole(T))
    np.testing.assert_allclose(gp.predict(X[:20]), borehole(X[:20]), rtol=1e-12)


def test_noise_is_estimated_and_known_noise_is_not_counted_twice():
    X, _ = points(2, 3000)
    errors = np.random.default_rng(2).standard_normal(3000)
    clean = np.sin(3 * X).sum(axis=1)
    gp = plain().fit(X, clean + 0.02 * errors)
    assert math.sqrt(gp.nugget_ * gp.variance_) == pytest.approx(0.02, rel=0.05)
    spread = 0.002 + 0.2 * (X[:, 0] > 0.5) * X[:, 1]
    told, untold = (plain().fit(X, clean + spread * errors, noise=n) for n in (spread**2, None))
    assert math.sqrt(told.nugget_ * told.variance_) < 0.002
    quiet = X[X[:, 0] < 0.5], clean[X[:, 0] < 0.5]
    assert rmse(told.predict(quiet[0]), quiet[1]) < 0.7 * rmse(untold.predict(quiet[0]), quiet[1])


@pytest.mark.parametrize("nu", [3.5, 7.5])
def test_blocks_at_the_limit_of_rounding_give_no_wild_prediction(nu):
    """Two of Friedman's inputs are linear, so their ranges grow until rounding stops them."""
    X, T = friedman.design(3000), friedman.uniform(10_000, 1)
    gp = ScaledVecchia(nu=nu, warping=None, calibration="global").fit(X, friedman(X))
    assert not gp.fits_[0].held_out.raised.any()
    assert abs(gp.predict_marginals(T).standardized(friedman(T))).max() < 10


@pytest.mark.slow
def test_a_transform_that_is_still_climbing_fast_is_not_refused():
    """Here input warps first stand in for the logarithm of the output, and must be undone."""
    X, T = borehole.design(6000, (9, 0)), borehole.uniform(1000, 1)
    gp = ScaledVecchia(effort="quick").fit(X, borehole(X))
    assert "output" in gp.summary().outputs["y"]["transforms"]
    assert rmse(gp.predict(T), borehole(T)) < 5e-3
