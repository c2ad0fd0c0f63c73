"""Sweeps of a classifier against its folds by hand."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, log_loss, roc_auc_score

from dask_svecchia import EmulatorWarning, VecchiaClassifier, cross_validate, open_sweep
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.studies.report import write_sweep_report
from dask_svecchia.studies.report.classes import verdict_on_classes
from dask_svecchia.studies.sweep.folds import Folds

SMALL = {"n_fit": 100, "knots": 20, "n_jobs": 1}
U = np.random.default_rng(0).random((240, 3))
X = pd.DataFrame({"heat": U[:, 0], "load": U[:, 1], "metal": [*"ab"] * 120})
MELTS = U[:, 0] + 0.2 * U[:, 2] > np.where(X.metal == "a", 0.5, 0.7)
LABELS = pd.Series(np.where(MELTS, "<melts>", "<holds>"), name="state")
GRID = {"knots": [10, 20]}


def run(folder, data=(X, LABELS), changes=None, **options):
    estimator = VecchiaClassifier(**SMALL | (changes or {}))
    return cross_validate(data, folder, estimator=estimator, **{"folds": 2, **options})


def folds_of(count, groups=None):
    runs = as_runs(U, U[:, 0], groups=groups)
    return Folds.of("data", runs, count, 0, INLINE)(runs.load())


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    return run(tmp_path_factory.mktemp("classes"), grid=GRID)


def test_each_unit_equals_a_fit_by_hand(sweep):
    assert sweep.datasets["data"]["classes"] == ["<holds>", "<melts>"] and len(sweep.scores) == 4
    for unit in sweep.scores.itertuples():
        test = folds_of(2) == unit.fold
        model = VecchiaClassifier(**SMALL | {"knots": unit.knots}).fit(X[~test], LABELS[~test])
        chance, truth = model.predict_proba(X[test])[:, 1], MELTS[test]
        stored = sweep.predictions(setting=unit.setting).y_mean.sel(output="state").values
        np.testing.assert_array_equal(stored[test], chance)
        expected = [score(truth, chance) for score in (log_loss, brier_score_loss, roc_auc_score)]
        assert [unit.log_score, unit.brier_score, unit.auc] == pytest.approx(expected)
        assert unit.error_rate == pytest.approx(1 - model.score(X[test], LABELS[test]))
        assert (unit.n_train, unit.n_test) == (120, 120)
    assert sweep.summary().log_score[1] == pytest.approx(log_loss(MELTS, stored))


def test_it_resumes_and_knows_other_labels(sweep, tmp_path):
    folder = shutil.copytree(sweep.folder, tmp_path / "copy")
    next((folder / "units").iterdir()).unlink()
    again = run(folder, grid=GRID)
    assert again.reused == 3
    pd.testing.assert_frame_equal(open_sweep(folder).scores, sweep.scores, check_exact=True)
    with pytest.raises(StoreError, match="a change in the data set"):
        run(folder, (X, LABELS[::-1].to_numpy()), grid=GRID)


def test_it_is_printed_and_reported(sweep, tmp_path):
    assert "error_rate" in str(sweep) and "rmse" not in str(sweep) + sweep._repr_html_()
    assert sweep.to_xarray().auc.shape == (1, 1, 2, 2) and len(sweep.fits) == 4
    (verdict,) = write_sweep_report(sweep, tmp_path / "report.html").values()
    assert verdict.accuracy.headline == "Roughly right" and "240 runs" in verdict.accuracy.evidence
    page = (tmp_path / "report.html").read_text()
    assert "Brier score" in page and "&lt;melts&gt;" in page and "RMSE" not in page


def test_chances_are_faulted_only_beyond_luck():
    cases = (0.1, 0.03, 30), (0.1, 0.03, 3000), (0.01, 0.05, 3000), (0.1, 0.09, 10**6)
    found = [verdict_on_classes(*c[:2], 0.5, 0.2, c[2]).calibration.headline for c in cases]
    assert found == ["Chances hold", "Too confident", "Too cautious", "Chances hold"]


def test_groups_share_a_fold_even_if_each_is_a_level(tmp_path):
    groups = np.arange(240) % 6
    x = np.column_stack([U[:, 0], groups])
    found = run(tmp_path, (x, U[:, 0] > 0.5, groups), {"categorical": [1]}, folds=3)
    for fold in range(3):
        assert set(found.sample(fold=fold).row) == {*np.flatnonzero(folds_of(3, groups) == fold)}
    assert found.summary().error_rate[0] < 0.05


def test_many_cells_from_a_file_on_any_executor(executor, tmp_path):
    X.assign(state=3 + 4 * MELTS).to_csv(tmp_path / "runs.csv", index=False)
    changes = {"cell_size": 70, "knots": 10}
    found = run(tmp_path / "cv", tmp_path / "runs.csv", changes, executor=executor)
    test = folds_of(2) == 0
    model = VecchiaClassifier(**SMALL | changes).fit(X[~test], MELTS[~test])
    stored = found.predictions().y_mean.load(scheduler="sync").values[test, 0]
    np.testing.assert_array_equal(stored, model.predict_proba(X[test])[:, 1])
    assert found.datasets["runs"]["classes"] == [3, 7]


def test_a_rare_class_leaves_some_folds_without_an_auc_or_a_fit(tmp_path):
    folds, labels = folds_of(3), np.full(240, "fine", "U5")
    labels[[*np.flatnonzero(folds == 0)[:2], np.argmax(folds == 1)]] = "broke"
    with pytest.warns(EmulatorWarning, match=r"1 of 3 units failed.*'broke' has only 1 sample"):
        found = run(tmp_path, (U, labels), folds=3)
    assert found.scores.auc.isna().tolist() == [False, True]
    assert found.summary().auc[0] == pytest.approx(found.scores.auc[0])
    write_sweep_report(found, tmp_path / "report.html")


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="Only binary"):
        run(tmp_path / "a", (U, np.arange(240) % 3))
    with pytest.raises(InputError, match="cannot vary 'nu'; choose among categorical, knots"):
        run(tmp_path / "b", grid={"nu": [1.5]})
    with pytest.raises(InputError, match="is a LogisticRegression; pass"):
        cross_validate((U, MELTS), tmp_path / "c", estimator=LogisticRegression())
