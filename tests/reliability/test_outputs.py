"""Outputs that are skewed, bounded, or stand for a failure."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.league.formulas import arrhenius, growth, hill
from dask_svecchia import EmulatorWarning, ScaledVecchia, cross_validate, load, score
from dask_svecchia.errors import InputError
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap, Warp
from tests.fits import plain

X, T = np.split(np.random.default_rng(0).random((1000, 2)), [200])


def clipped(u):
    return np.clip(hill(u) - 3.1, 0, 0.8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("function", "runs"), [(growth, 100), (arrhenius, 60), (lambda u: 50 - growth(u), 100)]
)
def test_outputs_past_those_seen_are_within_their_error_bars(function, runs, seed):
    u = np.random.default_rng(seed).random((runs, 3))
    gp = ScaledVecchia(n_jobs=1).fit(u, function(u))
    corners = np.array(list(itertools.product(*gp.bounds_)))
    mean, std = gp.predict(corners, return_std=True)
    assert (abs(mean - function(corners)) < 10 * std).all()
    np.testing.assert_allclose(mean, function(corners), rtol=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_twenty_one_decades_are_as_good_as_with_a_logarithm(sign):
    def function(u):
        return sign * 10 ** (9 * hill(u) - 30)

    gp = ScaledVecchia(n_jobs=1).fit(X[:150], function(X[:150]))
    assert np.median(abs(gp.predict(T) / function(T) - 1)) < 1e-5
    gp.update(X[150:], function(X[150:]), refit=True)
    assert np.median(abs(gp.predict(T) / function(T) - 1)) < 1e-5


@pytest.fixture(scope="module")
def bounded():
    return ScaledVecchia(n_jobs=1, output_bounds=(0, 0.8)).fit(X, clipped(X))


def test_piles_on_the_bounds_are_modelled_and_nothing_passes_them(bounded):
    free = ScaledVecchia(n_jobs=1).fit(X, clipped(X))
    assert "output_bounds=(0.0, 0.8)" in " ".join(free.summary().outputs["y"]["notes"])
    laws, law = bounded.predict_marginals(T), bounded.predict_joint(T[:100])
    for values in (laws.mean, *laws.interval(0.9999), laws.sample(5), law.mean, law.sample(5)):
        assert values.min() >= 0
        assert values.max() <= 0.8
    found = score(laws, clipped(T))
    assert found["rmse"] < 0.01 * score(free.predict_marginals(T), clipped(T))["rmse"]
    assert found["coverage"] > 0.9


def test_a_bounded_model_is_stored_updated_and_differentiated(bounded, tmp_path):
    bounded.save(tmp_path / "m.zarr")
    gp = load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(gp.predict(T, True), bounded.predict(T, True))
    inside, u = (clipped(T) > 0) & (clipped(T) < 0.8), T.T
    slopes = np.column_stack([3 * np.cos(3 * u[0]) + u[1], 2 * u[1] + u[0]]) * inside[:, None]
    np.testing.assert_allclose(gp.predict_gradient(T), slopes, atol=1e-2)
    gp.update(T[:20], clipped(T[:20]))
    np.testing.assert_allclose(gp.predict(T), clipped(T), atol=1e-4)


@pytest.mark.parametrize("warp", [None, Warp(np.r_[2.0], np.r_[0.3], margin=0.5)])
def test_a_bounded_law_agrees_with_integration(warp):
    output = OutputMap(0.0, 1.0, 0.2, 0.5, warp, 0.0, 1.0)
    law, normal = Marginals(np.r_[0.1], np.r_[0.9], output), stats.norm(0.1, 0.9)
    ends = output(np.array([0.0, 1.0]))

    def expect(function):
        def term(t):
            return function(output.inverse(np.r_[t])[0]) * normal.pdf(t)

        return integrate.quad(term, -9, 9, points=ends)[0]

    assert law.mean[0] == pytest.approx(expect(lambda y: y))
    assert law.std[0] ** 2 == pytest.approx(expect(lambda y: (y - law.mean[0]) ** 2))
    assert law.log_density([0.0])[0] == pytest.approx(normal.logcdf(ends[0]))
    assert law.log_density([1.0])[0] == pytest.approx(normal.logsf(ends[1]))
    assert law.log_density([1.5])[0] == -np.inf


def test_bounds_are_checked():
    with pytest.raises(InputError, match="past its bound of 3"):
        plain(output_bounds=(None, 3)).fit(X, hill(X))
    for bounds in ((1, 0), 5, "01", (0, np.nan)):
        with pytest.raises(InputError, match="output_bounds is"):
            plain(output_bounds=bounds).fit(X, hill(X))


@pytest.mark.parametrize(
    ("value", "rows"), [(-999, [17, 50, 156]), (1e30, [156]), (0, [156]), (3, [156])]
)
def test_numbers_that_mean_failure_are_named_and_can_be_declared(value, rows, tmp_path):
    y = hill(X)
    y[rows] = value
    with pytest.warns(EmulatorWarning) as caught:
        ScaledVecchia(n_jobs=1).fit(X, y)
    (message,) = (str(each.message) for each in caught)
    assert f"is {value:g} in row" in message
    assert ", ".join(map(str, rows)) in message
    plain(failed_values=[value]).fit(X, y).save(tmp_path / "m.zarr")
    by_hand = plain().fit(np.delete(X, rows, 0), np.delete(y, rows))
    np.testing.assert_allclose(load(tmp_path / "m.zarr").predict(T), by_hand.predict(T))


def test_declared_failures_are_left_out_of_a_sweeps_tests_too(tmp_path):
    y = np.where(np.arange(200) % 50, hill(X), -999)
    sweep = cross_validate((X, y), tmp_path / "cv", estimator=plain(failed_values=-999), folds=2)
    assert sweep.summary()["n_test"].item() == 196
    assert sweep.summary()["rmse"].item() < 0.01


@pytest.mark.parametrize(
    "function", [growth, lambda u: np.round(20 * hill(u)), lambda u: 1 / (1e-3 + u[:, 0] * u[:, 1])]
)
def test_honest_outputs_raise_no_doubt(function):
    u = np.random.default_rng(2).random((120, 3))
    assert not plain().fit(u, function(u)).summary().outputs["y"]["doubts"]


def test_a_skewed_output_that_repeats_on_a_grid_raises_no_doubt():
    u = np.array(list(itertools.product(np.linspace(0, 1, 5), repeat=3)))
    assert not ScaledVecchia(n_jobs=1).fit(u, np.exp(4 * u.sum(axis=1))).fits_[0].record.doubts
