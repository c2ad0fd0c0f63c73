import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PLAN = """inputs:
  mass: [1, 5]
  metal: {values: [tin, "<i>gold"]}
simulator:
  command: [sh, solve.sh]
  templates: [deck.in]
  results: out.txt
model: {effort: quick}
runs: 12
"""


@pytest.fixture
def files(shell):
    Path("plan.yaml").write_text(PLAN)
    Path("deck.in").write_text("weight = {{ mass }}\n! of {{ metal }}\n")
    Path("solve.sh").write_text(
        "echo solving; [ $SVECCHIA_RUN = 3 ] && exit 2; head -1 deck.in > out.txt"
    )


def test_a_check_and_then_the_campaign(shell, files):
    shown = shell("campaign plan.yaml --out out --check").stdout
    mass = json.loads(Path("out/check/000000/inputs.json").read_text())["mass"]
    assert shown.count(f"weight = {mass}") == 2 and "solving" in shown
    assert not Path("out/runs.csv").exists()
    facts = json.loads(shell("campaign plan.yaml --out out --json").stdout)
    assert (facts["done"], facts["causes"], facts["stopped"]) == (11, {"exit code 2": 1}, "budget")
    assert list(pd.read_csv("out/runs.csv")) == ["mass", "metal", "weight", "status"]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "exit code 2" in page and "<i>" not in page
    shell("predict out/model.zarr out/runs.csv predicted.csv")
    found, runs = pd.read_csv("predicted.csv"), pd.read_csv("out/runs.csv")
    np.testing.assert_allclose(found.weight_mean, runs.mass, atol=0.01)


def test_a_simulator_that_fails_shows_its_log(shell, files):
    Path("solve.sh").write_text("echo no licence; exit 1")
    result = shell("campaign plan.yaml --out out", 1)
    assert "no licence" in result.stderr and "first 10 runs all failed" in result.stderr
    assert "no licence" in shell("campaign plan.yaml --out out --check", 1).stdout


def test_a_bad_plan_is_one_line(shell, files):
    Path("plan.yaml").write_text(PLAN.replace("results", "result"))
    assert "simulator.result; use results" in shell.error("campaign plan.yaml --out out")


def test_a_hypercube(shell):
    shell("hypercube d.csv --runs 20 --bounds a=0:1 --bounds b=1e-4:1 --kind metal=tin:gold")
    runs = pd.read_csv("d.csv")
    assert sorted((20 * runs.a).astype(int)) == sorted((-5 * np.log10(runs.b)).astype(int))
    assert sorted((20 * runs.a).astype(int)) == [*range(20)]
    assert runs.metal.value_counts().to_dict() == {"tin": 10, "gold": 10}
    assert "--overwrite" in shell.error("hypercube d.csv --runs 5 --bounds a=0:1")
    assert "--bounds" in shell.error("hypercube e.csv --runs 5", 2)
