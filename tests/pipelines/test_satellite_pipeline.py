"""The satellite study and the example sweep, at a tiny size."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dask_svecchia.errors import SvecchiaError
from dask_svecchia.simulators import DRAG
from pipelines import sweep
from pipelines.satellite.__main__ import main
from pipelines.satellite.pseudo import chains
from pipelines.satellite.runs import INPUTS, real_runs
from pipelines.satellite.study import SIZES, Size

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _tiny(monkeypatch):
    tiny = Size(runs=100, folds=2, n_fit=30, stride=200, paths=2, length=5, samples=10)
    monkeypatch.setitem(SIZES, "quick", tiny)


def invoke(command, *arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def write_file(folder, names):
    x = DRAG["He"].design(250)
    table = pd.DataFrame(np.column_stack([x, DRAG["He"](x)]), columns=names)
    table.to_csv(folder / "hstHe.dat", sep=" ", index=False)
    return table


def test_every_result_of_the_stand_in_says_so(tmp_path):
    printed = invoke(main, "--out", tmp_path, "--species", "O", "--species", "He")
    assert printed.count("STAND-IN") == 5
    tables = {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    assert set(tables) == {"rmspe", "relevance", "days", "days-points", "pseudo"}
    assert all(table["source"][0].lower().startswith("stand-in") for table in tables.values())
    assert "STAND-IN" in (tmp_path / "cv-scaled/report.html").read_text(encoding="utf-8")
    assert {path.stem for path in tmp_path.glob("*.png")} == {"rmspe", "relevance", "days"}
    assert tables["rmspe"]["n_test"].tolist() == [100] * 4
    # Runs that were trained on would be interpolated, and a wrong mixture far off.
    assert tables["pseudo"]["rmspe"][:2].between(1, 30).all()
    assert tables["days"]["rmspe"].between(1, 30).all() and len(tables["days"]) == 4


def test_the_defaults_stand_beside_the_papers_settings(tmp_path):
    words = "--species O --species N --only cv --runs 400 --folds 2"
    flags = "--out", tmp_path, *words.split()
    invoke(main, *flags)
    invoke(main, *flags, "--settings", "defaults")
    errors = pd.read_csv(tmp_path / "rmspe.csv").groupby("method")["rmspe"].mean()
    assert errors["Defaults"] < errors["SVecchia"]


def test_real_files_give_no_error_on_a_day_whose_drag_is_unknown(tmp_path):
    write_file(tmp_path, [*INPUTS, "Cd"])
    flags = "--data", tmp_path, "--out", tmp_path / "out", "--species", "He", "--only", "days"
    printed = invoke(main, *flags)
    assert "hst*.dat (100 runs" in printed and "stand-in orbit" in printed
    assert "rmspe" not in printed


def test_real_columns_go_by_name_or_else_by_position(tmp_path):
    table = write_file(tmp_path, list("abcdefghy"))
    by_position = real_runs(tmp_path, "He", 100, tmp_path).load()
    table.assign(z=table["y"] + 1).to_csv(tmp_path / "hstHe.dat", sep=" ", index=False)
    with pytest.raises(SvecchiaError, match="has 10 columns"):
        real_runs(tmp_path, "He", 100, tmp_path)
    named = table.set_axis([*INPUTS, "Cd"], axis=1).iloc[:, ::-1].assign(extra=1.5)
    named.to_csv(tmp_path / "hstHe.dat", sep=" ", index=False)
    for runs in (by_position, real_runs(tmp_path, "He", 100, tmp_path).load()):
        np.testing.assert_array_equal(np.hstack([runs.x, runs.y]), table[:100])


def test_each_step_of_a_chain_is_to_the_nearest_unused_run():
    x = np.random.default_rng(0).random((300, 2)) * [1, 1000]
    unit, paths, used = x / np.ptp(x, axis=0), chains(x, 3, 40), []
    for path in paths:
        for row, following in zip(path, [*path[1:], None], strict=True):
            used.append(row)
            distances = np.linalg.norm(unit - unit[row], axis=1)
            distances[used] = np.inf
            assert following in (None, np.argmin(distances))
    assert len(set(used)) == 120


def test_the_example_sweep_runs(tmp_path):
    assert "16 of 16 units" in invoke(sweep.main, "--out", tmp_path, "--runs", 20, "--folds", 2)
