"""Sweeps against fits by hand, and what a folder does when it is used again."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from dask_svecchia import EmulatorWarning, ScaledVecchia, cross_validate, open_sweep
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.runs import ScratchPiece
from dask_svecchia.storage.scratch import MEMORY
from dask_svecchia.studies.sweep import files, tasks
from dask_svecchia.studies.sweep.folds import Folds

X = np.random.default_rng(0).random((150, 2))
Y = np.column_stack([2 + np.sin(5 * X[:, 0]) * X[:, 1], np.exp(3 * X[:, 0] + X[:, 1])])
Y += np.random.default_rng(1).normal(0, 0.02, Y.shape)
QUICK = {"nu": 2.5, "warping": None, "m_fit": 8, "m_predict": 20, "n_fit": 80}
GRID = {"m_predict": [10, 20]}
FOLD = Folds.of("data", as_runs(X, Y), 3, 0, INLINE)(as_runs(X, Y).load())


def run(folder, data=(X, Y), changes=None, **options):
    estimator = ScaledVecchia(**{**QUICK, **(changes or {})})
    return cross_validate(data, folder, estimator=estimator, **{"folds": 3, **options})


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "units").iterdir()}


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    return run(tmp_path_factory.mktemp("sweep"), changes={"cell_size": 50}, grid=GRID)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return run(tmp_path_factory.mktemp("original"), {"a": (X, Y[:, 0])})


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original.folder, tmp_path / "copy")


def law_of(model, mean, std):
    """SciPy's law with the model's tails, and these moments."""
    tails = model.predict_marginals(X[:1]).tails
    shape = (-np.arctanh(tails.skew) / tails.weight, 1 / tails.weight) if tails.weight else ()
    law = stats.johnsonsu if shape else stats.norm
    scale = std / law.std(*shape)
    return law(*shape, mean - scale * law.mean(*shape), scale)


def test_each_unit_equals_a_fit_by_hand_on_the_other_rows(sweep):
    assert len(sweep.scores) == 12 and sweep.failures.empty
    stores = {label: sweep.predictions(setting=label).load() for label in sweep.settings}
    for unit in sweep.scores.itertuples():
        test, y = unit.fold == FOLD, Y[:, int(unit.output[1])]
        model = ScaledVecchia(**{**QUICK, "m_predict": unit.m_predict}).fit(X[~test], y[~test])
        mean, std = model.predict(X[test], return_std=True)
        found = stores[unit.setting].sel(output=unit.output)
        np.testing.assert_allclose([found.y_mean[test], found.y_std[test]], [mean, std], rtol=1e-9)
        assert (unit.n_train, unit.n_test) == (100, 50)
        assert unit.rmspe == pytest.approx(100 * np.sqrt(np.mean((mean / y[test] - 1) ** 2)))
        assert unit.log_score == pytest.approx(-law_of(model, mean, std).logpdf(y[test]).mean())
        cell = sweep.to_xarray().sel(output=unit.output, setting=unit.setting, fold=unit.fold)
        assert cell.rmse.item() == pytest.approx(np.sqrt(np.mean((mean - y[test]) ** 2)))
        np.testing.assert_allclose(cell.relevance[0], model.relevance_)


def test_a_test_fold_has_no_say_in_the_choice_of_model(tmp_path):
    spoiled, automatic = np.where(FOLD == 0, -100.0, Y[:, 1]), {"nu": "auto", "warping": "auto"}
    with pytest.warns(EmulatorWarning, match="2 of 3"):
        noise = np.where(FOLD == 0, -1.0, 0.0)  # the folds that train on these rows stop at once
        found = run(tmp_path, as_runs(X, spoiled, noise=noise), {**automatic, "cell_size": 50})
    model = ScaledVecchia(**{**QUICK, **automatic}).fit(X[FOLD > 0], Y[FOLD > 0, 1], noise=0.0)
    mean = found.predictions().y_mean[FOLD == 0, 0]
    np.testing.assert_allclose(mean, model.predict(X[FOLD == 0]), rtol=1e-9)


def test_the_files_hold_the_same_results(sweep):
    again = open_sweep(sweep.folder)
    pd.testing.assert_frame_equal(pd.read_csv(sweep.folder / "scores.csv"), again.scores)
    xr.testing.assert_equal(xr.load_dataset(sweep.folder / "scores.nc"), again.to_xarray())
    errors = sweep.predictions(setting="m_predict=10").y_mean.to_numpy() - Y
    pooled = again.summary().query("setting == 'm_predict=10'")
    np.testing.assert_allclose(pooled["rmse"], np.sqrt((errors**2).mean(axis=0)))
    assert "12 of 12 units" in repr(again) and not list(sweep.folder.rglob(".svecchia-*"))


def test_small_tasks_and_chunks_keep_the_order_the_sample_and_the_worst(
    original, tmp_path, monkeypatch
):
    for name, value in {"_TASK_ROWS": 7, "CHUNK_ROWS": 32, "SAMPLE_RUNS": 10}.items():
        monkeypatch.setattr(tasks, name, value)
    monkeypatch.setattr(files, "CHUNK_ROWS", 32)
    monkeypatch.setattr(files, "piece_rows", lambda _: 20)
    found = run(tmp_path, {"a": (X, Y[:, 0])})
    xr.testing.assert_allclose(found.predictions(), original.predictions(), rtol=1e-12)
    mean, std = (found.predictions()[name].to_numpy()[:, 0] for name in ("y_mean", "y_std"))
    sample, errors = found.sample(fold=1), Y[:, 0] - mean
    assert len(sample) == sample["row"].nunique() == 10 and (FOLD[sample["row"]] == 1).all()
    np.testing.assert_array_equal(pd.DataFrame(list(sample["inputs"])), X[sample["row"]])
    law = law_of(ScaledVecchia(**QUICK).fit(X[FOLD != 1], Y[FOLD != 1, 0]), mean, std)
    deviates = stats.norm.ppf(law.cdf(Y[:, 0]))
    np.testing.assert_allclose(sample["standardized"], deviates[sample["row"]], rtol=1e-6)
    assert found.worst()["row"][:20].tolist() == np.argsort(-abs(errors))[:20].tolist()


def test_threads_and_workers_give_the_same_numbers(sweep, executor, tmp_path):
    found = run(tmp_path, changes={"cell_size": 50}, grid=GRID, executor=executor)
    pd.testing.assert_frame_equal(found.scores, sweep.scores, check_exact=True)


@pytest.mark.parametrize("threads", [1, 2])
def test_no_more_units_are_under_way_than_there_are_threads(threads, tmp_path, monkeypatch):
    steps, fit, save = [], tasks._fit, tasks._save
    monkeypatch.setattr(tasks, "_fit", lambda job: steps.append(1) or fit(job))
    monkeypatch.setattr(tasks, "_save", lambda *parts: save(*parts) or steps.append(-1))
    run(tmp_path, changes={"cell_size": 50, "max_iter": 1}, folds=5, executor=Executor(threads))
    assert len(steps) == 20 and np.cumsum(steps).max() <= threads


def test_only_missing_and_damaged_units_are_redone(original, folder):
    lost, damaged, kept = sorted((folder / "units").iterdir())
    before, content = kept.stat().st_mtime_ns, bytearray(damaged.read_bytes())
    lost.unlink()
    assert len(open_sweep(folder).failures) == 1
    content[len(content) // 2] ^= 1
    damaged.write_bytes(content)
    runs = as_runs(X, Y[:, 0])
    pieces = [
        ScratchPiece.of(runs.load().take(slice(i, i + 40)), MEMORY) for i in range(0, 150, 40)
    ]
    again = run(folder, {"a": replace(runs, pieces=tuple(pieces))}, {"n_jobs": 1})
    assert again.reused == 1 and kept.stat().st_mtime_ns == before
    pd.testing.assert_frame_equal(again.scores, original.scores, check_exact=True)


OTHER_DATA = r"the data set 'a' \(its values, columns or groups\)"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": {"a": (X, Y[:, 0] + 1e-12 * (np.arange(150) == 149))}}, OTHER_DATA),
        ({"data": {"a": (X[:, ::-1], Y[:, 0])}}, OTHER_DATA),
        ({"data": {"a": (X, Y[:, 0], np.arange(150) // 2)}}, OTHER_DATA),
        ({"changes": {"m_fit": 9}}, "m_fit"),
        ({"changes": {"random_state": 1}}, "random_state"),
        ({"changes": {"trend": lambda x: x}}, "trend"),
        ({"folds": 2}, "the number of folds"),
        ({"grid": {"nu": [1.5]}}, "the grid"),
    ],
)
def test_a_change_is_refused_and_loses_nothing(original, folder, change, words):
    before = stamps(folder)
    with pytest.raises(StoreError, match=f"a change in {words};.*--overwrite"):
        run(folder, **{"data": {"a": (X, Y[:, 0])}, **change})
    assert stamps(folder) == before and (folder / "scores.csv").exists()
    pd.testing.assert_frame_equal(open_sweep(folder).scores, original.scores)


def test_overwriting_leaves_nothing_stale(folder):
    before = stamps(folder)
    found = run(folder, {"b": (X, Y[:, 1])}, overwrite=True)
    assert found.reused == 0 and not before.keys() & stamps(folder).keys()
    assert [path.name for path in (folder / "predictions").iterdir()] == ["b.0.zarr"]


def test_a_sweep_can_be_widened(folder):
    found = run(folder, {"a": (X, Y[:, 0]), "../b": (X, Y[:, 0])}, grid=GRID)
    assert (found.reused, len(found.scores)) == (6, 12)
    xr.testing.assert_equal(*(found.predictions(name, "m_predict=10") for name in ("a", "../b")))


def test_a_failing_output_is_listed_and_can_be_mended(tmp_path):
    y = Y.copy()
    y[7, 1] = np.nan
    with pytest.warns(EmulatorWarning, match="3 of 6 units failed"):
        found = run(tmp_path, (X, y))
    assert set(found.scores["output"]) == {"y0"}
    assert open_sweep(tmp_path).failures["reason"].str.contains("Row 7 .*'y1'").sum() == 3
    assert found.to_xarray().rmse.isnull().sum() == 3
    mended = run(tmp_path, (X, y), {"drop_failed": True})
    assert mended.reused == 3 and mended.summary()["n_test"].tolist() == [150, 149]
    assert np.argwhere(mended.predictions().y_mean.isnull().to_numpy()).tolist() == [[7, 1]]


def test_a_folder_of_other_files_or_in_use_or_of_a_later_format_is_refused(folder, tmp_path):
    with pytest.raises(StoreError, match="holds copy and no sweep"):
        run(tmp_path)
    with files.ledger(folder).held(False, None), pytest.raises(StoreError, match="is running"):
        run(folder)
    (folder / "sweep.json").write_text(json.dumps({"svecchia_version": 2}))
    for call in (open_sweep, run):
        with pytest.raises(StoreError, match="format 2, newer"):
            call(folder)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 1}, "folds is 1"),
        ({"folds": 151}, "too few for 151 folds"),
        ({"grid": {"neighbours": [1]}}, "cannot vary 'neighbours'"),
        ({"grid": {"nu": "auto"}}, "pass a list"),
        ({"grid": {"nu": [1.5, 1.5]}}, "twice"),
        ({"grid": {"m_fit": [5, 0]}}, "m_fit is 0"),
        ({"data": []}, "at least one data set"),
        ({"data": ["a/runs.csv", "b/runs.csv"]}, "Two data sets are called 'runs'"),
    ],
)
def test_a_senseless_request_writes_nothing(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
