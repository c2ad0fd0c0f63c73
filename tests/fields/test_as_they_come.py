"""Gaps, known noise, parts that are unalike, and features that move."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_svecchia as sv
from dask_svecchia.cli import main
from dask_svecchia.errors import EmulatorWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

X, T = np.split(np.random.default_rng(5).random((300, 2)), [100])
S = np.linspace(0, 1, 120)


def emulator(drop_failed=False, **own):
    gp = sv.ScaledVecchia(effort="quick", n_jobs=1, drop_failed=drop_failed)
    return sv.FieldEmulator(gp, **own)


def smooth(x):
    a, b = x.T[:, :, None]
    return np.sin(2 * a) * np.cos(3 * S) + a * b * S + b**2 * np.sin(7 * S)


def error(model, truth):
    return np.sqrt(np.mean((model.predict(T).y_mean.data - truth) ** 2) / truth.var(axis=0).mean())


def with_gaps(fields, seed):
    return np.where(np.random.default_rng(seed).random(fields.shape) < 0.15, np.nan, fields)


def test_runs_with_gaps_are_all_used(tmp_path):
    fields = with_gaps(smooth(X), 0)
    assert not np.isfinite(fields).all(axis=1).any()
    with pytest.raises(InputError, match="drop_failed=True"):
        emulator().fit(X, fields)
    model = emulator(drop_failed=True).fit(X[:70], fields[:70])
    assert model.summary().facts["runs"] == 70 and error(model, smooth(T)) < 1e-3
    model.update(X[70:], fields[70:]).save(tmp_path / "model.zarr")
    facts = sv.load(tmp_path / "model.zarr").summary().facts
    assert facts["runs"] == 100 and facts["held_out"]["rmse"] < 1e-3
    sv.write_report(model, tmp_path / "report.html", X=T, y=with_gaps(smooth(T), 1))


def test_a_run_that_has_too_few_cells_to_place_it_is_left_out():
    fields = smooth(X)
    fields[3, 1:], fields[4], fields[5:, 60] = np.nan, np.nan, np.nan
    model = emulator(drop_failed=True).fit(X, fields)
    assert model.summary().facts["runs"] == 98
    found = model.predict(T).y_mean.data
    assert np.isnan(found[:, 60]).all()
    np.testing.assert_allclose(np.delete(found, 60, 1), np.delete(smooth(T), 60, 1), atol=5e-3)


def test_a_sweep_scores_the_cells_that_are_there(tmp_path):
    data = {"runs": (X, with_gaps(smooth(X), 0))}
    sweep = sv.cross_validate(data, tmp_path / "cv", estimator=emulator(True), folds=2)
    assert not len(sweep.failures) and 0 < sweep.summary().rmse.item() < 5e-3


def test_known_noise_discounts_the_loud_runs_and_leaves_the_mean_response(tmp_path):
    generator = np.random.default_rng(0)
    variances = np.where(np.arange(len(X)) % 3, 1.0, 1e-4)[:, None] * (0.2 + S)
    fields = smooth(X) + generator.normal(0, variances**0.5)
    plain = emulator(components=3).fit(X, fields)
    emulator(components=3).fit(X, fields, noise=variances).save(tmp_path / "model.zarr")
    model = sv.load(tmp_path / "model.zarr")
    scores, truth = model.model_.predict(T), model.basis_.transform(smooth(T)).data
    assert np.std(scores - truth) < np.std(plain.model_.predict(T) - truth) / 3
    loud, quiet = (model.predict(T, noise=each) for each in (True, False))
    np.testing.assert_allclose((loud.y_std**2).mean(), variances.mean(), rtol=0.2)
    assert quiet.y_std.mean() < loud.y_std.mean() / 3
    with pytest.raises(InputError, match="both the old and new runs"):
        model.update(T[:5], smooth(T[:5]))
    assert model.update(T[:5], smooth(T[:5]), noise=1e-4).summary().facts["runs"] == 105


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (np.ones(7), r"shape \(7,\)"),
        (np.ones((99, 120)), "99 runs"),
        (np.ones((100, 119)), "not on the grid"),
        (-np.eye(100, 120, 2), "Run 0 .* -1.0 at 2"),
    ],
)
def test_bad_noise_is_named(noise, words):
    with pytest.raises(InputError, match=words):
        emulator().fit(X, smooth(X), noise=noise)


@pytest.mark.parametrize("gridded", [True, False])
def test_known_noise_comes_from_files_too(gridded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variances = np.full((len(X), len(S)), 1e-4) * (1 + S)
    fields = smooth(X) + np.random.default_rng(0).normal(0, variances**0.5)
    pd.DataFrame(X, columns=["a", "b"]).to_csv("x.csv", index=False)
    arrays = {"y": fields, "v": variances}
    xr.Dataset({name: (("run", "s"), each) for name, each in arrays.items()}).to_netcdf("y.nc")
    for name, each in arrays.items():
        pd.DataFrame(each).add_prefix("s").to_csv(f"{name}.csv", index=False)
    files = "y.nc --noise v" if gridded else "y.csv --noise v.csv"
    words = f"fit x.csv m.zarr --components 3 --effort quick --fields {files}"
    assert (result := CliRunner().invoke(main, words.split())).exit_code == 0, result.output
    found = sv.load("m.zarr").basis_.noise_variance
    assert np.median(found / variances[0]) == pytest.approx(0.95, abs=0.1)


def test_gaps_in_cells_that_say_nothing_of_each_other_are_warned_of():
    x = np.random.default_rng(0).random((80, 4))
    with pytest.warns(EmulatorWarning, match="say little of each other"):
        emulator(drop_failed=True).fit(x, np.where(np.eye(4)[np.arange(80) % 4], np.nan, x**2))


def test_easy_cells_are_not_spoilt_by_hard_ones():
    x, t = np.split(np.random.default_rng(1).random((350, 6)), [150])

    def unalike(u):
        waves = [np.sin((4 + k) * u[:, i] + u[:, i + 1]) for i in (0, 2, 4) for k in range(4)]
        return np.column_stack(waves)

    found = [emulator(components=k).fit(x, unalike(x)).predict(t).y_mean for k in (12, None)]
    principal, local = (np.std(each.data - unalike(t)) for each in found)
    assert local < principal / 2


def pulse(x, s=S):
    a, b = x.T[:, :, None]
    return 0.3 * s + (1 + b) * np.exp(-0.5 * ((s - 0.15 - 0.7 * a**2) / (0.02 + 0.005 * b)) ** 2)


@pytest.fixture(scope="module")
def aligned():
    return emulator().fit(X, pulse(X))


def test_a_moving_pulse_is_aligned_and_covered(aligned):
    assert "Aligned" in str(aligned.summary()) and error(aligned, pulse(T)) < 0.02
    found, inside = aligned.predict(T), pulse(T) - 0.3 * S > 0.1
    assert np.mean((abs(found.y_mean.data - pulse(T)) < 1.96 * found.y_std.data)[inside]) > 0.9
    assert aligned.summary().facts["held_out"]["rmse"] < 0.01


def test_a_front_on_an_uneven_axis_is_aligned():
    def front(x):
        return (1 + x[:, 1:]) * np.tanh((S**1.3 - 0.2 - 0.6 * x[:, :1]) / 0.02)

    curves = xr.DataArray(front(X), {"depth": -(S**1.3)}, ("run", "depth"))
    assert error(emulator().fit(X, curves), front(T)) < 0.005


def test_curves_that_stand_still_are_not_aligned():
    fields = smooth(X) + np.random.default_rng(0).normal(0, 0.1, (len(X), len(S)))
    assert not emulator(explained=0.9).fit(X, fields).summary().facts["aligned"]


def test_aligned_curves_are_saved_written_and_differentiated(aligned, tmp_path):
    aligned.save(tmp_path / "model.zarr")
    model, expected = sv.load(tmp_path / "model.zarr"), aligned.predict(T[:20])
    xr.testing.assert_identical(model.predict(T[:20], lazy=True).compute(), expected)
    model.predict_to(T[:20], tmp_path / "out.csv", samples=3, interval=0.9)
    table = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(table.filter(regex="_mean$"), expected.y_mean, atol=1e-12)
    np.testing.assert_allclose(table.filter(regex="_sample_?0$"), expected.y_mean, atol=0.2)
    steps = 1e-5 * np.eye(2)
    slopes = [(pulse(T[:20] + each) - pulse(T[:20] - each)) / 2e-5 for each in steps]
    gaps = model.predict_gradient(T[:20]).data - np.stack(slopes, axis=-1)
    assert np.std(gaps) < 0.05 * np.std(slopes)
    assert error(model.update(T[:20], pulse(T[:20])), pulse(T)) < 0.02
    sv.write_report(model, tmp_path / "report.html", X=T[20:], y=pulse(T[20:]))


def test_a_study_of_aligned_curves_says_what_it_used(aligned):
    with pytest.warns(EmulatorWarning, match="not their alignment"):
        sv.sobol_indices(aligned, samples=64)


@pytest.mark.slow
def test_a_sweep_aligns_each_fold(tmp_path):
    sweep = sv.cross_validate(
        {"runs": (X, pulse(X))}, tmp_path / "cv", estimator=emulator(), folds=2
    )
    assert sweep.summary().rmse.item() < 0.01
