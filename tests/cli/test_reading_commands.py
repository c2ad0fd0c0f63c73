"""Files of every kind, through the command."""

import json
import uuid
from pathlib import Path

import fsspec
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import dask_svecchia as sv

QUICK = "--nu 2.5 --warping none --m-fit 10"


def save_workbook(table):
    with pd.ExcelWriter("runs.xlsx") as book:
        table[:5].to_excel(book, sheet_name="Trial", index=False)
        table.to_excel(book, sheet_name="Final", index=False, startrow=2)


def save_hdf5(table):
    with h5py.File("runs.h5", "w") as file:
        file.update(table.to_dict("series"))


SAVERS = {
    "runs.xlsx --sheet final": save_workbook,
    "runs.mat": lambda table: scipy.io.savemat("runs.mat", table.to_dict("list")),
    "runs.npz": lambda table: np.savez("runs.npz", **table),
    "runs.h5": save_hdf5,
    "runs": lambda table: table.assign(gas="air").to_parquet("runs", partition_cols=["gas"]),
}


@pytest.mark.parametrize("data", SAVERS)
def test_each_format_holds_runs_and_queries(data, shell, lift_files, lift_table):
    SAVERS[data](lift_table)
    shell(f"ingest {data} runs.zarr --inputs speed,angle --outputs lift")
    assert_allclose(np.c_[sv.open_runs("runs.zarr").load()[:2]], lift_table, rtol=1e-14)
    shell(f"predict model.zarr {data} out.csv")
    assert_allclose(pd.read_csv("out.csv").lift_mean, lift_files.predict(lift_table))


def test_unwritten_cells_are_failed_runs(shell, lift_table):
    with netCDF4.Dataset("runs.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        file.createDimension("run", len(lift_table))
        for name, values in lift_table.items():
            rows = slice(140 if name == "lift" else None)
            file.createVariable(name, "f4", ("run",))[rows] = values.to_numpy()[rows]
    assert "--drop-failed" in shell.error(f"fit runs.nc model.zarr {QUICK}")
    shell(f"fit runs.nc model.zarr {QUICK} --drop-failed")
    assert sv.load("model.zarr").fits_[0].record.runs == 140


def test_a_fit_warns_of_files_that_disagree(shell, lift_table):
    for offset, name in enumerate(("tin", "gold")):
        lift_table.assign(lift=lift_table.lift + offset).to_csv(f"{name}.csv", index=False)
    assert "disagree at equal inputs" in shell(f"fit '*.csv' model.zarr {QUICK}").stderr


def test_a_constant_input_is_filled_in_with_a_note(shell, lift_table):
    lift_table.assign(g=9.81).to_csv("runs.csv", index=False)
    lift_table.to_csv("queries.csv", index=False)
    shell(f"fit runs.csv model.zarr --outputs lift {QUICK}")
    facts = json.loads(shell("predict model.zarr queries.csv out.csv --json").stdout)
    assert "g = 9.81" in facts["notes"][0]
    assert facts["outside"] == 0


def test_urls_are_read_and_never_written(shell, lift_files, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    url = f"memory://{uuid.uuid4().hex}"
    fsspec.filesystem("memory").put("./", url, recursive=True)
    shell(f"predict {url}/model.zarr {url}/runs.csv ~/out.csv")
    shell(f"report {url}/model.zarr ~/report.html")
    shell(f"cv {url}/runs.csv --out ~/sweep --folds 2 {QUICK}")
    shell(f"fit {url}/runs.csv ~/model.zarr {QUICK}")
    for line in (
        f"fit runs.csv {url}/new.zarr",
        f"update {url}/model.zarr runs.csv",
        f"predict model.zarr runs.csv {url}/out.csv",
        f"cv runs.csv --out {url}/sweep",
        f"demo {url}/demo",
    ):
        assert "give a local path" in shell.error(line)
    assert {path.name for path in Path().iterdir()} == {"home", "model.zarr", "runs.csv"}
    assert len(list(Path("home").glob("[!.]*"))) == 4
