"""`fit` and `update` give what the estimator gives."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import ScaledVecchia, load

QUICK = "--nu 2.5 --warping none --m-fit 10 --m-predict 30"
POINTS = np.random.default_rng(1).uniform(0.1, 0.9, (20, 2))


def assert_same(path, model):
    np.testing.assert_array_equal(load(path).predict(POINTS, True), model.predict(POINTS, True))


def test_fit_equals_the_estimator_and_says_what_it_chose(shell, lift_files):
    result = shell(f"fit runs.csv new/fitted.zarr {QUICK}")
    assert_same("new/fitted.zarr", lift_files)
    assert "last column" in result.stderr and "'lift'" in result.stderr
    assert result.stdout == f"{lift_files.summary()}\n\nSaved the model to new/fitted.zarr\n"


def test_settings_reach_the_model_and_json_is_all_that_is_printed(shell, lift_files):
    flags = "--nu inf --ranges 1,2 --n-fit all --calibration none --seed 3 --trend linear"
    result = shell(f"fit runs.csv model.zarr --outputs LIFT {flags} --json -q")
    facts = json.loads(result.stdout, parse_constant=pytest.fail)["outputs"]["lift"]
    assert facts["nu"] == "inf" and facts["ranges"] == pytest.approx({"speed": 1, "angle": 2})
    model = load("model.zarr")
    assert (model.n_fit, model.calibration, model.random_state) == (None, None, 3)
    assert model.trend == "linear" and not result.stderr


def test_reading_options(shell, lift_table, lift_model):
    inputs = lift_table[["speed", "angle"]].assign(**{"größe, alt": 1.5})
    dialect = {"sep": "\t", "decimal": ",", "index": False, "encoding": "cp850"}
    inputs.to_csv("x.txt", **dialect)
    lift_table[["lift"]].to_csv("y.txt", **dialect)
    shell(
        f"fit x.txt m.zarr --outputs-from y.txt --exclude '\"größe, alt\"' {QUICK} "
        "--encoding cp850 --delimiter tab --decimal , --header"
    )
    assert_same("m.zarr", lift_model[0])


def test_a_warning_is_one_plain_line(shell, lift_files):
    lines = shell(f"fit runs.csv model.zarr {QUICK} --max-iter 1 -q").stderr.splitlines()
    assert len(lines) == 1 and lines[0].startswith("Warning: The fit of lift did not converge")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.csv m.zarr", "no file at absent.csv"),
        ("fit runs.csv runs.csv --overwrite", "is an input"),
        ("fit '*.csv' runs.csv --overwrite", "is an input"),
        ("fit runs.csv notes.txt --outputs-from notes.txt --overwrite", "is an input"),
        ("fit runs.csv notes.txt", "--overwrite"),
        ("fit runs.csv m.zarr --outputs lfit", "did you mean 'lift'"),
        ("fit runs.csv m.zarr --outputs ''", "names no column"),
        ("fit runs.csv m.zarr --m-fit 0", "at least 1"),
        ("fit runs.csv m.zarr --n-jobs 0", "every core"),
        ("fit runs.csv m.zarr --memory-limit 1GB", "add --workers"),
        ("update absent.zarr runs.csv", "no model store"),
        ("update model.zarr runs.csv --out runs.csv --overwrite", "is an input"),
    ],
)
def test_bad_requests_write_nothing(shell, lift_files, line, cause):
    Path("notes.txt").write_text("keep")
    assert cause in shell.error(line)
    assert {path.name for path in Path().iterdir()} == {"runs.csv", "model.zarr", "notes.txt"}
    assert Path("notes.txt").read_text() == "keep"


def test_one_failed_output_does_not_cost_the_others(shell, lift_files, lift_table):
    drag = lift_table.speed.where(lift_table.index != 7)
    lift_table.assign(drag=drag).to_csv("runs.csv", index=False)
    result = shell(f"fit runs.csv two.zarr --outputs drag,lift {QUICK} --json", status=1)
    assert list(json.loads(result.stdout)["failed"]) == ["drag"]
    assert "Row 7" in result.stderr.splitlines()[-1]
    kept = np.stack(load("two.zarr").predict(POINTS, True))  # it keeps its axis for the outputs
    np.testing.assert_array_equal(kept, np.stack(lift_files.predict(POINTS, True))[..., None])

    shell(f"fit runs.csv two.zarr --outputs drag,lift {QUICK} --drop-failed")
    shell(f"fit runs.csv two.zarr --outputs drag,lift {QUICK}", status=1)
    assert load("two.zarr").outputs_ == ("drag", "lift")
    assert load("two-partial.zarr").outputs_ == ("lift",)


def test_workers_give_the_same_model(shell, lift_files, lift_table, cluster_executor):
    lift_table.assign(drag=np.cos(lift_table.angle)).to_csv("runs.csv", index=False)
    line = f"--outputs lift,drag {QUICK}"
    shell(f"fit runs.csv here.zarr {line} --n-jobs 1")
    shell(f"fit runs.csv there.zarr {line} --cluster {cluster_executor.client.scheduler.address}")
    assert_same("there.zarr", load("here.zarr"))


@pytest.mark.parametrize("refit", [False, True])
def test_update_finds_its_columns_by_name(shell, lift_files, lift_table, refit):
    new = pd.DataFrame({"lift": [1.1, 0.9], "other": 3.0, "angle": [0.3, 0.5], "speed": [0.5, 0.2]})
    new.to_csv("new.csv", index=False)
    expected = load("model.zarr").update(new[["speed", "angle"]], new["lift"], refit=refit)
    shell(f"update model.zarr new.csv --out next.zarr {'--refit' * refit}")
    assert_same("next.zarr", expected)
    assert_same("model.zarr", lift_files)
    facts = json.loads(shell(f"update model.zarr new.csv --json {'--refit' * refit}").stdout)
    assert (facts["added"], facts["outputs"]["lift"]["runs"]) == (2, len(lift_table) + 2)
    assert_same("model.zarr", expected)


@pytest.mark.parametrize(
    ("order", "flags"), [("speed angle lift", ""), ("lift speed angle", "--outputs x0")]
)
def test_update_reads_a_file_without_names_as_the_first_was(shell, lift_table, order, flags):
    x, y = lift_table[["speed", "angle"]].to_numpy(), lift_table["lift"].to_numpy()
    np.savetxt("first.dat", lift_table[order.split()][:100])
    np.savetxt("second.dat", lift_table[order.split()][100:])
    shell(f"fit first.dat m.zarr {QUICK} {flags}")
    shell("update m.zarr second.dat")
    expected = ScaledVecchia(nu=2.5, warping=None, m_fit=10, m_predict=30).fit(x[:100], y[:100])
    assert_same("m.zarr", expected.update(x[100:], y[100:]))


def test_a_shared_id_is_a_lasting_warning_until_it_is_the_group(shell, lift_table):
    table = lift_table.assign(run=np.arange(150) // 5)[["run", *lift_table]]
    table.to_csv("runs.csv", index=False)
    shell("ingest runs.csv runs.zarr")
    shell(f"fit runs.zarr blind.zarr {QUICK}")
    lift_table[:3].to_csv("more.csv", index=False)
    shell("update blind.zarr more.csv")
    assert "share one 'run'" in shell("report blind.zarr report.html").stderr
    assert "Several rows share one" in Path("report.html").read_text()
    assert "Warning" not in shell(f"fit runs.csv told.zarr {QUICK} --group run").stderr
    model = ScaledVecchia(nu=2.5, warping=None, m_fit=10, m_predict=30)
    assert_same("told.zarr", model.fit(table[["speed", "angle"]], table.lift, groups=table.run))


def test_adding_the_same_runs_again_is_pointed_out(shell, lift_files):
    result = shell("update model.zarr runs.csv")
    assert "All 150 new runs are at inputs that the model already had" in result.stderr
    assert "steps on 150 runs" in load("model.zarr").summary().details()
