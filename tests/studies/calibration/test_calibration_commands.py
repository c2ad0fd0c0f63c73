"""`svecchia calibrate` and `svecchia match`, and their reports."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.studies.calibration.beliefs import as_json, from_json
from dask_svecchia.studies.calibration.identifiability import identifiability
from dask_svecchia.studies.calibration.prior import Beliefs
from dask_svecchia.studies.domain.quantiles import with_ppf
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


def test_python_and_the_shell_go_on_from_each_other_s_waves(run, line, seen):
    prior = {
        "bounds": {"a": np.array([0, 1])},
        "distributions": {"b": stats.Normal(mu=0.6, sigma=0.1)},
    }
    first = sv.history_match(line, seen[:1], particles=200, out="w1", **prior)
    assert len(pd.read_csv("w1/next.csv")) == 20
    seen[3:].to_csv("last.csv", index=False)
    second = sv.history_match(line, seen[3:], previous=first, particles=200)
    facts = json.loads(run(f"match line.zarr last.csv --after w1 --out w2 --json {QUICK}").stdout)
    assert facts["waves"] == 2 and facts["fraction"] == pytest.approx(second.fraction, rel=1e-3)
    third = sv.history_match(line, seen[1:2], previous="w2", particles=100, out="w3")
    assert len(third.waves) == 3 and [p.name for p in Path("w3").glob("*.zarr")] == [
        "wave3-model1.zarr"
    ]


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(loc=2, scale=np.float32(3)),
        stats.poisson(4),
        stats.rv_discrete(values=([1, 2, 5], [0.2, 0.3, 0.5])),
        stats.rv_histogram(([1, 3], [0, 1, 2.0]))(),
        stats.exp(stats.Normal()),
    ],
)
def test_any_distribution_is_kept_with_its_wave(law):
    beliefs = Beliefs([(0, 1)], {"a": law, "b": "runs"}, {("a", "b"): np.arange(2)})
    bounds, laws, kinds, *_ = from_json(json.loads(json.dumps(as_json(beliefs))))
    assert (bounds, laws["b"], kinds) == ([[0, 1]], "runs", {("a", "b"): [0, 1]})
    shares = [1e-6, 0.1, 0.4, 0.7, 0.999, 1]
    assert laws["a"].ppf(shares) == pytest.approx(with_ppf(law).ppf(shares), rel=1e-4)


def test_observations_and_their_covariance_take_the_reader_s_options(run, seen):
    with pd.ExcelWriter("seen.xlsx") as book:
        seen.assign(value=0.0).to_excel(book, sheet_name="old", index=False)
        typed = seen.assign(value=[f"{v:.3f}".replace(".", ",") for v in seen.value])
        typed.to_excel(book, sheet_name="new", index=False)
        pd.DataFrame(np.eye(4) * 0.02**2).to_excel(
            book, sheet_name="cov", index=False, header=False
        )
    line = f"calibrate line.zarr seen.xlsx --out c --draws 200 {QUICK}"
    assert "--sheet" in run.error(line)
    assert "--decimal" in run.error(f"{line} --sheet new")
    line += " --sheet new --decimal ,"
    assert "--covariance-sheet" in run.error(f"{line} --covariance seen.xlsx")
    run(f"{line} --covariance-sheet cov")
    assert pd.read_csv("c/predictions.csv").value.tolist() == pytest.approx([*seen.value], abs=1e-3)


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
