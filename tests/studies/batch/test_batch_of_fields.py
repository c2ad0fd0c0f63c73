"""Species whose outputs are curves."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_svecchia as sv
from dask_svecchia.cli import main

X = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["a", "b"])
QUERIES = (0.25 + X[:7] / 2).assign(O=3.0, He=np.arange(7.0))
SETTINGS = {"nu": 2.5, "warping": None}


def curves(rate, points=9):
    t = xr.DataArray(np.linspace(0, 1, points), dims="t")
    a, b = (xr.DataArray(X[name].to_numpy(), dims="run") for name in "ab")
    return (np.sin(rate * a) * t + b * t**2).assign_coords(t=t).rename("drag").where(t != 0.5)


def batch(out, points=9, **more):
    species = {"O": (X, curves(1)), "He": (X, curves(3, points))}
    estimator = sv.FieldEmulator(sv.ScaledVecchia(**SETTINGS))
    return sv.emulate_batch(species, QUERIES, out, estimator=estimator, **more)


def test_they_are_mixed_cell_by_cell_and_resume(tmp_path, executor):
    found = batch(tmp_path, samples=2, csv=True, executor=executor)
    alone = [sv.FieldEmulator(sv.ScaledVecchia(**SETTINGS)).fit(X, curves(r)) for r in (1, 3)]
    oxygen, helium = (model.predict(QUERIES) for model in alone)
    share = xr.DataArray((3 / (3 + QUERIES.He)).to_numpy(), dims="run")
    mixture = found.mixture()
    np.testing.assert_allclose(
        mixture.drag_mean, share * oxygen.drag_mean + (1 - share) * helium.drag_mean, atol=1e-12
    )
    np.testing.assert_allclose(
        mixture.drag_std, np.hypot(share * oxygen.drag_std, (1 - share) * helium.drag_std)
    )
    assert mixture.drag_samples.dims == ("run", "t", "sample")
    table = pd.read_csv(tmp_path / "all-species.csv")
    np.testing.assert_allclose(table["mixture_t=1_mean"], mixture.drag_mean[:, -1])
    assert found.accuracy[["species", "output"]].to_numpy().tolist() == [
        ["O", "drag"],
        ["He", "drag"],
    ]
    assert isinstance(sv.load(found.models["He"]), sv.FieldEmulator)
    assert batch(tmp_path, samples=2).reused == ("O", "He")


def test_unlike_grids_are_not_mixed_and_nothing_is_lost(tmp_path):
    with pytest.raises(sv.SvecchiaError, match="differ in their grids"):
        batch(tmp_path, points=5)
    assert batch(tmp_path, points=5, mix=False).reused == ("O", "He")


def test_the_command_takes_fields_for_each_species(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("runs.csv", index=False)
    QUERIES.to_csv("queries.csv", index=False)
    for name, rate in ("O", 1), ("He", 3):
        curves(rate).to_netcdf(f"{name}.nc", engine="h5netcdf")
    words = "batch O=runs.csv He=runs.csv --queries queries.csv --out out --nu 2.5 --warping none"
    assert "one for each" in CliRunner().invoke(main, f"{words} --fields O.nc").output
    result = CliRunner().invoke(main, f"{words} --fields O.nc --fields He.nc")
    assert result.exit_code == 0, result.output
    expected = batch(tmp_path / "python").mixture().drag_mean
    np.testing.assert_allclose(
        xr.open_zarr("out/mixture.zarr", consolidated=False).drag_mean, expected, atol=1e-6
    )
