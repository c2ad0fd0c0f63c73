"""With full conditioning sets the approximation is the exact process."""

import math

import numpy as np
import pytest
from scipy import optimize, sparse

from dask_svecchia.predict import joint
from tests.fits import plain, runs
from tests.oracles import DenseGP, matern, rmse, squares

TRUTH = {"ranges": [0.3, 0.8, 0.5], "variance": 1.7, "nugget": 1e-3}
BASES = {
    "zero": lambda x: x[:, :0],
    "constant": lambda x: np.ones((len(x), 1)),
    "linear": lambda x: np.column_stack([np.ones(len(x)), x]),
    "callable": lambda x: np.column_stack([np.sin(x[:, 0]), x[:, 1] * x[:, 2]]),
}


def full(**settings):
    return plain(**{"m_fit": 200, "m_predict": 200, "calibration": None, **TRUTH, **settings})


def assert_same_law(gp, dense, T, noise=True, atol=1e-9):
    mean, covariance = dense.predict(T, noise)
    path = gp.predict_joint(T, noise=noise)
    assert gp.log_likelihood_ == pytest.approx(dense.log_likelihood, abs=100 * atol)
    for found in gp.predict(T, True, noise=noise), (path.mean, path.std):
        np.testing.assert_allclose(found[0], mean, atol=atol)
        np.testing.assert_allclose(found[1] ** 2, np.diag(covariance), atol=atol)
    np.testing.assert_allclose(path.linear(np.eye(len(T)))[1], covariance, atol=atol)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5, 4.5, 0.8, 6.3, math.inf])
@pytest.mark.parametrize("noise", [True, False])
def test_every_smoothness(nu, noise):
    X, y, T = runs(70, queries=25)
    assert_same_law(full(nu=nu).fit(X, y), DenseGP(X, y, nu=nu, **TRUTH), T, noise)


@pytest.mark.parametrize("trend", BASES)
def test_every_trend(trend):
    X, y, T = runs(70, queries=25)
    gp = full(trend=BASES[trend] if trend == "callable" else trend).fit(X, y + 3)
    dense = DenseGP(X, y + 3, nu=2.5, basis=BASES[trend], **TRUTH)
    assert_same_law(gp, dense, T)
    np.testing.assert_allclose(gp.beta_, dense.beta, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "unscaled"},
        {"group_fit": 5, "m_fit": 70},
        {"n_fit": None, "cell_size": 20},
        {"nugget": 0},
    ],
    ids=str,
)
def test_other_ways_to_condition(settings):
    X, y, T = runs(70, queries=45)
    dense = DenseGP(X, y, nu=2.5, **{**TRUTH, "nugget": settings.get("nugget", 1e-3)})
    assert_same_law(full(**settings).fit(X, y), dense, T, atol=1e-8)


def test_replicates_are_merged_without_loss():
    X, y, T = runs(70, queries=25)
    X[50:] = X[:10].repeat(2, axis=0)
    assert_same_law(full().fit(X, y), DenseGP(X, y, nu=2.5, **TRUTH), T)


def test_known_noise():
    X, y, T = runs(70, queries=25)
    noise = 0.1 * X[:, 0] ** 2
    gp, dense = full().fit(X, y, noise=noise), DenseGP(X, y, nu=2.5, noise=noise, **TRUTH)
    assert_same_law(gp, dense, T, noise=False)
    added = gp.predict(T, True)[1] ** 2 - gp.predict(T, True, noise=False)[1] ** 2
    assert np.corrcoef(added, T[:, 0] ** 2)[0, 1] > 0.9


def test_replicates_are_weighted_by_their_known_noise():
    X, y, T = runs(70, queries=25)
    X[60:], y[60:], noise = X[:10], y[:10] + 1, np.where(np.arange(70) < 60, 1e-4, 10.0)
    gp = full(nugget=0).fit(X, y, noise=noise)
    mean, covariance = DenseGP(X, y, nu=2.5, noise=noise, **TRUTH | {"nugget": 0}).predict(T)
    expected = mean, np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(gp.predict(T, True, noise=False), expected, atol=1e-9)


