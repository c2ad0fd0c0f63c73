"""`simulate`, `ingest` and `demo`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from dask_svecchia.cli import demo


def test_simulate_follows_the_formula_and_the_seed(shell):
    shell("simulate ishigami runs.csv --runs 1e2 --seed 4")
    table = np.loadtxt("runs.csv", delimiter=",", skiprows=1)
    a, b, c, y = table.T
    np.testing.assert_allclose(y, np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a))
    shell("simulate ishigami runs.zarr --runs 100 --seed 4 --workers 2 --memory-limit 1GB")
    np.testing.assert_array_equal(xr.open_zarr("runs.zarr", consolidated=False).x, table[:, :3])
    shell("simulate ishigami runs.csv --runs 100")
    assert not np.allclose(pd.read_csv("runs.csv"), table)


def test_simulate_refuses_to_replace_other_runs_unasked(shell):
    Path("runs.csv").write_text("a,b\n1,2\n")
    assert "--overwrite" in shell.error("simulate piston runs.csv --runs 5")
    assert "piston" in shell.error("simulate pistn new.csv --runs 5")
    assert "at least one" in shell.error("simulate piston new.csv --runs 0")
    shell("simulate piston runs.csv --runs 5 --overwrite")
    assert pd.read_csv("runs.csv").shape == (5, 8)


def test_ingest_joins_files_in_order(shell, lift_table):
    table = lift_table.assign(batch=["p", "q"] * 75, error=0.25)
    table[:100].to_csv("part2.csv", index=False)
    table[100:].iloc[:, ::-1].to_csv("part10.csv", index=False)
    line = "ingest 'part*.csv' runs.zarr --outputs lift --noise error --group batch --json"
    facts = json.loads(shell(f"{line} --work-dir scratch").stdout)
    assert (facts["runs"], facts["inputs"], facts["outputs"]) == (150, ["speed", "angle"], ["lift"])
    store = xr.open_zarr("runs.zarr", consolidated=False)
    np.testing.assert_array_equal(np.hstack([store.x, store.y]), lift_table)
    assert (store.y_noise == 0.25).all() and len(np.unique(store.cv_group)) == 2
    assert "is an input" in shell.error("ingest runs.zarr runs.zarr --overwrite")


def test_demo_makes_a_new_folder_and_its_commands_do_the_same(shell, monkeypatch):
    monkeypatch.setattr(demo, "_RUNS", 100)
    monkeypatch.setattr(demo, "_NEW_RUNS", 50)
    Path("svecchia-demo").mkdir()
    assert "already exists" in shell.error("demo svecchia-demo")
    facts = json.loads(shell("demo --json").stdout)
    folder = Path(facts["folder"])
    assert folder.name == "svecchia-demo-2" and "cycle_time" in (folder / "report.html").read_text()
    predicted = pd.read_csv(folder / "predictions.csv")
    errors = predicted.cycle_time_mean - pd.read_csv(folder / "new.csv").cycle_time
    np.testing.assert_allclose(facts["new_runs"]["rmse"], np.sqrt(np.mean(errors**2)))
    folder.rename("first")
    for line in facts["commands"]:
        shell(line.removeprefix("svecchia "))
    pd.testing.assert_frame_equal(pd.read_csv(folder / "predictions.csv"), predicted)
