"""Batches against models fitted and mixed by hand."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dask_svecchia import EmulatorWarning, ScaledVecchia, emulate_batch, load
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.studies.batch import mixture

QUICK = {"nu": 2.5, "warping": None, "m_fit": 8, "m_predict": 20}
GENERATOR = np.random.default_rng(0)


def runs(n, rate):
    x = pd.DataFrame(GENERATOR.random((n, 2)), columns=["speed", "angle"])
    return x, (2 + np.sin(rate * x["speed"]) * abs(x["angle"] - 0.4)).rename("Cd")


SPECIES = {"O": runs(90, 7), "He": runs(120, 9)}
SPECIES["He"] = SPECIES["He"][0][["angle", "speed"]], SPECIES["He"][1]
PATH = np.linspace(0.2, 0.8, 40)
QUERIES = pd.DataFrame({"He": 3 * PATH, "angle": PATH**0.5, "O": 1 - PATH, "speed": PATH})
AMOUNTS = QUERIES[["O", "He"]].to_numpy()


def run(folder, species=SPECIES, queries=QUERIES, changes=None, **options):
    estimator = ScaledVecchia(**{**QUICK, **(changes or {})})
    return emulate_batch(species, queries, folder, estimator=estimator, **options)


def stamps(folder, part):
    return {path: path.stat().st_mtime_ns for path in folder.glob(f"{part}/*/zarr.json")}


@pytest.fixture(scope="module")
def models():
    return [ScaledVecchia(**QUICK).fit(*data) for data in SPECIES.values()]


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    return run(tmp_path_factory.mktemp("batch"), joint=True, samples=4000)


@pytest.fixture
def folder(batch, tmp_path):
    return shutil.copytree(batch.folder, tmp_path / "copy")


@pytest.mark.parametrize("cell_size", [None, 40])
def test_the_mixture_weighs_each_species_by_its_mass(models, cell_size, tmp_path, monkeypatch):
    monkeypatch.setattr(mixture, "piece_rows", lambda _: 7)
    found = run(tmp_path, changes={"cell_size": cell_size}, masses={"He": 4, "O": 16}, csv=True)
    means, stds = np.transpose([m.predict(QUERIES, return_std=True) for m in models], (1, 2, 0))
    weights = AMOUNTS * [16, 4] / (AMOUNTS @ [16, 4])[:, None]
    expected = (weights * means).sum(axis=1), np.sqrt((weights**2 * stds**2).sum(axis=1))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "mixture.csv").T, expected)
    np.testing.assert_allclose(found.mixture().y_std.sel(output="Cd"), expected[1])
    np.testing.assert_allclose(found.predictions("He").y_mean[:, 0], means[:, 1])
    np.testing.assert_allclose(load(found.models["O"]).predict(QUERIES), means[:, 0])


def test_samples_are_correlated_along_the_path_and_not_across_species(batch, models):
    weights = AMOUNTS / AMOUNTS.sum(axis=1, keepdims=True)
    laws = [
        m.predict_joint(QUERIES).linear(np.diag(w)) for m, w in zip(models, weights.T, strict=True)
    ]
    mean, covariance = laws[0][0] + laws[1][0], laws[0][1] + laws[1][1]
    mixed, std = batch.mixture().isel(output=0).load(), np.sqrt(np.diag(covariance))
    np.testing.assert_allclose([mixed.y_mean, mixed.y_std], [mean, std])
    correlation = covariance / np.outer(std, std)
    assert np.diag(correlation, 1).mean() > 0.4
    np.testing.assert_allclose(np.cov(mixed.y_samples) / np.outer(std, std), correlation, atol=0.09)
    first, second = (batch.predictions(name).y_samples[:, 0].to_numpy() for name in SPECIES)
    assert abs(np.corrcoef(first, second)[:40, 40:]).max() < 0.07


def test_threads_and_workers_give_the_same_numbers(batch, executor, tmp_path):
    found = run(tmp_path, joint=True, samples=4000, executor=executor)
    xr.testing.assert_equal(found.mixture(), batch.mixture())


def test_only_unfinished_work_is_redone(batch, folder):
    shutil.rmtree(folder / "predictions/He.zarr")
    before = stamps(folder, "*")
    again = run(folder, joint=True, samples=4000)
    assert again.reused == ("O",) and len(before) > 3
    kept = {path: stamp for path, stamp in before.items() if "mixture" not in path.parts[-3]}
    assert kept.items() <= stamps(folder, "*").items()
    xr.testing.assert_equal(again.mixture(), batch.mixture())


def test_a_new_composition_is_only_mixed_again(folder):
    again = run(folder, composition=np.tile([0.0, 5.0], (40, 1)), joint=True, samples=4000)
    assert again.reused == ("O", "He")
    xr.testing.assert_equal(again.mixture(), again.predictions("He"))


def test_new_queries_need_overwrite_and_keep_the_models(folder, models):
    before = stamps(folder, "models")
    with pytest.raises(StoreError, match="a change in the queries;"):
        run(folder, queries=QUERIES[::-1], joint=True, samples=4000)
    again = run(folder, queries=QUERIES[::-1], mix=False, overwrite=True)
    assert stamps(folder, "models") == before and not (folder / "mixture.zarr").exists()
    np.testing.assert_allclose(again.predictions("O").y_mean[::-1, 0], models[0].predict(QUERIES))


def test_a_failing_species_is_listed_and_can_be_mended(tmp_path):
    x, y = SPECIES["O"]
    with pytest.warns(EmulatorWarning, match="'O' failed: Row 3"):
        found = run(tmp_path, {**SPECIES, "O": (x, y.mask(y.index == 3))})
    assert (list(found.failures), list(found.models)) == (["O"], ["He"])
    with pytest.raises(StoreError, match="no mixture"):
        found.mixture()
    mended = run(tmp_path)
    assert mended.reused == ("He",) and mended.mixture().sizes["run"] == 40


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"queries": QUERIES.drop(columns="He")}, "amount of each species.*'He'"),
        ({"queries": QUERIES.drop(columns="speed")}, "^(?!The queries need).*'speed'"),
        ({"queries": QUERIES[["speed", "angle"]].to_numpy()}, "amount of each species"),
        ({"queries": QUERIES[:0]}, "no queries"),
        ({"queries": QUERIES.assign(speed=np.inf)}, "Row 0 .*'speed', is infinity"),
        ({"queries": QUERIES.assign(O=-1.0)}, "amounts of 0 or more"),
        ({"composition": 0 * AMOUNTS}, "not all of them 0"),
        ({"composition": AMOUNTS * [1, np.nan]}, "'He', is NaN"),
        ({"composition": AMOUNTS[1:]}, "39 rows but there are 40"),
        ({"masses": {"O": 16}}, "for each of O, He"),
        ({"mix": False, "masses": {"O": 1, "He": 1}}, "for a mixture"),
        ({"species": {**SPECIES, "O": (SPECIES["O"][0],) * 2}}, "same outputs"),
    ],
)
def test_a_senseless_request_writes_nothing(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
