"""Queries that share their nearest site's neighbours, against brute force."""

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

from dask_svecchia import ScaledVecchia, load
from dask_svecchia.fit import all_runs
from dask_svecchia.fit.selection import hear
from dask_svecchia.model.solvers.shared import SharedSets
from dask_svecchia.model.solvers.solver import Pool, Solver

X, T = np.split(np.random.default_rng(0).random((900, 3)), [400])


def simulator(x):
    return np.exp(np.sin(4 * x[:, 0]) + abs(x[:, 1] - 0.5) * x[:, 2])


def never_all_runs(old, new, name="", words="", toll=0.0):
    return hear(old, new, name, words, np.inf if name else toll)


def only_shared_sets(old, new, name="", words="", toll=0.0):
    return hear(old, new, name, words, np.inf if name else -np.inf)


@pytest.fixture(scope="module")
def model():
    """All the runs at once would be kept for any gain, so here they are not let win."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(all_runs, "hear", only_shared_sets)
        gp = ScaledVecchia(nu=1.5, nugget=0, warping="log", m_predict=40, effort="quick", n_jobs=1)
        return gp.fit(X, simulator(X))


def textbook(process, points, held_out):
    """The law of each point given the sites about its centre, and whether that is itself."""
    pool, parameters = Pool.of(process.forest[0].resident().payload), process.model.parameters
    for point in parameters.inputs(points):
        away = np.linalg.norm(pool.z - point, axis=1)
        others = np.flatnonzero(away > 0) if held_out else np.arange(len(away))
        site = others[np.argmin(away[others])]
        about = np.linalg.norm(pool.z[others] - pool.z[site], axis=1)
        stray = away[site] > np.sort(np.linalg.norm(pool.z - pool.z[site], axis=1))[7 + held_out]
        near = others[np.argsort(away[others] if stray else about)[:40]]
        cross = oracles.matern(1.5, away[near])
        weights = np.linalg.solve(oracles.matern(1.5, cdist(pool.z[near], pool.z[near])), cross)
        yield weights @ pool.residual[near], (1 - weights @ cross) * parameters.variance, stray


@pytest.mark.parametrize("held_out", [False, True])
def test_a_query_has_its_sites_neighbours_unless_it_is_far_from_that_site(model, held_out):
    process = model.fits_[0].process
    assert isinstance(process.model.solver, SharedSets)
    points = X[:150] if held_out else np.vstack([T[:100], T[100:150] * 4 - 1.5])
    mean, variance, stray = np.array([*textbook(process, points, held_out)]).T
    assert held_out or 20 < stray.sum() < 60
    if held_out:
        merger = process.model.merger
        found = process.leave_out(merger(process.cells.dataset.load().take(slice(150))))[0]
    else:
        found = process.predict(points)
    np.testing.assert_allclose(found.mean - process.model.parameters.mean(points), mean, atol=1e-6)
    np.testing.assert_allclose(found.variance, variance, rtol=1e-3)


def test_it_interpolates_and_covers(model):
    mean, std = model.predict(T, return_std=True)
    assert 0.9 < np.mean(abs(mean - simulator(T)) < 1.96 * std) < 0.99
    np.testing.assert_allclose(model.predict(X), simulator(X), rtol=1e-7)


@pytest.mark.parametrize(("m", "shared"), [(8, False), (140, True)])
def test_queries_keep_their_own_neighbours_only_where_those_are_better(monkeypatch, m, shared):
    monkeypatch.setattr(all_runs, "hear", never_all_runs)
    gp = ScaledVecchia(nu=1.5, nugget=0, warping="log", m_predict=m, effort="quick", n_jobs=1)
    process = gp.fit(X, simulator(X)).fits_[0].process
    own, about = (
        process.marginals(process.changed(solver=s).predict(T)).mean
        for s in (Solver(), SharedSets())
    )
    assert isinstance(process.model.solver, SharedSets) == shared
    assert (oracles.rmse(about, simulator(T)) < 1.05 * oracles.rmse(own, simulator(T))) == shared


def test_every_kind_of_prediction_agrees(model, tmp_path, executor):
    mean, std = model.predict(T, return_std=True)
    np.testing.assert_array_equal(model.predict(T, executor=executor), mean)
    np.testing.assert_array_equal(model.predict(T, grouped=True), mean)
    alone = np.hstack([model.predict(T[[i]], return_std=True) for i in range(30)])
    np.testing.assert_array_equal(alone, [mean[:30], std[:30]])
    model.save(tmp_path / "model.zarr")
    np.testing.assert_array_equal(load(tmp_path / "model.zarr").predict(T, True), [mean, std])
    steps = 1e-5 * np.eye(3)
    slopes = [(model.predict(t + steps) - model.predict(t - steps)) / 2e-5 for t in T[:5]]
    np.testing.assert_allclose(model.predict_gradient(T[:5]), slopes, atol=1e-4)


def test_a_grouped_query_in_a_gap_sees_both_its_sides():
    x = np.r_[np.linspace(0, 0.3, 200), np.linspace(0.7, 1, 200)][:, None]
    gp = ScaledVecchia(nu=1.5, nugget=0, ranges=1, variance=1, m_predict=20, trend="zero")
    gp.fit(x, np.sin(5 * x[:, 0]))
    middle = np.array([[0.499], [0.501]])
    with pytest.warns(match="far from every run"):
        grouped, own = gp.predict(middle, grouped=True), gp.predict(middle)
    np.testing.assert_allclose(grouped, own, atol=0.01)
