"""A few neighbours, whose mean has a covariance of its own."""

from dataclasses import replace

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia, load
from dask_svecchia.model.solvers.fewer import Fewer
from tests.fits import runs
from tests.oracles import matern, squares

RANGES, NUGGET = np.array([0.8, 1.5, 2.0]), 1e-4


@pytest.fixture(scope="module")
def fitted():
    X, y, T = runs(400)[:3]
    settings = {"nu": 2.5, "nugget": NUGGET, "trend": "zero", "calibration": None}
    gp = ScaledVecchia(ranges=RANGES, variance=1.0, n_jobs=1, **settings).fit(X, y)
    fit = replace(gp.fits_[0], process=gp.fits_[0].process.changed(solver=Fewer(12, 3.0, 100.0)))
    return gp._adopt([fit], flat=True), X, y, T


def dense(X, y, t, m, stretch, nugget):
    near = np.argsort(squares(t[None] / RANGES, X / RANGES)[0])[:m]
    z = np.vstack([X[near], t]) / RANGES * stretch
    K = matern(2.5, np.sqrt(squares(z, z))) + nugget * np.eye(m + 1)
    weights = np.linalg.solve(K[:m, :m], K[m, :m])
    return weights @ y[near], np.sqrt(K[m, m] - weights @ K[m, :m])


@pytest.mark.parametrize(("asked", "used"), [(140, 12), (30, 30)])
def test_the_mean_and_the_deviation_are_those_of_two_dense_processes(fitted, asked, used, tmp_path):
    gp, X, y, T = fitted
    gp.save(tmp_path / "model")
    gp = load(tmp_path / "model").set_params(m_predict=asked)
    mean, std = gp.predict(T, return_std=True)
    np.testing.assert_allclose(mean, [dense(X, y, t, used, 3, 100 * NUGGET)[0] for t in T], 1e-8)
    np.testing.assert_allclose(std, [dense(X, y, t, used, 1, NUGGET)[1] for t in T], 1e-6)
    np.testing.assert_array_equal(gp.predict(T), mean)
    np.testing.assert_allclose(gp.predict_joint(T).mean, mean, 1e-10)
    np.testing.assert_allclose(gp.predict_joint(T[:1]).std, std[:1], 1e-6)


def test_the_gradient_is_that_of_the_mean(fitted):
    gp, _, _, T = fitted
    rises = [gp.predict(T + step) - gp.predict(T - step) for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(gp.predict_gradient(T), np.transpose(rises) / 2e-7, atol=1e-5)
