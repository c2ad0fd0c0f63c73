"""Saving, loading and updating a classifier."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from dask_svecchia import ScaledVecchia, VecchiaClassifier, load
from dask_svecchia.errors import InputError, StoreError

SMALL = {"n_fit": 300, "knots": 40, "n_jobs": 1}
X, T = np.random.default_rng(0).random((2, 400, 2))
ABOVE = X[:, 1] > X[:, 0] ** 2


def alloys(n, levels, seed):
    """Each level has its own threshold."""
    generator = np.random.default_rng(seed)
    x, level = generator.random((n, 2)), generator.choice([*levels], n)
    frame = pd.DataFrame({"heat": x[:, 0], "load": 10 ** (4 * x[:, 1]), "alloy": level})
    thresholds = frame.alloy.map({"a": 0.85, "b": 0.3, "c": 0.5, "d": 0.3, "e": 0.5})
    return frame, np.where(frame.heat > thresholds, "melts", "holds")


def fine(x):
    return np.sin(40 * x[:, 0]) * np.sin(40 * x[:, 1]) > 0


def test_a_loaded_classifier_predicts_and_updates_as_the_saved_one(tmp_path):
    (runs, labels), more = alloys(200, "bcde", 0), alloys(60, "ab", 1)
    model = VecchiaClassifier(**SMALL, categorical=["alloy"], random_state=3).fit(runs, labels)
    model.save(tmp_path / "c.zarr")
    loaded = load(tmp_path / "c.zarr")
    np.testing.assert_array_equal(loaded.predict_proba(runs), model.predict_proba(runs))
    assert (loaded.held_out_, loaded.categories_) == (model.held_out_, model.categories_)
    assert (loaded.knots, loaded.random_state, [*loaded.categorical]) == (40, 3, ["alloy"])
    first, second = (each.update(*more).predict_proba(more[0]) for each in (model, loaded))
    np.testing.assert_array_equal(first, second)
    manifest = json.loads((tmp_path / "c.zarr" / "zarr.json").read_text())["attributes"]
    assert (manifest["svecchia_kind"], manifest["svecchia_version"]) == ("classifier", 1)


def test_one_of_many_cells_with_neighbours_is_updated_in_place(tmp_path):
    x, path = np.random.default_rng(1).random((4000, 2)), tmp_path / "c.zarr"
    model = VecchiaClassifier(**SMALL, cell_size=1500).fit(x[:3000], fine(x[:3000]))
    model.save(path)
    loaded = VecchiaClassifier.load(path)
    loaded.save(path)
    np.testing.assert_array_equal(loaded.predict_proba(T), model.predict_proba(T))
    loaded.update(x[3000:], fine(x[3000:])).save(path)
    np.testing.assert_array_equal(VecchiaClassifier.load(path).predict(T), loaded.predict(T))
    assert loaded.score(T, fine(T)) > 0.8


@pytest.mark.parametrize(
    "classes",
    [
        np.array([False, True]),
        np.array([-1, 2**60 + 1]),
        np.array([0.0, 3.0], np.float32),
        np.array(["cassé", "stable"]),
        np.array(["no", "yes"], object),
        np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"),
    ],
)
def test_labels_of_any_type(classes, tmp_path):
    labels = classes[1 * ABOVE]
    VecchiaClassifier(**SMALL).fit(X[:30], labels[:30]).save(tmp_path / "c.zarr")
    model = VecchiaClassifier.load(tmp_path / "c.zarr")
    for which in (ABOVE, ~ABOVE):  # one class at a time
        model.update(X[30:90][which[30:90]], labels[30:90][which[30:90]])
    np.testing.assert_array_equal(model.classes_, classes, strict=True)
    assert np.mean(model.predict(X) == labels) > 0.9


def test_an_update_keeps_the_ranges_and_a_refit_is_a_fit():
    model = VecchiaClassifier(**SMALL).fit(X[:40], ABOVE[:40])
    relevance, before = model.relevance_, model.score(T, T[:, 1] > T[:, 0] ** 2)
    model.update(X[40:350], ABOVE[40:350])
    np.testing.assert_array_equal(model.relevance_, relevance)
    assert model.score(T, T[:, 1] > T[:, 0] ** 2) > max(before, 0.98)
    model.update(X[350:], ABOVE[350:], refit=True)
    whole = VecchiaClassifier(**SMALL).fit(X, ABOVE)
    np.testing.assert_array_equal(model.predict_proba(T), whole.predict_proba(T))


@pytest.mark.parametrize("numbers", [False, True])
def test_an_update_learns_a_new_level(numbers):
    data = alloys(300, "bcde", 0), alloys(60, "a", 1), alloys(1000, "abc", 2)
    if numbers:
        data = [(runs.assign(alloy=runs.alloy.map(ord)), labels) for runs, labels in data]
    model = VecchiaClassifier(**SMALL, categorical="alloy").fit(*data[0])
    relevance = model.relevance_
    model.update(data[1][0][["alloy", "load", "heat"]], data[1][1])
    np.testing.assert_array_equal(model.relevance_[:2], relevance[:2])
    assert len(model.categories_["alloy"]) == 5 and model.score(*data[2]) > 0.96


def test_an_input_that_was_constant_gets_a_range():
    first = np.column_stack([X[:50, 0], np.full(50, 0.25)])
    model = VecchiaClassifier(**SMALL).fit(first, first[:, 0] < 0.5).update(X[:150], ABOVE[:150])
    assert model.relevance_[1] > 0 and model.score(X, ABOVE) > 0.95


def test_labels_in_files_are_numbers(tmp_path):
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "state": 2 + 5 * ABOVE})
    table[50:150].to_csv(tmp_path / "more.csv", index=False)
    model = VecchiaClassifier(**SMALL).fit(table[["a", "b"]][:50], table.state[:50])
    assert model.update(tmp_path / "more.csv").score(table, table.state) > 0.95


def test_refusals_change_nothing(tmp_path):
    with pytest.raises(NotFittedError):
        VecchiaClassifier().save(tmp_path / "c.zarr")
    model = VecchiaClassifier(**SMALL).fit(X[:40], np.where(ABOVE[:40], "up", "down"))
    before = model.predict_proba(T)
    with pytest.raises(InputError, match=r"label 'flat'.*third class"):
        model.update(X[:2], ["up", "flat"])
    np.testing.assert_array_equal(model.predict_proba(T), before)
    ScaledVecchia(nu=2.5, warping=None).fit(X[:30], X[:30, 0]).save(tmp_path / "m.zarr")
    with pytest.raises(StoreError, match="is a model store, not a classifier"):
        VecchiaClassifier.load(tmp_path / "m.zarr")
    with pytest.raises(StoreError, match="already holds a model"):
        model.save(tmp_path / "m.zarr")
    model.save(tmp_path / "m.zarr", overwrite=True)


def test_a_model_keeps_its_classifier_out_of_the_manifest(tmp_path):
    runs, labels = alloys(200, "bcde", 0)
    model = ScaledVecchia(nu=2.5, warping=None, drop_failed=True)
    model.fit(runs, np.where(labels == "holds", runs.heat**2, np.nan)).save(tmp_path / "m.zarr")
    found = load(tmp_path / "m.zarr").predict_failure(runs)
    np.testing.assert_array_equal(found, model.predict_failure(runs))
    assert "whitening" not in (tmp_path / "m.zarr" / "zarr.json").read_text()
