"""Species that learn from each other, and whose errors go together; judged on new runs."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_svecchia as sv
from dask_svecchia.cli import main
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.fit.learning import pooling
from dask_svecchia.fit.settings import Settings
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.scratch import MEMORY

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training box")
PLAIN = {"nu": 2.5, "warping": None, "m_fit": 10, "m_predict": 30, "n_jobs": 1}
SMALL = {"nu": 2.5, "m_fit": 10, "m_predict": 30, "n_jobs": 1}


def points(n, seed):
    return pd.DataFrame(np.random.default_rng(seed).random((n, 3)), columns=list("abc"))


def folded(k, x):
    """Species that have the same creases."""
    creases = abs(np.sin(5 * x.a + 3 * x.b)) + abs(x.b - x.c)
    return (2 + (1 + 0.3 * k) * creases + 0.2 * k * x.c).rename("y")


def noisy(k, x):
    return (x.a + k * x.b + np.random.default_rng((k, len(x))).normal(0, 0.1, len(x))).rename("y")


def unrelated(k, x):
    return abs(np.sin(4 * x.iloc[:, k % 3] + (k - 1.5) * 2 * x.iloc[:, k % 3 - 1] + k)).rename("y")


def species_of(truth, sizes, one_design=False):
    designs = [points(n, 0 if one_design else k) for k, n in enumerate(sizes)]
    return {f"s{k}": (x, truth(k, x)) for k, x in enumerate(designs)}


T = points(1500, 99)


def mixed(folder, species, settings=PLAIN, queries=T, **options):
    even, estimator = np.ones((len(queries), len(species))), sv.ScaledVecchia(**settings)
    return sv.emulate_batch(
        species, queries, folder, estimator=estimator, composition=even, **options
    )


@pytest.mark.parametrize(
    ("truth", "one_design"), [(folded, False), (folded, True), (noisy, False), (unrelated, False)]
)
def test_the_correlation_is_that_of_the_errors_on_new_runs(truth, one_design, tmp_path):
    species = species_of(truth, [400] * 4, one_design)
    species["s1"] = species["s1"][0][["c", "a", "b"]], species["s1"][1]
    batch = mixed(tmp_path, species, samples=200)
    actual, laws = np.array([truth(k, T) for k in range(4)]), map(batch.predictions, species)
    z = [(y - law.y_mean[:, 0]) / law.y_std[:, 0] for y, law in zip(actual, laws, strict=True)]
    expected = np.corrcoef(z)[np.triu_indices(4, 1)].mean()
    assert (expected > 0.3) == (truth is folded)
    assert batch.correlation["correlation"].mean() == pytest.approx(expected, abs=0.13)
    mixture = batch.mixture().isel(output=0).load()
    assert 0.92 < np.mean(abs(actual.mean(axis=0) - mixture.y_mean) < 1.96 * mixture.y_std) < 0.98
    assert (mixture.y_samples.std("sample") / mixture.y_std).mean() == pytest.approx(1, abs=0.03)


def test_each_output_has_its_own_and_samples_keep_their_bounds(tmp_path):
    def truth(k, x):
        return pd.DataFrame({"crease": np.maximum(folded(k, x), 2.5), "hum": noisy(k, x)})

    settings = PLAIN | {"output_bounds": {"crease": (2.5, None)}}
    batch = mixed(tmp_path, species_of(truth, [150] * 2, True), settings, samples=20)
    found = batch.correlation.set_index("output")["correlation"]
    means = [batch.predictions(f"s{k}").y_mean.sel(output="crease") for k in range(2)]
    expected = np.corrcoef([truth(k, T).crease - means[k] for k in range(2)])[0, 1]
    assert found["crease"] == pytest.approx(expected, abs=0.13) and found["hum"] == 0
    assert batch.mixture().y_samples.sel(output="crease").min() >= 2.5 - 1e-12


def test_the_papers_settings_share_nothing(tmp_path):
    settings = PLAIN | {"nugget": 0, "calibration": "global"}
    batch = mixed(tmp_path, species_of(folded, [100] * 2, True), settings, T[:5])
    assert not batch.shared and not batch.correlation["correlation"].any()


@pytest.fixture
def _brief(monkeypatch):
    """Networks are trained for a moment, and a species has no trend of its own."""
    monkeypatch.setattr(pooling, "_WORK", np.array(pooling._WORK) / 5)
    monkeypatch.setattr("dask_svecchia.fit.driver.with_learned", lambda _, plain, *more: plain)


SCARCE = species_of(folded, [900, 60])


def error(batch):
    return float(np.std(batch.predictions("s1").y_mean[:, 0] - folded(1, T)))


@pytest.mark.slow
@pytest.mark.usefixtures("_brief")
def test_a_scarce_species_gains_and_stands_alone_and_a_new_one_is_told_of(tmp_path):
    batch = mixed(folder := tmp_path / "shared", SCARCE, SMALL)
    alone = mixed(tmp_path / "alone", SCARCE, SMALL, share=False)
    assert "s1" in batch.shared and not alone.shared
    assert error(batch) < 0.5 * error(alone)

    model = sv.load(shutil.copytree(batch.models["s1"], tmp_path / "apart.zarr"))
    np.testing.assert_allclose(model.predict(T), batch.predictions("s1").y_mean[:, 0])
    assert "also learned from the runs of 's0'" in " ".join(str(model.summary()).split())
    step = 1e-6 * np.eye(3)[0]
    slopes = (model.predict(T[:30] + step) - model.predict(T[:30] - step)) / 2e-6
    np.testing.assert_allclose(model.predict_gradient(T[:30])[:, 0], slopes, atol=0.02)
    model.update(new := points(10, 7), folded(1, new))
    assert np.std(model.predict(T) - folded(1, T)) < 0.5 * error(alone)

    before = batch.predictions("s1").load()
    shutil.rmtree(batch.models["s1"])
    xr.testing.assert_equal(mixed(folder, SCARCE, SMALL).predictions("s1"), before)
    with pytest.raises(StoreError, match="a change in share"):
        mixed(folder, SCARCE, SMALL, share=False)
    more = species_of(folded, [900, 60, 60])
    with pytest.warns(sv.EmulatorWarning, match="model of s0; the model of s1.* would redo them"):
        assert mixed(folder, more, SMALL).reused == ("s0", "s1")
    assert mixed(folder, more, SMALL, overwrite=True).reused == ("s2",)


def lenders(species, keep=None):
    data = {name: as_runs(*each) for name, each in species.items()}
    checked = partial(Settings.checked, sv.ScaledVecchia(**SMALL).get_params())
    return {n: pooling.Lender(d, Selection(0, keep), checked(d)) for n, d in data.items()}


def test_unrelated_species_are_offered_nothing():
    x = points(200, 0)
    species = {"a": (x, abs(x.a - 0.5)), "b": (x, abs(np.sin(7 * x.b)))}
    assert not pooling.offers(INLINE, lenders(species), MEMORY)


@pytest.mark.usefixtures("_brief")
def test_no_network_sees_any_species_where_one_is_tested(monkeypatch):
    """The second species has the same inputs in another order, so its own fold lies elsewhere."""
    x, seen = points(100, 0), []
    species = {"a": (x, folded(0, x)), "b": (x[::-1], folded(1, x[::-1]))}
    monkeypatch.setattr(pooling, "train", lambda shards, *_: seen.append(shards[0]()[0]) or "net")
    offers = pooling.offers(INLINE, lenders(species, lambda runs: runs.row >= 20), MEMORY)
    folds = offers["a"].withheld(x.to_numpy(), np.arange(100), None)
    for k, features in enumerate(seen):
        rows = np.flatnonzero(np.isin(x.a, features[:, 0]))
        assert len(rows) > 30 and rows.min() >= 20 and rows.max() < 80
        assert k not in folds[rows]
    assert len(seen) == offers["a"].withheld.folds


@pytest.mark.slow
@pytest.mark.usefixtures("_brief")
def test_a_sweep_scores_sharing_from_the_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, (x, y) in SCARCE.items():
        x.assign(y=y).to_csv(f"{name}.csv", index=False)
    words = "cv s0.csv s1.csv --out cv --folds 2 --nu 2.5 --m-fit 10 --m-predict 30 --n-jobs 1"
    result = CliRunner().invoke(main, f"{words} --grid share=no,auto")
    assert result.exit_code == 0, result.output
    errors = sv.open_sweep("cv").summary().set_index(["dataset", "setting"])["rmse"]
    assert errors["s1", "share=auto"] < 0.7 * errors["s1", "share=False"]
    assert errors["s0", "share=auto"] < 1.1 * errors["s0", "share=False"]
    assert (
        "with 8 units already" in CliRunner().invoke(main, f"{words} --grid share=no,auto").output
    )


def test_sharing_that_cannot_be_had_is_told_of(tmp_path):
    species, plain = species_of(folded, [30, 30]), sv.ScaledVecchia(**PLAIN)
    with pytest.warns(sv.EmulatorWarning, match="No runs are shared where warping=None"):
        sv.cross_validate(species, tmp_path / "cv", estimator=plain, folds=2, share="auto")
    with pytest.raises(InputError, match="Only a ScaledVecchia"):
        sv.cross_validate(species, tmp_path, estimator=sv.VecchiaClassifier(), share="auto")
    with pytest.raises(InputError, match="share is 'always'"):
        mixed(tmp_path / "batch", species, share="always")
