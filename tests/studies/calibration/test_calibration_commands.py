"""`svecchia calibrate` and `svecchia match`, and their reports."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from dask_svecchia.studies.calibration.identifiability import identifiability
from tests.cli.conftest import shell  # noqa: F401
from tests.fits import plain

QUICK = "--particles 200 --n-jobs 1"


@pytest.fixture
def run(shell, line, seen):  # noqa: F811
    line.save("line.zarr")
    seen.to_csv("seen.csv", index=False)
    return shell


def test_calibrate_writes_what_python_gives(run, line, seen):
    facts = json.loads(
        run(f"calibrate line.zarr seen.csv --out c --draws 200 --json {QUICK}").stdout
    )
    draws = pd.read_csv("c/draws.csv")
    pd.testing.assert_frame_equal(draws, sv.calibrate(line, seen, particles=200, draws=200).draws)
    assert facts["converged"] and [row["parameter"] for row in facts["summary"]] == ["a", "b"]
    page = Path("c/report.html").read_text(encoding="utf-8")
    assert "Well constrained: a, b" in page and not re.search(r"(src|href)=\"(?!data:)", page)
    assert "--overwrite" in run.error(f"calibrate line.zarr seen.csv --out c --seed 1 {QUICK}")
    shutil.copy("seen.csv", "c/summary.csv")
    assert "an input" in run.error("calibrate line.zarr c/summary.csv --out c --overwrite")


@pytest.mark.slow
def test_waves_chain_through_folders_that_can_be_moved(run, line, seen, rough):
    seen[:1].to_csv("first.csv", index=False)
    seen[3:].to_csv("second.csv", index=False)
    run(f"match line.zarr first.csv --out w1 --distribution b=uniform:0.5:0.5 {QUICK}")
    Path("study").mkdir()
    for name in ("w1", "line.zarr"):
        shutil.move(name, "study")
    second = f"match study/line.zarr second.csv --after study/w1 --runs 7 {QUICK} --out"
    assert "an earlier wave ruled it out" in run(f"{second} w2").stdout
    runs = pd.read_csv("w2/next.csv")
    assert len(runs) == 7 and runs.b.min() >= 0.5
    for _, row in seen.iloc[[0, 3]].iterrows():
        assert abs(runs.a + runs.b * row.t - row.value).max() < 0.061
    assert "a folder of its own" in run.error(f"{second} study/w1")
    rough.save("study/line.zarr")
    assert "has changed since" in run.error(f"{second} w3")


def test_an_empty_match_of_a_field_gets_a_report_and_no_runs(run, curves):
    curves.save("curves.zarr")
    Path("far.csv").write_text("x,value,std\n0.5,9,0.1\n0.6,,\n")
    result = run(f"match curves.zarr far.csv --out m {QUICK}")
    assert "row 0 (height at x=0.5)" in result.stderr and "Nothing remains" in result.stdout
    assert "Nothing remains" in Path("m/report.html").read_text(encoding="utf-8")
    assert not Path("m/next.csv").exists()


@pytest.mark.slow
def test_names_stay_text(tmp_path):
    names = ["<script>a", "=$b_{"]
    X = sv.latin_hypercube(dict.fromkeys(names, (0, 1)), 20)
    model = plain().fit(X, X.sum(axis=1).rename("@<i>y"))
    found = sv.calibrate(model, {"value": [1.0], "std": 0.1}, particles=100, out=tmp_path)
    sv.write_calibration_report(found, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;a" in page and "<script" not in page and "<i>" not in page
    assert "'=$b_{" in (tmp_path / "summary.csv").read_text()
    assert "'@<i>y" in (tmp_path / "predictions.csv").read_text()


def test_the_words_tell_modes_and_ridges_from_ignorance(line, seen):
    prior = sv.history_match(line, seen, particles=100).prior
    u, noise = np.random.default_rng(0).random((2, 2000))
    split = identifiability(prior, np.c_[0.2 + 0.6 * (u < 0.5) + 0.02 * noise, noise[::-1]])
    assert split[:2] == ["Well constrained: a.", "Barely constrained: b."]
    assert len(split) == 3 and split[2].startswith("Separate ranges of a fit")
    ridge = identifiability(prior, np.c_[u, 1 - u + 0.01 * noise])
    assert len(ridge) == 2 and ridge[0].startswith("Barely") and "better known together" in ridge[1]
