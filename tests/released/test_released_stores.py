"""What users stored with a release opens whole, and can be worked with."""

import json

import numpy as np
import pytest

import dask_svecchia as sv
from tests.released import stores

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


@pytest.mark.parametrize("name", stores.READERS)
def test_a_store_gives_the_numbers_that_its_release_read(release, stored, name):
    expected = json.loads((release / "numbers.json").read_text())[name]
    assert_holds(stores.read(stored / name), expected, name)


@pytest.mark.parametrize("name", stores.MODELS)
def test_a_model_is_saved_again_unchanged_and_takes_more_runs(stored, name):
    before = stores.read(path := stored / f"{name}.zarr")
    sv.load(path).save(path)
    assert stores.read(path) == before

    model, (x, y) = sv.load(path), stores.table(20, seed=5)
    y = np.column_stack([y, y + x.a]) if name == "cells" else y
    extras = {"groups": {"groups": np.arange(20) + 100}, "known-noise": {"noise": 4e-4}}
    model.update(x, y, refit=True, **extras.get(name, {}))
    assert model.summary().outputs["y"]["runs"] == 110
    np.testing.assert_allclose(model.predict(x), y, atol=0.15)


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
