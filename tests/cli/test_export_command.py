"""`svecchia export`, and the other commands on the copy that it saves."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd


def test_a_model_is_exported_and_its_copy_serves_as_a_model(shell, lift_files, lift_table):
    line = "export model.zarr out --to numpy --name lift --save small.zarr --effort quick"
    said = shell(f"{line} --bounds speed=0.2:0.9").stdout
    assert "copy's distance" in said and "lift.py" in said and "README.md" in said
    exported, X = runpy.run_path("out/lift.py"), lift_table[["speed", "angle"]]
    inside = X.speed.between(0.2, 0.9).to_numpy()
    np.testing.assert_array_equal(exported["outside"](X), ~inside)
    mean = exported["predict"](X)
    np.testing.assert_allclose(mean[inside], lift_files.predict(X[inside]), atol=0.02)

    shell("predict small.zarr runs.csv p.csv --extrapolated")
    np.testing.assert_allclose(pd.read_csv("p.csv").lift_mean, mean, atol=1e-9)
    shell("sensitivity small.zarr s.csv --samples 256")
    facts = json.loads(shell("export small.zarr out --to C --to fortran --json").stdout)
    assert facts["losses"][0]["output"] == "lift" and all(Path(f).is_file() for f in facts["files"])
    assert {"emulator.c", "emulator.h", "emulator.f90"} <= {Path(f).name for f in facts["files"]}

    assert "cannot change" in shell.error("export small.zarr out --bounds speed=0:1", 2)
    for line in "report small.zarr r.html", "update small.zarr runs.csv":
        assert "distilled" in shell.error(line)


def test_faults_are_found_before_any_work(shell, lift_files):
    assert "name" in shell.error("export model.zarr out --name my-model")
    assert "is an input" in shell.error("export model.zarr model.zarr")
    assert "not a writable folder" in shell.error("export model.zarr runs.csv")
    assert "is an input" in shell.error("export model.zarr out --save model.zarr")
    assert "no model store" in shell.error("export nothing.zarr out")
    assert not Path("out").exists()
