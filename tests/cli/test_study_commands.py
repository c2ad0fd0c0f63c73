"""`svecchia cv` and `svecchia batch`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import ScaledVecchia, open_sweep
from tests.cli.conftest import shell  # noqa: F401

QUICK = "--nu 2.5 --warping none --m-fit 8"


@pytest.fixture
def run(shell):  # noqa: F811
    """The command, beside O.csv, He.csv, a broken.csv and queries.csv."""
    for seed, name in enumerate(["O", "He", "broken"]):
        table = pd.DataFrame(np.random.default_rng(seed).random((60, 2)), columns=["a", "b"])
        table["site"] = np.repeat(["north", "south", "east"], [10, 20, 30])
        table["=Cd"] = 2 + np.sin((5 + seed) * table["a"]) * table["b"]
        if name == "broken":
            table.loc[4, "=Cd"] = np.nan
        table.to_csv(f"{name}.csv", index=False)
    Path("queries.csv").write_text("b,a,O,helium\n0.5,0.4,1,0\n0.3,0.6,1,3\n")
    return shell


def test_cv_writes_a_row_for_each_unit_and_a_report(run):
    line = f"cv O.csv helium=He.csv --out cv --folds 3 --group site {QUICK} --grid m-predict=5,20"
    facts = json.loads(run(f"{line} --json").stdout)
    scores = pd.read_csv("cv/scores.csv")
    assert {"rmse", "rmspe", "coverage", "log_score", "crps"} < set(scores)
    assert len(scores) == facts["units"] == 12 and not scores["output"][0].startswith("=")
    sizes = scores.groupby(["dataset", "m_predict"])["n_test"].agg(sorted).to_dict()
    assert sizes == {(name, m): [10, 20, 30] for name in ("O", "helium") for m in (5, 20)}
    assert "helium" in Path("cv/report.html").read_text(encoding="utf-8")
    assert "a change in nugget" in run.error(f"{line} --nugget 0.1")


def test_cv_saves_the_rest_when_a_data_set_fails(run):
    result = run(f"cv broken.csv O.csv --out cv --folds 2 {QUICK}", status=1)
    assert "Failed: broken, output =Cd, default, fold 0, 1: Row 4" in result.stdout
    assert result.stderr.splitlines()[-1].startswith("Error: 2 of 4 units failed")
    assert pd.read_csv("cv/scores.csv")["dataset"].tolist() == ["O", "O"]


def test_cv_ends_in_one_line_when_every_unit_fails(run):
    result = run(f"cv broken.csv --out cv --folds 2 {QUICK}", status=1)
    assert "Row 4" in result.stderr.splitlines()[-1]
    sweep = open_sweep("cv")
    assert len(sweep.failures) == 2 and sweep.worst().empty and sweep.summary().empty


def test_batch_mixes_named_species(run):
    line = f"batch O.csv helium=He.csv --queries queries.csv --out b {QUICK}"
    run(f"{line} --csv --masses O=6,helium=2")
    queries, means = pd.read_csv("queries.csv"), []
    for table in map(pd.read_csv, ["O.csv", "He.csv"]):
        model = ScaledVecchia(nu=2.5, warping=None, m_fit=8).fit(table[["a", "b"]], table["=Cd"])
        means.append(model.predict(queries))
    expected = [means[0][0], (means[0][1] + means[1][1]) / 2]
    np.testing.assert_allclose(pd.read_csv("b/mixture.csv").iloc[:, 0], expected, rtol=1e-5)


def test_batch_saves_the_rest_when_a_species_fails(run):
    result = run(f"batch O.csv helium=broken.csv --queries queries.csv --out b {QUICK}", status=1)
    assert "Failed: helium: Row 4" in result.stdout
    assert [path.as_posix() for path in sorted(Path("b").rglob("*.zarr"))] == [
        "b/models/O.zarr",
        "b/predictions/O.zarr",
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("cv O.csv --out out --grid m_fit", "give a setting and values"),
        ("cv O.csv --out out --grid speed=1,2", "no setting 'speed'"),
        ("cv O.csv --out out --grid m_fit=a", "not a whole number"),
        ("cv O.csv --out out --grid m_fit=5,6 --m-fit 7", "given twice"),
        ("cv O.csv --out out --group colour", "colour"),
        ("cv O.csv O.csv --out out", "NAME=FILE"),
        ("cv absent.csv --out out", "absent.csv"),
        ("cv O.csv --out He.csv", "He.csv"),
        ("cv O.csv --out .", "no sweep"),
        ("batch O.csv He.csv --queries queries.csv --out out", "'He'"),
    ],
)
def test_a_senseless_command_writes_nothing(run, line, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert words in run.error(line)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
