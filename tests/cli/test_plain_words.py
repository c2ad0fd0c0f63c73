"""What a newcomer reads, and the options that save them a script."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

import dask_svecchia as sv
from dask_svecchia.studies.report.weakness import weakest
from dask_svecchia.summary.verdict import at_every_level, overall, percent, verdict_on

QUICK = "--nu 2.5 --warping none --m-fit 10"
ROOT = Path(__file__).parents[2]


@pytest.fixture
def wide(shell):
    """runs.csv, with three inputs, five outputs and an id that is text."""
    table = pd.DataFrame(np.random.default_rng(0).random((80, 3)), columns=["a", "b", "c (m)"])
    table = table.assign(**{f"out_{k}": np.sin((k + 1) * table.a) + table.b for k in range(5)})
    table.insert(0, "name", [f"=run {k:03}" for k in table.index])
    table.insert(0, "id", [f"{k:03}" for k in table.index])
    table.to_csv("runs.csv", index=False)
    return table


def test_fit_opens_with_the_verdict_and_keeps_estimation_for_verbose(shell, lift_files, lift_table):
    plain = shell("fit runs.csv m.zarr --effort quick").stdout
    assert plain.startswith("lift: Accurate. Intervals hold.") and "Next" in plain
    assert not re.search("nats|nugget|jitter|blocks|steps|Matérn", plain)
    detailed = shell("fit runs.csv m.zarr --effort quick --verbose").stdout
    assert "steps on" in detailed and len(re.findall("Chosen +(smooth|the squared)", detailed)) <= 1
    X, y = lift_table[["speed", "angle"]], lift_table.lift
    line = np.sqrt(
        np.mean((cross_val_predict(LinearRegression(), X, y, cv=LeaveOneOut()) - y) ** 2)
    )
    assert f"fit has {line:.3g}" in " ".join(plain.split())


def test_many_outputs_are_a_table_with_the_worst_first(shell, wide):
    lines = shell(f"fit runs.csv m.zarr --outputs 'out_*' {QUICK}").stdout.splitlines()
    assert "5 outputs" in lines[0] and lines[4].split()[0] == "out_4" and len(lines) < 25


@pytest.mark.parametrize(
    ("options", "inputs", "outputs"),
    [
        ("--outputs out_1:out_2 --inputs a:c", ["a", "b", "c (m)"], ["out_1", "out_2"]),
        ("--exclude 'OUT_?'", ["a", "b"], ["c (m)"]),
        ("--inputs 'b:c (m)' --outputs '*_0'", ["b", "c (m)"], ["out_0"]),
    ],
)
def test_ranges_and_patterns(shell, wide, options, inputs, outputs):
    facts = json.loads(shell(f"ingest runs.csv r.zarr {options} --json").stdout)
    assert (facts["inputs"], facts["outputs"]) == (inputs, outputs)


def test_ranges_and_patterns_that_name_nothing(shell, wide):
    assert "backwards" in shell.error("ingest runs.csv r.zarr --outputs out_2:out_0")
    assert "no column 'out_9'" in shell.error("ingest runs.csv r.zarr --outputs out_2:out_9")
    assert "no column 'z*'" in shell.error("ingest runs.csv r.zarr --outputs 'z*'")


def test_a_column_s_very_name_is_no_range(tmp_path):
    pd.DataFrame(np.eye(4), columns=["a", "b", "a:b", "y"]).to_csv(tmp_path / "r.csv", index=False)
    assert sv.open_runs(tmp_path / "r.csv", inputs="a:b").inputs == ("a:b",)


@pytest.mark.parametrize("joint", ["", "--joint"])
def test_predictions_with_kept_columns_intervals_and_flags(shell, wide, joint):
    shell(f"fit runs.csv m.zarr --inputs a:b --outputs out_0 {QUICK} --warping output")
    wide.assign(a=np.r_[3.0, wide.a[1:] * 0.99 + 0.005]).to_csv("new.csv", index=False)
    line = f"--keep id,name,b --interval 0.9 --extrapolated {joint}"
    for out in ("p.csv", "p.csv", "p.parquet", "p.zarr"):
        shell(f"predict m.zarr new.csv {out} {line}")
    table, store = pd.read_parquet("p.parquet"), xr.open_zarr("p.zarr")
    ends = [f"out_0_{end}" for end in ("mean", "std", "low", "high")]
    assert list(table) == ["id", "name", "b", *ends, "extrapolated"]
    assert table.id.tolist() == store.id.values.tolist() == wide.id.tolist()
    assert "'=run 000" in Path("p.csv").read_text() and table.name[0] == "=run 000"
    assert table.extrapolated.tolist() == [True] + [False] * 79
    with pytest.warns(sv.EmulatorWarning):
        low, high = sv.load("m.zarr").predict_interval("new.csv", 0.9)
    np.testing.assert_allclose(table[ends[2:]][1:].T, [low[1:], high[1:]], atol=1e-4)
    np.testing.assert_array_equal(store.y_low[:, 0], table.out_0_low)
    assert "between 0 and 1" in shell.error("predict m.zarr new.csv q.csv --interval 90")
    assert "no column 'nome'" in shell.error("predict m.zarr new.csv q.csv --keep nome")


def test_a_batch_gives_one_table_each_species_accuracy_and_a_report(shell, wide):
    shutil.copy("runs.csv", "more.csv")
    columns = "--inputs a:b --outputs out_1"
    said = shell(
        f"batch runs.csv more.csv --queries runs.csv --out b --no-mix --csv {columns} {QUICK}"
    )
    assert re.search(r"more +out_1 +Very accurate", said.stdout)
    table = pd.read_csv("b/all-species.csv")
    np.testing.assert_allclose(
        table[["runs_out_1_mean", "more_out_1_mean"]].T, [wide.out_1] * 2, atol=1e-3
    )
    assert pd.read_csv("b/species-accuracy.csv").species.tolist() == ["runs", "more"]
    assert "both outputs" in shell("report b r.html").stdout
    assert "more: out_1" in Path("r.html").read_text()


def test_cluster_files_are_printed(shell):
    for file in (ROOT / "cluster_configs").iterdir():
        assert shell(f"cluster {file.stem}").stdout == file.read_text()
        assert file.stem in shell("cluster").stdout
    assert "choose from" in shell.error("cluster torque", 2)


def test_small_words():
    assert [percent(x) for x in (1.0, 0.0999, 1.6e-4, 1e-9)] == [
        "100%",
        "10%",
        "0.016%",
        "under 0.0001%",
    ]
    good = verdict_on(0.05, 1.0, 0.95, 2000)
    assert overall([good, good], "outputs").accuracy.headline == "Accurate: both outputs"
    normal = np.random.default_rng(0).standard_normal(2000)
    assert at_every_level(good, normal, 2000) == good
    assert at_every_level(good, normal**3 / 4, 2000).calibration.grade == "fair"


def test_the_weakest_stretch_is_named_only_if_there_is_one():
    generator = np.random.default_rng(0)
    (a, b), errors = generator.random((2, 500)), generator.standard_normal(500)
    assert weakest(["a", "b"], [a, b], errors).startswith("No stretch")
    assert re.search(
        r"where b is from 0\.[78]", weakest(["a", "b"], [a, b], errors * (1 + 4 * (b > 0.8)))
    )


def test_notebooks_get_tables_in_which_text_stays_text(lift_table, tmp_path):
    X, y = lift_table[["speed", "angle"]], lift_table.lift.rename("<b>")
    model = sv.ScaledVecchia(nu=2.5, warping=None)
    assert "ScaledVecchia" in model._repr_html_()
    sweep = sv.cross_validate((X, y), tmp_path, estimator=model, folds=2)
    posterior = sv.calibrate(
        model.fit(X, y), {"value": [1.0], "std": [0.1]}, particles=100, draws=100
    )
    assert "<td" in posterior._repr_html_() and "speed" in posterior._repr_html_()
    for page in (model._repr_mimebundle_()["text/html"], sweep._repr_html_()):
        assert "<table>" in page and "&lt;b&gt;" in page


@pytest.mark.slow
def test_a_notebook_shows_progress_and_then_clears_it():
    from jupyter_client.manager import run_kernel

    code = "import time\nfrom dask_svecchia.progress import stage\n"
    code += "with stage('Working', 3) as step:\n    for _ in range(3): time.sleep(0.6); step()"
    shown = []
    with run_kernel() as client:
        client.execute_interactive(code, output_hook=shown.append, timeout=60)
    texts = [each["content"]["data"]["text/plain"] for each in shown if "data" in each["content"]]
    assert "Working: 3 of 3 …" in texts and texts[-1] == ""


_MEASURE = """<script>onload = () => {
const wide = [...document.querySelectorAll("body > *, details > *, img")]
  .filter(each => each.getBoundingClientRect().right > innerWidth + 1).length;
const broken = [...document.images].filter(each => !each.naturalWidth).length;
const clipped = [...document.querySelectorAll(".whole")]
  .filter(each => each.scrollHeight > each.clientHeight + 1).length;
parent.document.title = `wide ${wide} broken ${broken} clipped ${clipped}`;
}</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [1280, 390])
def test_the_report_fits_its_window(shell, wide, width):
    shell(f"fit runs.csv m.zarr --outputs out_0:out_1 --inputs a:c {QUICK}")
    shell("report m.zarr r.html")
    page = re.sub("<meta http-equiv.*", "", Path("r.html").read_text())  # it forbids scripts
    framed = html.escape(page + _MEASURE)
    Path("t.html").write_text(f'<title></title><iframe width="{width}" srcdoc="{framed}"></iframe>')
    flags = "--headless --disable-gpu --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={Path('profile').absolute()}"]
    found = subprocess.run(
        [*command, "--dump-dom", Path("t.html").absolute().as_uri()], capture_output=True, text=True
    )
    assert "<title>wide 0 broken 0 clipped 0</title>" in found.stdout
