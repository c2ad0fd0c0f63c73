"""What users stored with a release opens whole, and can be worked with."""

import copy

import numpy as np
import pytest

import dask_svecchia as sv
from tests.released import later_stores, releases, stores
from tests.released.ensembles import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")


def assert_holds(found, expected, where, rel=1e-6):
    """All that was `expected` is `found`, to rounding. Tables may have gained keys."""
    if isinstance(expected, dict):
        for key in expected:
            assert_holds(found[key], expected[key], f"{where}: {key}", rel)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair, where, rel)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rel, nan_ok=True), where
    else:
        assert found == expected, where


def stores_of(names):
    return pytest.mark.parametrize(
        ("commit", "name"), releases.holding([f"{n}.zarr" for n in names])
    )


@pytest.mark.parametrize(("commit", "name"), releases.holding(releases.READERS))
def test_a_store_gives_the_numbers_that_its_release_read(commit, name, tmp_path):
    found = releases.read(releases.unpacked(commit, name, tmp_path))
    assert_holds(found, corrected(releases.numbers(commit)[name], found, name), name)


def corrected(expected, found, name):
    """Without what its release had wrong, once the right answer is checked."""
    expected = copy.deepcopy(expected)
    if name == "expansion.zarr":  # it flattered by leaving out its worst run, and did not name that
        del expected["summary"]["y"]["verdict"]["accuracy"]["evidence"]
        assert "in row 234" in found["summary"]["y"]["verdict"]["accuracy"]["evidence"]
    if name == "bounds.zarr":  # beside a bound, its mean response was not the mean of runs
        del expected["without noise"]
        np.testing.assert_allclose(found["without noise"][0], found["moments"][0], rtol=1e-3)
    return expected


def saved_again(path, load=sv.load):
    before = releases.read(path)
    load(path).save(path)
    assert releases.read(path) == before
    return load(path)


@stores_of(stores.MODELS)
def test_a_model_is_saved_again_unchanged_and_takes_more_runs(commit, name, tmp_path):
    model = saved_again(releases.unpacked(commit, name, tmp_path))
    name, (x, y) = name.removesuffix(".zarr"), stores.table(20, seed=5)
    y = np.column_stack([y, y + x.a]) if name == "cells" else y
    extras = {"groups": {"groups": np.arange(20) + 100}, "known-noise": {"noise": 4e-4}}
    model.update(x, y, refit=True, **extras.get(name, {}))
    assert model.summary().outputs["y"]["runs"] == 110
    np.testing.assert_allclose(model.predict(x), y, atol=0.15)


@stores_of(KINDS)
def test_a_later_model_is_saved_again_unchanged_and_takes_more_runs(commit, name, tmp_path):
    path = releases.unpacked(commit, name, tmp_path)
    before, (x, y) = saved_again(path).summary().outputs["y"], KINDS[path.stem].runs(20, 5)
    ended = y.notna() & (y != -999)
    best = x.mesh == x.mesh[0] if "mesh" in x else True
    for refit in (False, True):
        model = sv.load(path).update(x, y, refit=refit)
        facts = model.summary().outputs["y"]
        assert facts["runs"] == before["runs"] + (ended & best).sum()
        assert refit or bool(facts["learned_trend"]) == bool(before["learned_trend"])
        errors = model.predict(x[ended]) - y[ended]
        assert (abs(errors) < 0.1 + 3 * model.predict_noise(x[ended])).all()


@stores_of(later_stores.FIELDS)
def test_a_model_of_fields_is_saved_again_unchanged_and_takes_more_runs(commit, name, tmp_path):
    path = releases.unpacked(commit, name, tmp_path)
    model, (x, fields) = (
        saved_again(path, sv.FieldEmulator.load),
        later_stores.fields_of(path.stem, 20, 5),
    )
    before, ended = (
        model.summary().facts["runs"],
        fields.notnull().values.reshape(20, -1).any(axis=1),
    )
    assert model.update(x, fields, refit=True).summary().facts["runs"] == before + ended.sum()
    found = model.predict(x[ended]).height_mean
    np.testing.assert_allclose(found, fields[ended], atol=0.1 * float(fields.max()))


def test_a_runs_store_is_fitted_with_its_noise_and_groups(stored):
    facts = sv.ScaledVecchia(**stores.PLAIN).fit(stored / "runs.zarr").summary().outputs["y"]
    assert facts["known_noise"] and "groups" in " ".join(facts["notes"])


def test_an_optimisation_goes_on(stored):
    search = sv.Optimizer(stores.BOUNDS, stored / "optimizer.json", settings=stores.PLAIN)
    pending = search.history.loc[12]
    search.tell([12], [(pending.a - 0.3) ** 2 + pending.b])
    asked = search.ask()
    assert asked.index.tolist() == [13] and asked.b[13] < 2.2


def test_reports_are_written(stored):
    sv.write_sweep_report(sv.open_sweep(stored / "sweep-default"), stored / "sweep.html")
    assert "runs" in (stored / "sweep.html").read_text(encoding="utf-8")
    verdicts = sv.write_report(sv.load(stored / "default.zarr"), stored / "model.html")
    assert verdicts["y"].accuracy.grade == "good"
