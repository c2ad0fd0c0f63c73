"""A model learns where its runs fail, keeps that, and its studies stay away."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_svecchia as sv
from dask_svecchia.errors import InputError, StoreError
from tests.fits import plain

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

SQUARE = {"step": (0, 1), "<b>speed": (0, 1)}


def excess(X):
    return X["step"] * X["<b>speed"] - 0.35


def runs(n, seed=0):
    """The least output lies where runs crash."""
    X = sv.latin_hypercube(SQUARE, n, random_state=seed)
    return X, (-X.sum(axis=1) + 0.1 * np.sin(5 * X.step)).where(excess(X) < 0).rename("y")


T = runs(400, seed=9)[0]


@pytest.fixture(scope="module")
def model():
    return plain(drop_failed=True, cell_size=50).fit(*runs(120))


def test_it_foresees_failures_however_they_are_marked(model):
    chances = model.predict_failure(T[T.columns[::-1]])
    assert chances[excess(T) > 0.08].min() > 0.9 and chances[excess(T) < -0.08].max() < 0.1
    X, y = runs(120)
    marked = plain(failed_values=-999, cell_size=50).fit(X, y.fillna(-999))
    np.testing.assert_array_equal(marked.predict_failure(T), chances)
    request = {"candidates": 200, "bounds": SQUARE}
    pd.testing.assert_frame_equal(*(sv.suggest_runs(m, **request) for m in (marked, model)))


def test_it_is_stored_and_written_anywhere(model, executor, tmp_path, monkeypatch):
    expected = model.predict_failure(T)
    model.save(tmp_path / "m.zarr", executor=executor)
    monkeypatch.delattr("dask_svecchia.classify.fitting.fit_classifier")
    loaded = sv.load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(loaded.predict_failure(T, executor=executor), expected)
    for _ in range(2):
        loaded.predict_to(T, tmp_path / "p.csv", failure=True, executor=executor)
    loaded.predict_to(T, tmp_path / "p.zarr", failure=True, executor=executor)
    table = pd.read_csv(tmp_path / "p.csv", float_precision="round_trip")
    for found in (table, xr.open_zarr(tmp_path / "p.zarr")):
        np.testing.assert_array_equal(found.failure_probability, expected)


@pytest.mark.slow
def test_a_fine_pattern_is_stored_too_and_damage_is_noticed(tmp_path):
    x = np.random.default_rng(0).random((1500, 2))
    ended = np.sin(30 * x[:, 0]) * np.sin(30 * x[:, 1]) > 0
    fitted = plain(drop_failed=True, max_iter=1).fit(x, np.where(ended, x[:, 0], np.nan))
    fitted.save(path := tmp_path / "m.zarr")
    chances = sv.load(path).predict_failure(x)
    np.testing.assert_array_equal(chances, fitted.predict_failure(x))
    assert np.mean((chances < 0.5) == ended) > 0.9
    next(f for f in (path / "classifier" / "c").rglob("*") if f.is_file()).unlink()
    with pytest.raises(StoreError):
        sv.load(path)


def test_new_runs_teach_it():
    X, y = runs(80)
    fitted = plain(drop_failed=True).fit(X[y.notna()], y.dropna())
    assert not fitted.predict_failure([[0.3, 0.3]]).any()
    fitted.update(X[y.isna()][:1], y[y.isna()][:1])
    with pytest.warns(sv.EmulatorWarning, match="Only 1 run failed"):
        fitted.predict_failure([[0.3, 0.3]])
    fitted.update(X[y.isna()][1:], y[y.isna()][1:])
    assert fitted.predict_failure([[0.3, 0.3], [0.8, 0.8]]) == pytest.approx([0, 1], abs=0.05)
    with pytest.raises(InputError, match="drop_failed=True"):
        plain().fit(X, X.step).predict_failure(T)


def test_designs_and_suggestions_keep_away(model):
    design = sv.next_runs(model, 40, bounds=SQUARE)
    assert excess(design).max() < 0.02 and "25% chance of failing" in design.attrs["notes"][0]
    with pytest.warns(sv.EmulatorWarning, match="far from every run"):
        assert (excess(sv.next_runs(model, 40, bounds=SQUARE, risk=1)) > 0.05).mean() > 0.1
    best = sv.suggest_runs(model, 2, bounds=SQUARE, candidates=300)
    assert excess(best).between(-0.08, 0.02).all()
    assert model.predict_failure(best).max() <= 0.25 + 1e-3
    with pytest.warns(sv.EmulatorWarning, match="even the safest run|far from") as caught:
        sv.next_runs(model, 1, bounds=dict.fromkeys(SQUARE, (0.9, 1)))
    assert "even the safest run" in str(caught[0].message)
    with pytest.raises(InputError, match="risk is 25"):
        sv.next_runs(model, 1, risk=25)


def test_only_the_outputs_that_are_served_and_only_failures_with_a_cause_count():
    X, y = runs(150)
    struck = np.random.default_rng(0).random(150) < 0.4
    outputs = pd.DataFrame({"y": y, "whole": X.step**2, "struck": X.step.where(~struck)})
    fitted = plain(drop_failed=True, max_iter=3).fit(X, outputs)
    for output in ("whole", "struck"):
        found = sv.next_runs(fitted, 10, outputs=output)
        pd.testing.assert_frame_equal(found, sv.next_runs(fitted, 10, outputs=output, risk=1))
    chances = fitted.predict_failure(T)
    assert chances[excess(T) < -0.05].mean() == pytest.approx(struck[y.notna()].mean(), abs=0.05)
    assert chances[excess(T) > 0.2].mean() > 0.9


def test_the_report_shows_where(model, tmp_path):
    sv.write_report(model, tmp_path / "r.html")
    section = (tmp_path / "r.html").read_text(encoding="utf-8").partition("Where runs fail")[2]
    assert f"{runs(120)[1].isna().sum()} of 120 runs failed" in section
    assert len(re.findall("<img", section)) == 3
    assert "&lt;b&gt;speed" in section and "<b>speed" not in section
