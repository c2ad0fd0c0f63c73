"""Like outputs share a covariance, unlike ones part, and each is still a model of its own."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import dask_svecchia as sv
from dask_svecchia.errors import InputError
from dask_svecchia.model.matern import variogram

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

X, T = np.split(np.random.default_rng(3).random((420, 4)), [120])
TIMES = np.linspace(0.5, 2, 9)


def alike(x):
    a, b, c, _ = x.T[:, :, None]
    return np.exp(-b * TIMES) * np.sin((1 + a) * TIMES) + c**2 * TIMES


def fit(y, x=X, **settings):
    return sv.ScaledVecchia(**{"effort": "quick", "n_jobs": 1} | settings).fit(x, y)


def sizes(model):
    return [facts["family"] for facts in model.summary().outputs.values()]


def errors(model, truth):
    return np.sqrt(np.mean((model.predict(T) - truth) ** 2, axis=0)) / truth.std(axis=0)


@pytest.fixture(scope="module")
def noisy():
    y = alike(X) + np.random.default_rng(0).normal(0, 0.01, (len(X), len(TIMES)))
    return fit(y), y


def test_each_member_is_the_dense_process_with_the_shared_correlation(noisy):
    model, y = noisy
    assert sizes(model) == [9] * 9
    shared = model.fits_[0].parameters
    z = shared.inputs(np.vstack([X, T]))
    correlation = 1 - variogram(shared.nu, np.square(z[:, None] - z[: len(X)]).sum(axis=2))
    own, cross = correlation[: len(X)] + shared.nugget * np.eye(len(X)), correlation[len(X) :]
    ones = np.linalg.solve(own, np.ones(len(X)))
    centres = ones @ y / ones.sum()
    duals = np.linalg.solve(own, y - centres)
    np.testing.assert_allclose(model.predict(T), centres + cross @ duals, atol=1e-6)
    for k in (0, 8):
        variance = (y[:, k] - centres[k]) @ duals[:, k] / len(X)
        law = multivariate_normal(np.full(len(X), centres[k]), variance * own, allow_singular=True)
        assert model.fits_[k].record.log_likelihood == pytest.approx(law.logpdf(y[:, k]), abs=0.01)


def test_members_have_honest_error_bars_and_the_summary_tells_of_them(noisy):
    low, high = noisy[0].predict_interval(T)
    new = alike(T) + np.random.default_rng(1).normal(0, 0.01, low.shape)
    assert 0.92 < np.mean((low < new) & (new < high)) < 0.99
    assert "9 outputs share 1 covariance" in str(noisy[0].summary())


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("bounds", [None, {"y3": (-9, 9)}])
def test_a_family_predicts_as_its_members_do_alone(noise, bounds, tmp_path):
    fit(alike(X), output_bounds=bounds, effort="quick").save(tmp_path / "model.zarr")
    model = sv.load(tmp_path / "model.zarr")
    assert len({each.process.kinship for each in model.fits_}) < 3
    mean, std = model.predict(T, return_std=True, noise=noise)
    for k, process in enumerate(each.process for each in model.fits_):
        alone = process.marginals(process.predict(T), noise)
        np.testing.assert_allclose([mean[:, k], std[:, k]], [alone.mean, alone.std], rtol=1e-12)
    np.testing.assert_array_equal(model.predict(T[:1], True, noise=noise)[1], std[:1])
    np.testing.assert_array_equal(model.predict(T), model.predict(T, return_std=True)[0])


def test_outputs_of_different_inputs_part():
    def two_kinds(x):
        return np.hstack(
            [np.sin((4 + TIMES[:4]) * x[:, k, None] * x[:, k + 1, None]) for k in (0, 2)]
        )

    model = fit(two_kinds(X))
    assert max(sizes(model)) <= 4
    assert errors(model, two_kinds(T)).max() < 0.01


@pytest.mark.slow
def test_an_output_that_needs_its_own_transform_gets_a_search():
    def one_odd(x):
        return np.column_stack([alike(x), np.exp(4 * x.sum(axis=1) + np.sin(3 * x[:, 0])) + 5e4])

    noise = np.random.default_rng(0).normal(0, [0.02] * 9 + [0], (len(X), 10))
    model = fit(one_odd(X) + noise, effort="standard")
    assert sizes(model)[-1] == 0 and sum(map(bool, sizes(model))) >= 4
    assert errors(model, one_odd(T))[-1] < 0.01


def test_a_wild_run_of_one_member_is_named():
    y = alike(X)
    y[17, 4] += 3
    model = fit(y)
    assert [[*each["outliers"]] for each in model.summary().outputs.values()] == [
        [17] * (k == 4) for k in range(9)
    ]


def test_odd_outputs_are_fitted_or_refused_as_they_are_alone():
    y = np.column_stack([alike(X), np.full(len(X), 2.0), X[:, 0], np.full(len(X), np.nan)])
    y[5, 10] = np.nan
    with pytest.raises(InputError, match="Row 5"):
        fit(y)
    model = sv.ScaledVecchia(effort="quick", drop_failed=True).fit(X, y, skip_failed=True)
    assert [*model.failures_] == ["y11"] and sizes(model)[9:] == [0, 0]
    np.testing.assert_allclose(
        model.predict(T)[:, 9:], np.c_[np.full(len(T), 2), T[:, 0]], atol=1e-4
    )


@pytest.mark.parametrize("settings", [{"warping": None}, {"trend": "linear"}])
def test_other_models_share_nothing(settings):
    assert not any(sizes(fit(alike(X[:40]), X[:40], nu=2.5, **settings)))


def test_a_sweep_scores_the_shared_fit(tmp_path):
    estimator, y = sv.ScaledVecchia(effort="quick", n_jobs=1), alike(X)
    sweep = sv.cross_validate({"runs": (X, y)}, tmp_path / "cv", estimator=estimator, folds=2)
    tested = np.isin(np.arange(len(X)), sweep.sample(output="y0", fold=0).row)
    by_hand = fit(y[~tested], X[~tested]).predict(X[tested])
    np.testing.assert_allclose(sweep.predictions().y_mean[tested], by_hand, atol=1e-9)
