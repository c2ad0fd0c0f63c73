"""Kinds of input, failed runs and fields, from the shell."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dask_svecchia import FieldEmulator, latin_hypercube

QUICK = "--nu 2.5 --warping none --m-fit 10 --m-predict 20 --max-iter 5 --n-jobs 1"


@pytest.fixture
def design(shell):
    X = latin_hypercube({"wind": (0, 1), "stacks": (1, 4)}, 40, kinds={"stacks": "whole"})
    X.to_csv("design.csv", index=False)
    return X


@pytest.fixture
def plumes(design):
    runs = design.rename_axis("member").to_xarray().drop_vars("member")
    north, east = (xr.DataArray(np.linspace(0, 1, n), dims=d) for n, d in ((4, "n"), (5, "e")))
    maps = runs.stacks * np.exp(-((east - runs.wind) ** 2) - north)
    runs.assign(so2=maps).to_netcdf("all.nc")
    return maps


def test_kinds_and_failures(shell, design):
    lift = (design.wind**2 + design.stacks).where(design.wind < 0.75)
    design.assign(lift=lift).to_csv("runs.csv", index=False)
    facts = json.loads(shell(f"fit runs.csv m.zarr --drop-failed --json {QUICK}").stdout)
    assert facts["failures"]["failed"] == 10 and facts["failures"]["auc"] > 0.95
    said = shell("design m.zarr next.csv --runs 8 --bounds wind=0:1").stderr
    assert "whole numbers: stacks" in said and "chance of failing" in said
    found = pd.read_csv("next.csv")
    assert found.stacks.dtype == int and found.wind.max() < 0.77
    shell("design m.zarr next.csv --runs 8 --kind stacks=1.5:2.5 --risk 1")
    assert {*pd.read_csv("next.csv").stacks} == {1.5, 2.5}
    assert "keeps to" not in shell("sensitivity m.zarr i.csv --samples 64 --kind real").stderr
    shell("predict m.zarr design.csv p.csv --failure")
    assert ((pd.read_csv("p.csv").failure_probability > 0.5) == lift.isna()).mean() > 0.94
    assert "pass 'real', 'whole'" in shell.error("design m.zarr n.csv --runs 1 --kind wind=int")


def test_maps(shell, design, plumes):
    assert "4 (n)" in shell(f"fit all.nc m.zarr --fields all.nc --components 3 {QUICK}").stdout
    shell("predict m.zarr design.csv p.zarr")
    found = xr.open_zarr("p.zarr").so2_mean
    np.testing.assert_allclose(found, FieldEmulator.load("m.zarr").predict(design).so2_mean)
    np.testing.assert_allclose(found, plumes, atol=0.05)
    for _ in range(2):
        shell("sensitivity m.zarr i.csv --samples 64 --maps maps.nc")
    assert xr.load_dataset("maps.nc").total.sizes == {"input": 2, "e": 5, "n": 4}
    assert "flatters" in shell("report m.zarr r.html --test design.csv --fields all.nc").stderr
    assert "All 40 new runs" in shell("update m.zarr design.csv --fields all.nc").stderr
    np.savetxt("timed.csv", np.vstack([np.arange(5), plumes.isel(n=0)]), delimiter=",")
    for line, words in [
        ("fit design.csv x.zarr --variable so2", "name their file with --fields"),
        ("fit design.csv x.zarr --fields all.nc --dim n", "have 4 runs but the inputs have 40"),
        ("fit design.csv x.zarr --fields design.csv", "name its fields with --outputs"),
        ("update m.zarr design.csv", "model of fields"),
        ("suggest m.zarr s.csv", "name a cell, such as 'e=0 n=0'"),
        ("fit design.csv x.zarr --fields timed.csv", "If their first row names the cells"),
    ]:
        assert words in shell.error(line)


@pytest.mark.slow
def test_curves_in_files_without_names(shell, design, plumes):
    np.savetxt("x.txt", design)
    np.savetxt("y.txt", plumes.isel(n=0))
    shell(f"cv x.txt --fields y.txt --out cv --folds 2 --grid components=1,3 {QUICK}")
    errors = pd.read_csv("cv/scores.csv").groupby("components").rmse.mean()
    assert errors[3] < errors[1] / 3
    assert "Error in each cell" in Path("cv/report.html").read_text(encoding="utf-8")
    shell(f"fit x.txt m.zarr --fields y.txt {QUICK}")
    command = ["-X", "importtime", "-m", "dask_svecchia", "predict", "m.zarr", "x.txt", "p.csv"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert "xarray" in done.stderr and "sklearn" not in done.stderr
    np.testing.assert_allclose(pd.read_csv("p.csv").iloc[:, :5], plumes.isel(n=0), atol=0.05)
