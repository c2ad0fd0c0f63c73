"""Outputs whose errors go together, against noise of a known correlation and against new runs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import InputError
from dask_svecchia.fit import error_bars
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.studies.calibration import coupling
from dask_svecchia.studies.calibration.members import members_of
from dask_svecchia.studies.calibration.observations import Observations

QUICK = {"nu": 2.5, "warping": None, "m_fit": 8, "m_predict": 20, "n_jobs": 1}
R = np.array([[1, 0.8, -0.6, 0], [0.8, 1, -0.5, 0], [-0.6, -0.5, 1, 0], [0, 0, 0, 1]])
NOISE = 0.05
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training box")


def runs(n, seed):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.random((n, 2)), columns=["rate", "time"])
    means = np.column_stack([X.rate + k * X.time for k in range(4)])
    noise = NOISE * generator.multivariate_normal(np.zeros(4), R, n)
    return X, pd.DataFrame(means + noise, columns=list("abcd"))


@pytest.fixture(scope="module")
def model():
    return sv.ScaledVecchia(**QUICK).fit(*runs(400, 0))


def test_it_is_the_noises_and_survives_saving(model, tmp_path):
    found = model.error_correlation()
    np.testing.assert_allclose(found, R, atol=0.08)
    assert not found[3, :3].any()
    model.save(tmp_path / "m.zarr")
    np.testing.assert_allclose(sv.load(tmp_path / "m.zarr").error_correlation(), found)


def test_the_papers_correction_has_none():
    model = sv.ScaledVecchia(**QUICK, calibration="global").fit(*runs(100, 0))
    np.testing.assert_array_equal(model.error_correlation(), np.eye(4))


@pytest.mark.parametrize("weights", [None, [1, 1, 0, 0], {"a": 1, "B": -1}])
def test_sums_and_differences_are_covered(model, weights):
    T, Y = runs(2000, 1)
    truth = Y.a - Y.b if isinstance(weights, dict) else Y @ (weights or [1] * 4)
    mean, std = model.predict_sum(T, weights)
    assert 0.92 < np.mean(abs(truth - mean) < 1.96 * std) < 0.975


def test_weights_may_change_from_row_to_row(model):
    T = runs(2, 1)[0]
    mean, std = model.predict(T, return_std=True)
    found = model.predict_sum(T, pd.DataFrame({"d": [0, -2], "a": [1, 0]}))
    np.testing.assert_allclose(found, [[mean[0, 0], -2 * mean[1, 3]], [std[0, 0], 2 * std[1, 3]]])


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([1, 2], "each of 4 outputs"),
        ({"e": 1}, "no output 'e'"),
        (np.ones((3, 4)), "3 rows but X has 2"),
        ([1, 1, np.nan, 1], "NaN"),
        ("abcd", "not an array of numbers"),
    ],
)
def test_senseless_weights_are_refused(model, weights, words):
    with pytest.raises(InputError, match=words):
        model.predict_sum(runs(2, 1)[0], weights)


@pytest.mark.parametrize("joint", [False, True])
def test_samples_have_it_and_keep_each_outputs_law(model, joint, tmp_path):
    T = runs(3, 1)[0]
    model.predict_to(T, tmp_path / "p.zarr", samples=5000, joint=joint)
    written = xr.open_zarr(tmp_path / "p.zarr", consolidated=False).load()
    np.testing.assert_allclose(written.y_samples.std("sample"), written.y_std, rtol=0.05)
    for draws in written.y_samples.to_numpy():
        np.testing.assert_allclose(np.corrcoef(draws), model.error_correlation(), atol=0.05)
    if joint:
        np.testing.assert_allclose(model.predict_joint(T).sample(5000), written.y_samples)


def test_outputs_that_hold_out_different_runs_are_compared_at_the_same(monkeypatch):
    monkeypatch.setitem(error_bars.HELD_OUT_RUNS, "local", 150)
    X, Y = runs(5000, 0)
    Y = Y[["a", "b"]].assign(b=Y.b.mask(X.index % 7 == 0))
    model = sv.ScaledVecchia(**QUICK, n_fit=200, drop_failed=True).fit(X, Y)
    assert len(np.intersect1d(*(fit.held_out.row for fit in model.fits_))) < 30
    assert model.error_correlation()[0, 1] == pytest.approx(0.8, abs=0.1)


def test_a_constant_output_and_a_copy_do_no_harm():
    X, Y = runs(80, 0)
    model = sv.ScaledVecchia(**QUICK).fit(X, Y[["a"]].assign(flat=1.0, minus=-Y.a))
    np.testing.assert_allclose(
        model.error_correlation(), [[1, 0, -1], [0, 1, 0], [-1, 0, 1]], atol=0.08
    )
    assert np.isfinite(model.predict_joint(X[:3]).sample(4)).all()


def test_chance_is_not_taken_for_correlation_and_many_slight_ones_count():
    generator, error = np.random.default_rng(0), np.full((40, 40), 0.05)

    def found(true):
        noise = np.triu(0.05 * generator.standard_normal((40, 40)), 1)
        return ErrorCorrelation.of(true + (1 - true) * np.eye(40) + noise + noise.T, error)

    assert sum(bool(found(0.0).groups) for _ in range(100)) <= 3
    whole = np.sqrt(40 + 40 * 39 * 0.06)
    assert found(0.06).deviation(np.ones(40)) == pytest.approx(whole, rel=0.2)


@pytest.mark.filterwarnings("ignore:The emulator's error makes up")
@pytest.mark.parametrize("times", [(0.5, 0.5), (0.3, 0.7)])
def test_a_posterior_is_that_of_generalised_least_squares(model, times):
    """Noise at two different times is independent."""
    seen = pd.DataFrame({"output": ["a", "c"], "time": times, "std": 0.005})
    seen["value"] = 0.5 + seen.time * [0, 2]
    shared = R[0, 2] * (times[0] == times[1])
    covariance = NOISE**2 * np.array([[1, shared], [shared, 1]]) + 0.005**2 * np.eye(2)
    found = sv.calibrate(model, seen, particles=500).summary().loc["rate", "std"]
    assert found == pytest.approx(np.linalg.inv(covariance).sum() ** -0.5, rel=0.15)


def observed(model, times, outputs="abc"):
    rows = [{"output": k, "time": t, "value": 1.0, "std": 1e-3} for k in outputs for t in times]
    return Observations.of(members_of(model), pd.DataFrame(rows))


def test_the_risk_of_a_match_is_that_of_correlated_normals(model):
    chances, matrix = coupling.exceeding(observed(model, [0.5]), 1.5), model.error_correlation()
    inside = stats.multivariate_normal(cov=matrix[:3, :3]).cdf([1.5] * 3, lower_limit=[-1.5] * 3)
    assert chances[0] == pytest.approx(1 - inside, abs=0.01)
    assert chances[2] > 5 * (2 * stats.norm.sf(1.5)) ** 3
    assert coupling.exceeding(observed(model, [0.5], "ad"), 1.5) is None


def test_too_many_values_keep_the_strongest_ties_and_say_so(model):
    many = observed(model, np.linspace(0, 1, 100))
    assert [each.series for each in coupling.couplings(many)] == [[0, 1]]
    with pytest.warns(sv.EmulatorWarning, match="errors in 3 outputs are correlated"):
        coupling.warn_of_cut_ties(many)
