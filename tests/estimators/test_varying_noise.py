"""Stochastic simulators whose noise depends on the inputs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import dask_svecchia as sv
from dask_svecchia import ScaledVecchia
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import Objective
from dask_svecchia.model.matern import variogram
from dask_svecchia.studies.scores import rmse

QUICK = {"nu": 3.5, "warping": "inputs", "effort": "quick", "m_predict": 80, "n_fit": 1000}
T = np.random.default_rng(9).random((1500, 2))


def mean(x):
    return np.sin(6 * x[:, 0])


def deviation(x):
    return 0.01 * 20 ** x[:, 1]


def runs(sites, replicates, law=deviation, seed=0):
    generator = np.random.default_rng(seed)
    x = np.repeat(generator.random((sites, 2)), replicates, axis=0)
    return x, mean(x) + law(x) * generator.standard_normal(len(x))


@pytest.fixture(scope="module", params=[(1500, 1), (150, 10)], ids=["single", "replicated"])
def model(request):
    return ScaledVecchia(**QUICK).fit(*runs(*request.param))


def test_it_is_recovered_along_an_input_that_the_mean_ignores(model):
    assert np.mean(abs(model.predict_noise(T) / deviation(T) - 1) < 0.2) > 0.95
    assert model.summary().outputs["y"]["noise_varies"]["inputs"] == ["x1"]
    y = mean(T) + deviation(T) * np.random.default_rng(1).standard_normal(len(T))
    low, high = model.predict_interval(T)
    for rows in (T[:, 1] < 0.3, T[:, 1] > 0.7):
        assert 0.92 < np.mean(((low <= y) & (y <= high))[rows]) < 0.98


def test_noise_and_the_emulator_s_error_add_up(model, tmp_path):
    whole, own = (model.predict(T, True, noise=noise)[1] for noise in (True, False))
    np.testing.assert_allclose(np.hypot(own, model.predict_noise(T)), whole)
    np.testing.assert_allclose(model.predict_joint(T[:200]).std, whole[:200], rtol=0.05)
    model.save(tmp_path / "m.zarr")
    loaded = sv.load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(loaded.predict_noise(T), model.predict_noise(T))
    loaded.update(*runs(50, 1, seed=5))
    np.testing.assert_allclose(loaded.predict_noise(T), model.predict_noise(T), rtol=0.2)


def test_quiet_runs_count_for_more():
    x, y = runs(1000, 1)
    even = ScaledVecchia(**QUICK | {"warping": None}).fit(x, y)
    assert rmse(ScaledVecchia(**QUICK).fit(x, y).predict(T), mean(T)) < 0.6 * rmse(
        even.predict(T), mean(T)
    )


def test_even_noise_gets_no_law_and_known_noise_is_reported():
    x, y = runs(600, 1, lambda x: 0.1)
    gp = ScaledVecchia(**QUICK).fit(x, y)
    assert not len(gp.fits_[0].parameters.noise.inputs)
    assert np.median(gp.predict_noise(T)) == pytest.approx(0.1, rel=0.1)
    told = ScaledVecchia(**QUICK).fit(x, y, noise=0.01).predict_noise(T)
    np.testing.assert_allclose(told, 0.1, rtol=0.15)


def test_the_likelihood_of_replicates_is_the_dense_one():
    x, y = runs(25, 8)
    fit = ScaledVecchia(**QUICK).fit(x, y).fits_[0]
    process, parameters = fit.process, replace(fit.parameters, beta=np.zeros(1))
    assert len(parameters.noise.inputs)
    conditioner = Conditioner(process.cells, process.selection, process.model.merger, 25, 1, False)
    objective = Objective(conditioner, True, True, INLINE)
    objective.reorder(parameters.inputs)
    found = objective(parameters, Free().changed(nugget=[0]))
    z, parameters = parameters.inputs(x), found.likelihood.parameters
    correlation = 1 - variogram(3.5, np.square(z[:, None] - z).sum(axis=2))

    def dense(nugget):
        covariance = parameters.variance * (correlation + np.diag(nugget * parameters.loudness(x)))
        law = multivariate_normal(parameters.mean(x), covariance)
        return law.logpdf(parameters.output(y)) - len(y) * np.log(parameters.output.scale)

    assert found.likelihood.value == pytest.approx(dense(parameters.nugget), abs=1e-4)
    rise = dense(parameters.nugget * np.exp(1e-3)) - dense(parameters.nugget * np.exp(-1e-3))
    assert found.gradient[0] == pytest.approx(rise / 2e-3, abs=1e-2)
