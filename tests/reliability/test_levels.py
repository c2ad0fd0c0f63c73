"""Inputs that were run at a few levels, and queried between them."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from benchmarks.league.formulas import hill
from dask_svecchia import (
    EmulatorWarning,
    ScaledVecchia,
    cross_validate,
    load,
    score,
    write_report,
    write_sweep_report,
)
from dask_svecchia.model.terms.grid import GridError, find_levels
from tests.fits import plain

T = np.random.default_rng(1).random((600, 2))


def grid(*levels):
    return np.array(np.meshgrid(*(np.linspace(0, 1, n) for n in levels))).reshape(len(levels), -1).T


def four_levels(tolerance=0.0):
    u = np.random.default_rng(0).random((100, 2))
    u[:, 0] = np.floor(4 * u[:, 0]) / 3 + tolerance * (u[:, 0] * 1e4 % 1)
    return u


def decades(u):
    return np.column_stack([10 ** (6 * u[:, 0] - 6), u[:, 1]])


@pytest.fixture(scope="module")
def gridded():
    return ScaledVecchia(n_jobs=1).fit(grid(4, 25), hill(grid(4, 25)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("u", "units", "count"),
    [
        (grid(4, 25), None, 4),
        (grid(5, 20), None, 5),
        (grid(7, 15), decades, 7),
        (four_levels(), None, 4),
    ],
)
def test_intervals_hold_between_levels_and_stay_tight_at_them(u, units, count):
    units = units or np.asarray
    gp = ScaledVecchia(n_jobs=1).fit(units(u), hill(u))
    laws, facts = gp.predict_marginals(units(T)), gp.summary().outputs["y"]
    found = score(laws, hill(T))
    kernel = ConstantKernel(1, (1e-3, 1e3)) * Matern([1, 1], (1e-2, 1e2), nu=2.5)
    peer = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(u, hill(u))
    assert found["coverage"] >= 0.85
    assert laws.std.mean() <= 2 * peer.predict(T, return_std=True)[1].mean()
    assert facts["held_out"]["rmse"] >= found["rmse"]
    assert f"x0 was run at only {count} levels" in " ".join(facts["notes"])
    at = np.column_stack([np.resize(np.unique(u[:, 0]), len(T)), T[:, 1]])
    assert gp.predict(units(at), return_std=True)[1].mean() < 0.1 * laws.std.mean()


def test_levels_are_found_through_a_tolerance_and_a_few_other_runs():
    rough = four_levels(1e-3)
    np.testing.assert_allclose(find_levels(rough)[0].mean(axis=1), np.arange(4) / 3, atol=1e-3)
    assert len(find_levels(np.vstack([four_levels(), T[:5]]))[0]) == 4
    assert not find_levels(T)
    assert not find_levels(np.vstack([T, np.full((3, 2), 1e3) + T[:3]]) ** 2)


def test_queries_in_one_gap_share_their_error(gridded):
    path = np.column_stack([np.full(50, 0.5), np.linspace(0, 1, 50)])
    law, weights = gridded.predict_joint(path), np.full(50, 1 / 50)
    np.testing.assert_allclose(law.std, gridded.predict(path, True)[1], rtol=0.05)
    mean, variance = law.linear(weights)
    assert abs(mean - hill(path).mean()) < 3 * variance**0.5
    assert np.std(weights @ law.sample(4000)) == pytest.approx(variance**0.5, rel=0.1)


def test_levels_are_stored(gridded, tmp_path):
    gridded.save(tmp_path / "m.zarr")
    again = load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(again.predict(T, True), gridded.predict(T, True))
    assert again.summary() == gridded.summary()


def test_the_papers_correction_is_kept_and_warned_of():
    with pytest.warns(EmulatorWarning, match="Between the levels"):
        gp = plain().fit(grid(4, 25), hill(grid(4, 25)))
    assert not gp.fits_[0].process.model.term(GridError)


def test_a_flag_is_not_expected_between_its_values():
    X = np.column_stack([T[:80, 0] > 0.5, T[:80, 1]])
    held = ScaledVecchia(n_jobs=1).fit(X, hill(X)).summary().outputs["y"]["held_out"]
    assert held["rmse"] == held["rmse_at_levels"] < 1e-4


def test_reports_grade_by_the_error_between_levels(tmp_path):
    X = grid(4, 25)
    y, gp = np.sin(5 * X[:, 0] + X[:, 1]), ScaledVecchia(n_jobs=1, nu=np.inf, warping=None)
    sweep = cross_validate((X, y), tmp_path / "cv", estimator=gp, folds=3)
    write_sweep_report(sweep, tmp_path / "cv.html")
    (verdict,) = write_report(gp.fit(X, y), tmp_path / "fit.html").values()
    assert verdict.accuracy.headline != "Very accurate"
    assert "between them, expect" in verdict.accuracy.evidence
    assert "between them, expect" in (tmp_path / "cv.html").read_text(encoding="utf-8")
