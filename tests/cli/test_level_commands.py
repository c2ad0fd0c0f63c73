"""Categories and fidelities from the shell."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import load, open_runs, write_runs
from tests.estimators.test_categories import DENSITY, T, drop, runs

QUICK = "--nu 3.5 --warping none"


@pytest.fixture
def table(shell):
    frame = runs(90).pipe(lambda x: x.assign(drop=drop(x)))
    T.to_csv("new.csv", index=False)
    return frame


def error(path, queries=T):
    return np.sqrt(np.mean((pd.read_csv(path).drop_mean - drop(queries)) ** 2))


def test_text_is_a_category_unless_it_is_an_id_a_date_or_a_remark(shell, table):
    table.assign(
        name=[f"run {k}" for k in table.index],
        case=["first", "second"] * 45,
        day=["2024-01-05", "2024-01-06"] * 45,
        status=["ok", "slow", "ok"] * 30,
        solver="v2 beta",
    ).to_csv("runs.csv", index=False)
    fit = shell(f"fit runs.csv m.zarr {QUICK}")
    assert "Took 'metal' as a category" in fit.stderr and "metal has 6 levels" in fit.stdout
    assert load("m.zarr").inputs_ == ("a", "metal", "b")
    shell("predict m.zarr new.csv p.csv")
    assert error("p.csv") < 0.01
    T.drop(columns="metal").to_csv("bare.csv", index=False)
    assert "lack the category 'metal'" in shell("predict m.zarr bare.csv p.csv").stderr
    T.assign(metal="iron").to_csv("iron.csv", index=False)
    assert "no level 'iron'" in shell.error("predict m.zarr iron.csv p.csv")
    shell(f"fit runs.csv m.zarr {QUICK} --categorical none")
    assert load("m.zarr").inputs_ == ("a", "b")
    shell(f"fit runs.csv m.zarr {QUICK} --categorical case")
    assert set(load("m.zarr").categories_) == {"metal", "case"}


def test_each_file_is_a_level(shell, table):
    Path("runs").mkdir()
    for name, rows in table.groupby("metal"):
        rows.drop(columns="metal").to_csv(f"runs/{name}.csv", index=False)
    shell(f"fit 'runs/*.csv' m.zarr {QUICK} --file-column metal")
    shell("predict m.zarr new.csv p.csv")
    assert error("p.csv") < 0.01
    shell("update m.zarr runs/tin.csv --file-column metal")
    shell("report m.zarr r.html --test runs/oak.csv --file-column metal")
    shell("design m.zarr next.csv --runs 6 --kind metal=tin:oak")
    assert set(pd.read_csv("next.csv").metal) == {"tin", "oak"}


def test_stores_and_tables_keep_the_levels_as_text(shell, table):
    table = table.assign(metal=table.metal.replace("tin", "=tin()"))
    table[45:].query("metal != 'foam'").to_parquet("two.parquet", index=False)
    table[:45].to_csv("one.csv", index=False)
    shell("ingest one.csv one.zarr")
    shell("ingest two.parquet two.zarr")
    both = open_runs(["two.zarr", "one.zarr"])
    expected = pd.concat([table[45:].query("metal != 'foam'"), table[:45]]).metal.tolist()
    assert both.categories[0].shown(both.load().x[:, 1]).tolist() == expected
    write_runs(both, "back.csv")
    assert "'=tin()" in Path("back.csv").read_text()
    assert open_runs("back.csv").categories == both.categories


def test_sweeps_and_batches(shell, table):
    table.to_csv("runs.csv", index=False)
    table.query("metal != 'foam'").to_csv("fewer.csv", index=False)
    shell(f"cv runs.csv --out cv --folds 3 {QUICK}")
    assert pd.read_csv("cv/scores.csv").rmse.max() < 0.05
    (some := T.query("metal != 'foam'").reset_index(drop=True)).assign(runs=1, fewer=1).to_csv(
        "q.csv", index=False
    )
    shell(f"batch runs.csv fewer.csv --queries q.csv --out b --csv {QUICK}")
    assert error("b/mixture.csv", some) < 0.01


def test_fidelities_from_files_without_names(shell):
    generator, density = np.random.default_rng(0), [*DENSITY.values()]
    for name, size, gain in (("0", 80, 1.0), ("1", 6, 1.1), ("test", 20, 1.1)):
        x = generator.random((size, 2))
        np.savetxt(f"in_{name}.txt", x)
        np.savetxt(f"out_{name}.txt", gain * np.sin(4 * x[:, :1] + density) + x[:, 1:])
    data = "in_0.txt in_1.txt --outputs-from out_0.txt --outputs-from out_1.txt"
    levels = f"--file-column level --fidelity level {QUICK}"
    assert "6 at the best fidelity" in shell(f"fit {data} m.zarr {levels}").stdout
    shell("predict m.zarr in_test.txt p.csv")
    truth = np.loadtxt("out_test.txt")
    np.testing.assert_allclose(pd.read_csv("p.csv").filter(like="mean"), truth, atol=0.03)
    report = shell(
        "report m.zarr r.html --test in_test.txt --outputs-from out_test.txt --show y0 --json"
    )
    assert json.loads(report.stdout)["outputs"]["y0"]["accuracy"]["grade"] == "good"
    shell(f"fit in_0.txt in_1.txt f.zarr --fields 'out_[01].txt' {levels}")
    shell("predict f.zarr in_test.txt p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv").filter(like="mean"), truth, atol=0.05)
