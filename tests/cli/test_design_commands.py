"""`svecchia design`, `suggest` and `sensitivity` give what their functions do."""

import json

import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv


def holds(path, expected):
    pd.testing.assert_frame_equal(pd.read_csv(path), expected, check_dtype=False)


def test_design(shell, lift_files):
    result = shell("design model.zarr n.csv --runs 6 --bounds speed=-2:0,angle=0.5 --seed 3")
    assert "Wrote 6 runs" in result.stdout
    bounds = {"speed": (-2, 0), "angle": 0.5}
    holds("n.csv", sv.next_runs(lift_files, 6, bounds=bounds, random_state=3))


def test_suggest(shell, lift_files):
    shell("suggest model.zarr p.csv --maximize")
    shell("suggest model.zarr n.csv --runs 2 --maximize --pending p.csv")
    pending = sv.suggest_runs(lift_files, maximize=True)
    holds("n.csv", sv.suggest_runs(lift_files, 2, maximize=True, pending=pending))


def test_sensitivity(shell, lift_files):
    line = "sensitivity model.zarr s.csv --samples 512 --distribution angle=norm:0.5:0.1"
    facts = json.loads(shell(f"{line} --main-effects e.csv --json").stdout)
    normal = {"angle": stats.norm(0.5, 0.1)}
    expected = sv.sobol_indices(lift_files, samples=512, distributions=normal)
    holds("s.csv", expected)
    holds("e.csv", sv.main_effects(lift_files, distributions=normal))
    assert facts["indices"] == expected.to_dict("records")


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("design model.zarr o.csv --runs 0", 1, "runs is 0"),
        ("design model.zarr o.csv --runs 5 --bounds speed=1:1", 1, "are empty"),
        ("design model.zarr o.csv --runs 5 --bounds z=0:1", 1, "no input 'z'"),
        ("design model.zarr o.csv --runs 5 --bounds speed=", 2, "not a number"),
        ("design model.zarr o.csv --runs 5 --bounds 0:1", 2, "name of an input"),
        ("design model.zarr o.csv --runs 5 --bounds speed=0:1 --bounds speed=0:2", 2, "only once"),
        ("design model.zarr model.zarr/o.csv --runs 5", 1, "is an input"),
        ("design model.zarr runs.csv --runs 5", 1, "already holds"),
        ("suggest model.zarr o.csv --output drag", 1, "no output 'drag'"),
        ("sensitivity model.zarr o.csv --distribution speed=bell:0:1", 2, "no distribution 'bell'"),
        ("sensitivity model.zarr o.csv --distribution speed=beta:2", 2, "beta takes a, b"),
        ("sensitivity model.zarr o.csv --main-effects o.csv", 1, "choose another path"),
        ("sensitivity none.zarr o.csv", 1, "no model store"),
    ],
)
def test_a_senseless_request_writes_nothing(shell, lift_files, tmp_path, line, status, words):
    before = set(tmp_path.rglob("*"))
    assert words in shell.error(line, status)
    assert set(tmp_path.rglob("*")) == before
