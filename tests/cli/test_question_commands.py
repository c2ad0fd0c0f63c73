"""`svecchia propagate` and `optimize`, and the options for inputs that go together."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv

NORMALS = "--distribution a=norm:0:1 --distribution b=norm:0:1 --bounds metal=tin"
ODD = "<b>$far$"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    X = sv.latin_hypercube(dict.fromkeys("ab", (-5, 5)), 80, kinds={"metal": ["tin", "gold"]})
    Y = pd.DataFrame({"sum": X.a + X.b + (X.metal == "gold"), ODD: (X.a - 1) ** 2 + X.b**2})
    path = tmp_path_factory.mktemp("questions") / "m.zarr"
    settings = {"nu": 3.5, "warping": None, "m_fit": 15, "m_predict": 40, "effort": "quick"}
    sv.ScaledVecchia(**settings, n_jobs=1).fit(X, Y).save(path)
    return path


@pytest.fixture
def run(shell, saved):
    shutil.copytree(saved, "m.zarr")
    return shell


def page(path):
    text = Path(path).read_text(encoding="utf-8")
    assert (
        ODD not in text and "data:image/svg+xml" in text and "http" not in text.replace("http-", "")
    )
    return text


def test_propagate_writes_tables_and_a_page(run):
    line = f"propagate m.zarr --out u {NORMALS} --correlation a:b=0.5 --samples 2048"
    said = run(f"{line} --above sum=4 --below '{ODD}=0.5' --runs 2").stdout
    spread, chances = pd.read_csv("u/spread.csv"), pd.read_csv("u/exceedance.csv")
    std = (2 + 4 * np.sin(np.pi / 12)) ** 0.5
    assert spread["std"][0] == pytest.approx(std, rel=0.01)
    assert chances.probability[0] == pytest.approx(stats.norm.sf(4 / std), rel=0.06)
    assert f"The chance of sum above 4 is {chances.probability[0]:.3g}" in said
    assert pd.read_csv("u/next.csv").metal.tolist() == ["tin"] * 4
    assert "The chance of &lt;b&gt;$far$ below 0.5" in page("u/report.html")

    facts = json.loads(run(f"{line} --outputs sum --quantiles 0.99 --json").stdout)
    assert facts["spread"][0]["q99"] == pytest.approx(2.326 * std, rel=0.03)
    assert sorted(path.name for path in Path("u").iterdir()) == sorted(facts["files"])


def test_propagate_keeps_other_files_and_names_mistakes(run):
    Path("mine").mkdir()
    Path("mine/next.csv").write_text("a\n1\n")
    assert "not from 'svecchia propagate'" in run.error("propagate m.zarr --out mine")
    assert Path("mine/next.csv").read_text() == "a\n1\n"
    assert "no output 'stress'" in run.error("propagate m.zarr --out u --above stress=3")
    assert "NAME=VALUE" in run.error("propagate m.zarr --out u --above 3", 2)
    assert "as in a:b=0.5" in run.error("propagate m.zarr --out u --correlation a=0.5", 2)
    assert not Path("u").exists()


def test_optimize_and_suggest(run):
    said = run(
        f"optimize m.zarr best.csv --min '{ODD}' --constraint sum=:-1 --report b.html"
    ).stdout
    best = pd.read_csv("best.csv").iloc[0]
    assert best.metal == "tin" and (best.a, best.b) == pytest.approx((0, -1), abs=0.03)
    assert "The best point" in said and "with sum at most -1" in page("b.html")

    aims = f"--min '{ODD}' --max sum --constraint a-b=1"
    assert "A front of 5" in run(f"optimize m.zarr f.csv {aims} --points 5 --report f.html").stdout
    run(f"suggest m.zarr next.csv {aims} --runs 2")
    for table in map(pd.read_csv, ["f.csv", "next.csv"]):
        np.testing.assert_allclose(table.a - table.b, 1)
        assert (table.metal == "gold").all()
    assert "The trade-off" in page("f.html")
    assert "--min or --max" in run.error("optimize m.zarr x.csv", 2)
    assert "allow only" in run.error("optimize m.zarr x.csv --min sum --constraint a+b=20:")


def test_joint_draws_serve_sensitivity_and_the_waves_of_a_match(run):
    a = np.random.default_rng(0).normal(size=(2, 400))
    draws = pd.DataFrame({"a": a[0], "B": 0.2 * a[1] + a[0], "metal": "gold"})
    draws.to_csv("draws.csv", index=False)
    run("sensitivity m.zarr s.csv --shapley --joint-draws draws.csv --samples 1024 --report s.html")
    assert pd.read_csv("s.csv").effect[:3].tolist() == pytest.approx([0.5, 0.5, 0], abs=0.05)
    assert "Shapley effects" in page("s.html")

    Path("seen.csv").write_text("output,value,std\nsum,1,0.5\n")
    match = "match m.zarr seen.csv --particles 100"
    run(f"{match} --out one --joint-draws draws.csv --constraint a-b=0:")
    run(f"{match} --out two --after one")
    runs = pd.read_csv("two/next.csv")
    assert (runs.a - runs.b).between(0, 1).all() and (runs.metal == "gold").all()
