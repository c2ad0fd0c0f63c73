"""Conditioning on every run, against textbook algebra."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_svecchia import ScaledVecchia, load
from dask_svecchia.fit.all_runs import sharpened
from dask_svecchia.kernels.likelihood import ABSENT
from dask_svecchia.likelihood.dense_sums import dense_sums
from dask_svecchia.model.process import Process
from dask_svecchia.model.solvers.all_runs import AllRuns
from dask_svecchia.model.solvers.dense import Dense


def correlations(a, b):
    r = cdist(a, b)
    return (1 + r + r**2 / 3) * np.exp(-r)


def sites(n):
    generator = np.random.default_rng(n)
    z, nuggets = 3 * generator.random((n, 3)), 1e-3 * generator.random(n)
    return z, nuggets, generator.standard_normal(n), 3 * generator.random((43, 3))


@pytest.mark.parametrize("n", [2, 5, 62, 203])
def test_predictions_and_weights_are_those_of_the_dense_process(n):
    z, nuggets, residual, queries = sites(n)
    dense = Dense.of(z, nuggets, residual, np.arange(n) * 1.0, 2.5, 0.0)
    cross = correlations(z, queries)
    weights = np.linalg.solve(correlations(z, z) + np.diag(nuggets), cross)
    means, variances = dense.predict(queries)
    np.testing.assert_allclose(means, residual @ weights, atol=1e-8)
    np.testing.assert_allclose(variances, 1 - np.sum(cross * weights, axis=0), atol=1e-10)
    np.testing.assert_allclose(dense.weights(queries), weights[dense.code.astype(int)].T, atol=1e-8)
    np.testing.assert_array_equal(dense.predict(queries, variances=False)[0], means)
    np.testing.assert_array_equal(dense.predict(queries[7:8]), [means[7:8], variances[7:8]])


def test_each_site_is_left_out_as_if_by_hand():
    z, nuggets, residual, queries = sites(30)
    codes = np.arange(30.0)
    dense = Dense.of(z, nuggets, residual, codes, 2.5, 0.0)
    found = np.transpose(dense.leave_out(np.vstack([z, queries[:1]]), np.append(codes, 99)))
    for k, rest in enumerate(~np.eye(30, dtype=bool)):
        others = Dense.of(z[rest], nuggets[rest], residual[rest], codes[rest], 2.5, 0.0)
        np.testing.assert_allclose(found[k], np.ravel(others.predict(z[k : k + 1])), atol=1e-9)
    np.testing.assert_array_equal(found[-1], np.ravel(dense.predict(queries[:1])))


def test_a_singular_covariance_still_interpolates():
    z = np.random.default_rng(0).random((600, 2))
    dense = Dense.of(z / 2, np.zeros(600), np.sin(z.sum(axis=1)), np.arange(600.0), np.inf, 0.0)
    means, variances = dense.predict(z[:50] / 2 * 0.9)
    np.testing.assert_allclose(means, np.sin(0.9 * z[:50].sum(axis=1)), atol=1e-5)
    assert (variances > 0).all()


def test_the_exact_likelihood_and_its_derivatives():
    z, nuggets, y, _ = sites(70)
    other = np.sin(z[:, 0] * z[:, 2])

    def by_hand(k, step):
        moved, noise = z.copy(), nuggets + step * nuggets * (k == 2)
        moved[:, 1] += step * [z[:, 1], other, 0][k]
        matrix = correlations(moved, moved) + np.diag(noise)
        return np.array([np.linalg.slogdet(matrix)[1], y @ np.linalg.solve(matrix, y)])

    pool, pairs = np.column_stack([z, nuggets, y, other]), np.array([[1, 1], [1, 5], [3, ABSENT]])
    sums = dense_sums(2.5, pool, 3, 1, pairs)
    np.testing.assert_allclose([sums.totals[1], sums.squares[0, 0]], by_hand(0, 0))
    slopes = np.array([by_hand(k, 1e-5) - by_hand(k, -1e-5) for k in range(3)]) / 2e-5
    np.testing.assert_allclose(sums.traces, slopes[:, 0], rtol=1e-5)
    np.testing.assert_allclose(sums.forms[:, 0, 0], -slopes[:, 1] / 2, rtol=1e-5)
    assert np.linalg.eigvalsh(sums.information).min() > 0


def bowl(x):
    matrix = np.random.default_rng(1).standard_normal((10, 10))
    return np.einsum("ij,jk,ik->i", x - 0.5, matrix, x - 0.5) + np.sin(3 * x).sum(axis=1)


X, T = np.split(np.random.default_rng(0).random((1500, 10)), [500])
SETTINGS = {"nu": np.inf, "m_predict": 60, "effort": "quick", "n_jobs": 1}


@pytest.fixture(scope="module")
def model():
    return ScaledVecchia(warping="inputs", **SETTINGS).fit(X, bowl(X))


def test_it_is_kept_where_neighbours_are_too_few_but_never_in_the_papers_model(model):
    local = ScaledVecchia(warping=None, **SETTINGS).fit(X, bowl(X))
    assert not local.summary().outputs["y"]["all_runs"]
    assert "each query uses every run" in model.summary().details()
    (mean, std), truth = model.predict(T, return_std=True), bowl(T)
    assert np.std(mean - truth) < 0.7 * np.std(local.predict(T) - truth)
    assert 0.9 < np.mean(abs(mean - truth) < 1.96 * std) < 0.995


def test_every_kind_of_prediction_agrees(model, tmp_path, executor):
    mean, std = model.predict(T, return_std=True)
    np.testing.assert_array_equal(model.predict(T, grouped=True, executor=executor), mean)
    model.save(tmp_path / "model.zarr")
    np.testing.assert_array_equal(load(tmp_path / "model.zarr").predict(T, True), [mean, std])
    joint = model.predict_joint(T[:200], executor=executor)
    np.testing.assert_allclose(joint.mean, mean[:200], atol=1e-12)
    assert np.median(joint.std / std[:200]) == pytest.approx(1, abs=0.1)
    steps = 1e-5 * np.eye(10)
    slopes = (model.predict(T[0] + steps) - model.predict(T[0] - steps)) / 2e-5
    np.testing.assert_allclose(model.predict_gradient(T[:1])[0], slopes, atol=1e-4)


def test_means_through_a_warp_need_no_variance_where_it_cannot_matter(monkeypatch, tmp_path):
    generator = np.random.default_rng(0)
    X, T = generator.random((300, 4)), generator.uniform(-0.05, 1.05, (400, 4))
    gp = ScaledVecchia(effort="quick", nu=2.5, warping="log").fit(X, np.exp(np.sin(2 * X).sum(1)))
    gp.save(tmp_path / "model")
    assert load(tmp_path / "model").fits_[0].process.model.sharp
    with pytest.warns(match="outside"):
        laws, means = gp.predict_marginals(T), gp.predict(T)
    np.testing.assert_array_equal(means, laws.mean)
    median, above = (laws.output.inverse(laws.location + z * laws.scale) for z in (0, 1))
    exact = median * np.exp(np.log(above / median) ** 2 / 2)
    assert abs((means - exact) / laws.std).max() < 0.05

    inside = ~gp.outside(T)
    np.testing.assert_allclose(means[~inside], exact[~inside], rtol=1e-9)
    monkeypatch.delattr(Process, "predict")
    np.testing.assert_array_equal(gp.predict(T[inside]), means[inside])


def test_wide_error_bars_through_a_warp_keep_their_skew():
    X = np.random.default_rng(0).random((200, 6))
    gp = ScaledVecchia(effort="quick", nu=2.5, warping="log").fit(X, np.exp(np.sin(5 * X).sum(1)))
    assert not sharpened(gp.fits_[0].process.changed(solver=AllRuns(), sharp=True)).model.sharp