def test_low_rank_conditions_on_the_first_of_the_unscaled_order():
    from tests.oracles import maximin

    X, y, T = runs(70, queries=25)
    knots = maximin((X - X.min(axis=0)) / np.ptp(X, axis=0))[:12]
    gp = full(method="lowrank", trend="zero", m_fit=12, m_predict=12).fit(X, y)
    dense = DenseGP(X[knots], y[knots], nu=2.5, basis=BASES["zero"], **TRUTH)
    np.testing.assert_allclose(gp.predict(T), dense.predict(T)[0], atol=1e-10)
    rest = np.setdiff1d(np.arange(70), knots)
    mean, covariance = dense.predict(X[rest])
    variance = np.diag(covariance)
    others = -np.sum(np.log(2 * np.pi * variance) + (y[rest] - mean) ** 2 / variance) / 2
    assert gp.log_likelihood_ == pytest.approx(dense.log_likelihood + others)


def test_scoring_finds_the_dense_maximum_and_its_standard_errors():
    generator = np.random.default_rng(3)
    X = generator.random((120, 2))
    K = matern(1.5, np.sqrt(squares(X / [0.1, 0.3], X / [0.1, 0.3]))) + 0.02 * np.eye(120)
    y = np.linalg.cholesky(K) @ generator.standard_normal(120)
    gp = full(nu=1.5, ranges=None, variance=None, nugget="estimate").fit(X, y)

    def dense(logs):
        *ranges, variance, nugget = np.exp(logs)
        return DenseGP(X, y, nu=1.5, ranges=ranges, variance=variance, nugget=nugget)

    best = optimize.minimize(lambda logs: -dense(logs).log_likelihood, np.log([0.1, 0.3, 1, 0.02]))
    found = np.array([*gp.ranges_, gp.variance_, gp.nugget_])
    assert gp.converged_
    assert gp.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(found, np.exp(best.x), rtol=0.01)

    K = dense(np.log(found)).K
    slopes = [np.linalg.solve(K, dense(np.log(found) + h).K - K) / 1e-6 for h in np.eye(4) * 1e-6]
    information = np.array([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes])
    errors = gp.standard_errors_
    np.testing.assert_allclose(
        [*errors["ranges"], errors["variance"], errors["nugget"]],
        found * np.sqrt(np.diag(np.linalg.inv(information))),
        rtol=1e-3,
    )


def test_samples_linear_summaries_and_the_factor_have_the_dense_law():
    X, y, T = runs(40, queries=12)
    gp, dense = full().fit(X, y), DenseGP(X, y, nu=2.5, **TRUTH)
    (mean, covariance), path = dense.predict(T), gp.predict_joint(T)
    white = np.linalg.solve(np.linalg.cholesky(covariance), path.sample(40_000) - mean[:, None])
    np.testing.assert_allclose(white @ white.T / 40_000, np.eye(12), atol=0.03)
    np.testing.assert_array_equal(path.sample(3, random_state=1), path.sample(3, random_state=1))
    assert path.linear(np.full(12, 1 / 12)) == pytest.approx((mean.mean(), covariance.mean()))
    np.testing.assert_allclose(path.linear(sparse.eye_array(2, 12))[1], covariance[:2, :2])
    U = path.inverse_cholesky().toarray()
    np.testing.assert_allclose(np.linalg.inv(U.T @ U), dense.predict(T, False)[1], atol=1e-10)
    assert not np.triu(U[np.ix_(path.factor.order, path.factor.order)], 1).any()


def test_sampled_joint_deviations_are_within_their_stated_error(monkeypatch):
    X, y, T = runs(100, queries=1500)
    gp = full(m_fit=20, m_predict=20).fit(X, y)
    exact = gp.predict_joint(T, noise=False).std
    monkeypatch.setattr(joint, "MOST_EXACT", 100)
    path = gp.predict_joint(T, noise=False)
    assert not path.exact
    assert 0 < rmse(path.std / exact, 1) < 0.035


def test_a_tabulated_smoothness_matches_the_closed_form_with_no_nugget():
    from dask_svecchia.simulators import piston

    X, T = piston.design(4000, 0), piston.uniform(200, 1)
    y, truth = piston(X).ravel(), piston(T).ravel()
    closed = plain(nu=3.5, nugget=0, m_predict=140).fit(X, y)
    given = {"ranges": closed.ranges_, "variance": closed.variance_}
    table = plain(nu=3.5 + 1e-9, nugget=0, m_predict=140, **given).fit(X, y)
    assert rmse(table.predict(T), closed.predict(T)) < 1e-3 * rmse(closed.predict(T), truth)
    assert table.log_likelihood_ == pytest.approx(closed.log_likelihood_, abs=0.01)
    assert not table.fits_[0].held_out.raised.any()
