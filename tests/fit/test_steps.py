"""Steps of estimation, and the curvature that steers them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_svecchia import ScaledVecchia
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.fit import problem
from dask_svecchia.fit.steps import damped_step, on_grid
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.log_likelihood import add_up, finish
from dask_svecchia.model.observations.noise import EVEN
from dask_svecchia.storage.scratch import MEMORY
from tests.fits import plain, runs
from tests.oracles import matern, smooth

FAR = np.full(6, 1e3)


def quadratic(seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(6, 6)) * 10.0 ** generator.integers(-6, 4, 6)
    return root.T @ root, generator.normal(size=6) @ root


def test_a_peak_within_reach_is_taken():
    information = np.diag([1e-6, 1, 4, 9, 1e4, 1e9]) + 1e-4 * (1 - np.eye(6))
    peak = np.linspace(-0.5, 0.5, 6)
    found = damped_step(information, information @ peak, np.ones(6), -FAR, FAR)
    np.testing.assert_allclose(found, peak, atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_a_step_climbs_and_uses_most_of_its_reach(seed):
    (information, gradient), reach = quadratic(seed), np.full(6, 1e-5)
    low = np.where(np.arange(6) == seed % 6, 0.0, -20.0)
    step = damped_step(information, gradient, reach, low, FAR)
    assert gradient @ step > step @ information @ step / 2 > 0
    assert (step >= low).all() and 0.5 < abs(step / reach).max() <= 1


@pytest.mark.parametrize("settings", [{}, {"warping": "inputs+linear+output", "group_fit": 3}])
def test_the_observed_information_is_near_the_expected_if_the_model_is_right(settings):
    generator = np.random.default_rng(0)
    X = generator.random((1000, 2))
    covariance = matern(2.5, cdist(X, X) / 0.1) + 1e-2 * np.eye(1000)
    y = np.linalg.cholesky(covariance) @ generator.standard_normal(1000)
    fit = plain(effort="quick", **settings).fit(X, y).fits_[0]
    process, free, sharing = fit.process, fit.record.free, settings.get("group_fit", 1)
    sets = Conditioner(process.cells, process.selection, process.model.merger, 15, sharing, False)
    pieces, parameters = (
        sets(fit.parameters.inputs, INLINE, MEMORY),
        replace(fit.parameters, noise=EVEN),
    )
    expected, observed = (
        finish(parameters, free, add_up(parameters, free, pieces, INLINE, expected=kind))
        for kind in (True, False)
    )
    np.testing.assert_allclose(observed.gradient, expected.gradient, atol=1e-7)
    sizes = np.sqrt(np.diag(expected.information))
    assert abs((observed.information - expected.information) / np.outer(sizes, sizes)).max() < 0.3


def test_a_sketch_from_few_runs_leads_to_the_paper_s_estimate(monkeypatch):
    X, y, T = runs(1500)
    sketched = plain(nugget=0).fit(X, y)
    monkeypatch.setattr(problem, "FEW_RUNS", 2000)
    monkeypatch.setattr("dask_svecchia.fit.sketch.FEW_RUNS", 2000)
    scored = plain(nugget=0).fit(X, y)
    assert sketched.converged_ and sketched.n_iter_ < scored.n_iter_
    assert abs(sketched.log_likelihood_ - scored.log_likelihood_) / len(X) < 0.05
    np.testing.assert_allclose(sketched.ranges_, scored.ranges_, rtol=0.25)
    np.testing.assert_allclose(sketched.predict(T), smooth(T), atol=5e-3)


def test_candidates_are_heard_on_a_share_of_many_runs_whatever_the_cells(monkeypatch):
    monkeypatch.setattr(problem, "CELL_ROWS", 700)
    (X, y, T), given = runs(3500), {"effort": "quick", "n_fit": 300, "m_predict": 30, "m_fit": 15}
    whole, cut = (ScaledVecchia(cell_size=size, **given).fit(X, y) for size in (None, 600))
    assert any(trial.accepted for trial in whole.fits_[0].record.trials)
    np.testing.assert_array_equal(cut.predict(T, True), whole.predict(T, True))
    np.testing.assert_allclose(whole.predict(X[:200]), y[:200], atol=1e-4)


def test_a_grid_moves_a_point_little_and_hides_rounding_along_a_valley():
    generator, costs, met = np.random.default_rng(0), [], 0
    for _ in range(200):
        axes = np.linalg.qr(generator.standard_normal((20, 20)))[0]
        widths = np.geomspace(1e-5, 0.1, 20)
        metric, point = (axes / widths**2) @ axes.T, generator.standard_normal(20)
        moved = (rounded := on_grid(point, metric)) - point
        costs.append(moved @ metric @ moved)
        noise = axes @ (1e-3 * widths * generator.standard_normal(20))  # up to ten narrow widths
        met += np.array_equal(on_grid(point + noise, metric), rounded)
    assert np.mean(costs) == pytest.approx(20 / 12, rel=0.2)  # as for errors uniform over a width
    assert met > 190


def test_a_grid_leaves_alone_what_it_cannot_measure():
    assert on_grid(np.empty(0), np.empty((0, 0))).shape == (0,)
    for metric in (-np.eye(2), np.full((2, 2), np.nan)):
        assert on_grid(np.array([0.3, 0.7]), metric).tolist() == [0.3, 0.7]
