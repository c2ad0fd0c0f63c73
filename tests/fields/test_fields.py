"""Compression against a dense SVD, and emulated fields against their simulator."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from dask_svecchia import FieldEmulator, ScaledVecchia, compress
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.fields import components
from dask_svecchia.simulators import environmental_spill, simulate
from dask_svecchia.storage import runs
from dask_svecchia.storage.writers import write_runs

QUICK = ScaledVecchia(nu=2.5, warping=None, m_fit=10, m_predict=30)
CLM = Path(__file__).parents[3] / "shared" / "data" / "clm5_gpp.nc"


def ocean(n, seed=0):
    """Inputs, and maps with a masked corner and a constant cell."""
    X = pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=["wind", "heat"])
    wind, heat = (xr.DataArray(X[name].to_numpy(), dims="member") for name in X)
    lat = xr.DataArray(np.linspace(-1, 1, 6), dims="lat", attrs={"units": "degrees"})
    day = xr.DataArray(np.arange(7.0), dims="day")
    maps = 280 + np.sin(2 * wind + lat * heat * day / 2) + heat * lat
    maps = maps.assign_coords(lat=lat, day=pd.date_range("2000-01-01", periods=7))
    maps = maps.transpose("member", "lat", "day").rename("sst").assign_attrs(units="K")
    maps[:, :2, :2], maps[:, 5, 6] = np.nan, 0.1
    return X, maps


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(runs, "PIECE_BYTES", 8 * 43 * 6)


@pytest.fixture(scope="module")
def fitted():
    return FieldEmulator(QUICK, components=3).fit(*ocean(150))


@pytest.mark.parametrize("exact_cells", [2048, 1])
@pytest.mark.parametrize("standardize", [False, True])
def test_components_are_those_of_an_svd(small_blocks, monkeypatch, exact_cells, standardize):
    monkeypatch.setattr(components, "EXACT_CELLS", exact_cells)
    maps = ocean(80)[1]
    basis, scores = compress(maps, components=4, standardize=standardize)
    flat = maps.to_numpy().reshape(80, -1)
    varies = np.ptp(flat, axis=0) > 0
    centred = flat[:, varies] - flat[:, varies].mean(axis=0)
    scale = centred.std(axis=0, ddof=1) if standardize else 1
    u, s, vt = np.linalg.svd(centred / scale, full_matrices=False)
    np.testing.assert_allclose(abs(scores), abs(u * s)[:, :4], atol=1e-8)
    np.testing.assert_allclose(basis.shares, (s**2 / np.sum(s**2))[:4], rtol=1e-8)
    lost = (maps - basis.reconstruct(scores).rename(run="member")).to_numpy().reshape(80, -1)
    np.testing.assert_allclose(lost[:, varies], (u * s)[:, 4:] @ vt[4:] * scale, atol=1e-8)
    np.testing.assert_allclose(basis.transform(maps), scores, atol=1e-9)
    # Each run's residual in a regression on the scores of the other runs.
    design = np.column_stack([np.ones(80), u[:, :4]])
    left = [
        centred[i]
        - design[i] @ np.linalg.lstsq(np.delete(design, i, 0), np.delete(centred, i, 0))[0]
        for i in range(80)
    ]
    found = basis.truncation_variance.to_numpy().ravel()[varies]
    np.testing.assert_allclose(found, np.mean(np.square(left), axis=0), rtol=1e-6)


def test_every_source_and_executor_gives_the_same_scores(small_blocks, executor, tmp_path):
    maps = ocean(60)[1]
    expected = compress(maps)[1]
    maps.to_zarr(tmp_path / "m.zarr", consolidated=False, encoding={"sst": {"chunks": (9, 6, 7)}})
    maps.to_netcdf(tmp_path / "m.nc", engine="scipy")
    for source, options in [
        (tmp_path / "m.zarr", {}),
        (tmp_path / "m.nc", {"variable": "sst"}),
        (zarr.open_array(tmp_path / "m.zarr", path="sst", mode="r"), {}),
        (maps.transpose("lat", "member", "day").chunk(member=25, lat=4), {"dim": "member"}),
    ]:
        np.testing.assert_array_equal(compress(source, executor=executor, **options)[1], expected)


def test_no_task_reads_more_than_a_block(small_blocks):
    rows = []

    class Watched:
        shape, ndim, dtype = (60, 42), 2, np.dtype(float)

        def __getitem__(self, key):
            rows.append(len(part := np.random.default_rng(0).random(self.shape)[key]))
            return part

    compress(da.from_array(Watched(), chunks=(3, 42), name=False))
    assert max(rows) <= 6 and sum(rows) == 3 * 60


def test_predictions_are_labelled_masked_and_calibrated(fitted):
    X, truth = ocean(300, seed=1)
    X.index += 1000
    found = fitted.predict(X[["heat", "wind"]])
    assert found.sst_mean.dims == ("run", "lat", "day") and found.run[0] == 1000
    assert found.sst_mean.attrs == found.sst_std.attrs == {"units": "K"}
    xr.testing.assert_identical(found.lat, truth.lat)
    for array in found.values():
        np.testing.assert_array_equal(array.isnull(), truth.isnull())
    assert (found.sst_mean[:, 5, 6] == 0.1).all() and (found.sst_std[:, 5, 6] == 0).all()
    z = ((found.sst_mean - truth.to_numpy()) / found.sst_std).to_numpy()
    assert np.nanmean(z**2) == pytest.approx(1, abs=0.3)
    # Three components leave most of the error to truncation, so the scores' share is too small.
    assert fitted.basis_.truncation_variance.sum() > 0.9 * (found.sst_std**2).mean("run").sum()


def test_saved_lazy_and_written_predictions_agree(fitted, small_blocks, executor, tmp_path):
    X = ocean(20, seed=2)[0]
    expected = fitted.predict(X)
    fitted.save(tmp_path / "f.zarr", executor=executor)
    loaded = FieldEmulator.load(tmp_path / "f.zarr")
    xr.testing.assert_identical(loaded.predict(X), expected)
    lazy = loaded.predict(X, lazy=True)
    assert lazy.sst_std.chunks == ((3,) * 6 + (2,), (6,), (7,))
    assert loaded.predict(X[:0]).sst_std.shape == (0, 6, 7)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-13)
    loaded.predict_to(X, tmp_path / "p.zarr", executor=executor)
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "p.zarr").load(), expected, rtol=1e-13)


def test_damaged_newer_and_foreign_stores_are_refused(fitted, tmp_path):
    path = tmp_path / "f.zarr"
    fitted.save(path)
    with pytest.raises(StoreError, match="already holds a fields store"):
        fitted.predict_to(ocean(2)[0], path)
    for part in ("basis_modes", "lat"):
        fitted.save(path)
        next(f for f in (path / "basis" / part / "c").rglob("*") if f.is_file()).unlink()
        with pytest.raises(StoreError, match="damaged"):
            FieldEmulator.load(path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["svecchia_version"] = 2
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="newer"):
        FieldEmulator.load(path)


def test_a_runs_store_holds_inputs_and_curves(executor, tmp_path):
    spill = environmental_spill(20, position=0.5)
    write_runs(simulate(spill, 200), tmp_path / "runs.zarr")
    model = FieldEmulator(QUICK, components=3).fit(tmp_path / "runs.zarr", executor=executor)
    model.save(tmp_path / "f.zarr")
    X = spill.uniform(50, seed=1)
    found = FieldEmulator.load(tmp_path / "f.zarr").predict(X)
    assert model.model_.inputs_ == spill.inputs and tuple(found.output.values) == spill.outputs
    assert ((found.y_mean - spill(X)) ** 2).mean() < 0.1 * spill(X).var(axis=0).mean()


def test_failed_runs_and_gaps():
    X, maps = ocean(40)
    maps[7] = np.nan
    with pytest.raises(InputError, match=r"Run 7 .*drop_failed"):
        FieldEmulator(QUICK).fit(X, maps)
    dropping = ScaledVecchia(**{**QUICK.get_params(), "drop_failed": True})
    kept = np.arange(40) != 7
    found, expected = (
        FieldEmulator(dropping, components=2).fit(*data).predict(X[:5])
        for data in ((X, maps), (X[kept], maps[kept]))
    )
    xr.testing.assert_allclose(found, expected, rtol=1e-4)
    maps[9, 5, 0] = np.inf
    with pytest.raises(InputError, match=r"Run 9 .* at lat=1.0, day=2000-01-01"):
        compress(maps)
    assert compress(maps, mask_gaps=True)[0].mean.isnull().sum() == 5


def test_senseless_requests(fitted):
    X, maps = ocean(10)
    shuffled = pd.DataFrame(np.eye(10), index=range(9, -1, -1))
    for mistake, words in [
        (lambda: compress(maps, components=0), "components is 0"),
        (lambda: compress(maps, components=9), "need 11"),
        (lambda: compress(maps, explained=99), "explained is 99"),
        (lambda: compress(maps, dim="ens"), "no dimension 'ens'"),
        (lambda: compress(maps.to_dataset(), variable="GPP"), "pass one of sst"),
        (lambda: compress(np.ones((9, 4))), "No cell"),
        (lambda: compress(np.ones(9)), "a curve or map"),
        (lambda: FieldEmulator().fit(X), "no fields"),
        (lambda: FieldEmulator().fit(X[:9], maps), "10 rows but X has 9"),
        (lambda: FieldEmulator().fit(X, shuffled), "different orders"),
        (lambda: fitted.basis_.transform(maps[:, ::-1]), "not on the grid"),
        (lambda: fitted.basis_.reconstruct(np.ones((2, 9))), r"not \(runs, 3\)"),
        (lambda: fitted.predict(np.broadcast_to(0.5, (10**10, 2))), "lazy=True"),
    ]:
        with pytest.raises(InputError, match=words):
            mistake()


@pytest.mark.skipif(not CLM.exists(), reason="the land model's ensemble is not distributed")
def test_the_land_models_map():
    basis, scores = compress(CLM, variable="GPP", explained=0.99)
    with xr.open_dataset(CLM) as data:
        maps = data.GPP.load()
    rebuilt = basis.reconstruct(scores)
    np.testing.assert_array_equal(rebuilt.isnull(), maps.isnull())
    assert ((rebuilt - maps.to_numpy()) ** 2).mean() < 0.01 * maps.var("ens").mean()
