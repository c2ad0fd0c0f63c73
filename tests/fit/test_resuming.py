"""A fit that is stopped goes on from its last finished stage, to the same model."""

import gc
import os
import shlex
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from dask_svecchia.errors import InputError, StoreError, silenced
from dask_svecchia.estimators import emulator
from dask_svecchia.fit import driver
from dask_svecchia.fit.checkpoint import KeptStage
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.resumable import claimed
from tests.cli.conftest import shell  # noqa: F401
from tests.fits import plain
from tests.slurm_support import until

CELLS = "--cell-size 100 --nu 2.5 --warping none --m-fit 10 --m-predict 20 --n-jobs 1"


def runs(n, d=2):
    X = pd.DataFrame(np.random.default_rng(0).random((n, d)), columns=[*"abcdef"[:d]])
    return X, (np.sin(5 * X.a) + X.b**2).rename("y")


def stepped():
    X, y = runs(200, 3)
    return X, y + (X.c > 0.5), {}


def fidelities():
    X, y = runs(90)
    X["mesh"] = np.where(X.index < 65, 1, 2)
    return X, y * X.mesh + X.a * X.mesh**2, {"fidelity": "mesh", "effort": "quick"}


def bounded_and_wild():
    X, y = runs(120)
    y = np.maximum(y, 0).mask(X.index == 7, 30)
    return X, y, {"output_bounds": (0, None), "outliers": "drop", "effort": "quick"}


def noisy_levels():
    X, y = runs(150)
    X["metal"] = np.resize(["tin", "gold", "zinc"], 150)
    noise = np.random.default_rng(1).normal(0, 0.3 * X.a)
    both = pd.DataFrame({"kind": y + noise + (X.metal == "tin"), "z": np.exp(3 * y)})
    return X, both, {"effort": "quick", "trend": lambda x: np.c_[np.ones(len(x)), x[:, 1]]}


def family():
    X, y = runs(40)
    return X, pd.DataFrame({f"y{k}": y + k * X.a * X.b for k in range(8)}), {}


def stored(path):
    return {str(f.relative_to(path)): f.read_bytes() for f in Path(path).rglob("*") if f.is_file()}


@pytest.fixture
def stopping(monkeypatch):
    """Interrupts a fit after each stage that it keeps, and counts those."""
    written, write = Counter(), KeptStage.write

    def interrupted(stage, entries):
        write(stage, entries)
        if stage.path and stage.path.stem != "folders":
            written[stage.path.stem] += 1
            raise KeyboardInterrupt

    monkeypatch.setattr(KeptStage, "write", interrupted)
    return written


@pytest.mark.parametrize("case", [stepped, fidelities, bounded_and_wild, noisy_levels, family])
def test_a_fit_stopped_after_every_stage_ends_at_the_same_model(
    case, tmp_path, stopping, monkeypatch
):
    (X, y, settings), work, model = case(), tmp_path / "work", None
    with silenced():
        sv.ScaledVecchia(n_jobs=1, **settings).fit(X, y).save(tmp_path / "whole")
        while model is None:
            try:
                model = sv.ScaledVecchia(n_jobs=1, work_dir=work, **settings).fit(X, y)
            except KeyboardInterrupt:
                assert set(stopping.values()) == {1}, "a stage was done twice"
    kinds = {name.rpartition("-")[2] for name in stopping}
    assert kinds >= {"estimate", "bars", "finished", *["member"] * (case is stepped)}
    assert ("settled" in kinds) == (case is family)
    assert not [*work.iterdir()]
    monkeypatch.undo()
    model.save(tmp_path / "resumed")
    assert stored(tmp_path / "resumed") == stored(tmp_path / "whole")


def test_stages_serve_only_the_same_runs_and_settings(tmp_path, stopping):
    X, y = runs(40)
    changes = [{}, {"m_fit": 5}, {"random_state": 1}, {"trend": np.sin}, {"trend": np.cos}]
    tries = [(X, y, each) for each in changes]
    tries += [(X, y.mask(X.index == 3, 0.5), {}), (X.rename(columns={"a": "A"}), y, {})]
    for X, y, settings in tries:
        with pytest.raises(KeyboardInterrupt):
            plain(work_dir=tmp_path, **settings).fit(X, y)
    assert [*stopping.values()] == [len(tries)]


@pytest.mark.parametrize("damage", [None, "cell", "stage"])
def test_cells_are_cut_once_unless_they_are_damaged(tmp_path, monkeypatch, damage):
    sv.write_runs(as_runs(*runs(400)), data := tmp_path / "runs.zarr")
    work, cuts, cut = tmp_path / "work", [], driver.make_cells
    model = plain(cell_size=100, work_dir=work)
    monkeypatch.setattr("dask_svecchia.placement.cell_rows", lambda _: 100)
    whole = model.fit(data).predict(runs(9)[0] / 2)
    model = plain(cell_size=100, work_dir=work)
    gc.collect()
    monkeypatch.setattr(driver, "make_cells", lambda *given: cuts.append(1) or cut(*given))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(driver, "record", lambda *_: 1 / 0)
        model.fit(data)
    gc.collect()
    if damage:
        next(work.glob("*work*/*" if damage == "cell" else "*/*estimate.json")).write_text("{")
    assert np.array_equal(model.fit(data).predict(runs(9)[0] / 2), whole)
    assert len(cuts) == 1 + (damage == "cell")
    del model
    gc.collect()
    assert not [*work.iterdir()]


def test_a_failed_save_in_python_loses_nothing(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    first = plain(work_dir=(work := tmp_path / "work")).fit(*runs(40))
    with pytest.raises(StoreError):
        first.save(tmp_path / "file/m.zarr")
    monkeypatch.delattr(driver, "_fit_level")
    plain(work_dir=work).fit(*runs(40)).save(tmp_path / "again")
    first.save(tmp_path / "first")
    assert stored(tmp_path / "again") == stored(tmp_path / "first") and not [*work.iterdir()]


def test_a_refused_fit_leaves_nothing(tmp_path):
    X, y = runs(40)
    with pytest.raises(InputError):
        plain(work_dir=tmp_path).fit(X, pd.DataFrame({"y": y, "z": y.mask(X.index == 3)}))
    assert not [*tmp_path.iterdir()]


def test_a_folder_in_use_or_not_one_s_own_is_left_alone(tmp_path):
    with claimed(tmp_path / "a") as first:
        (first / "stage").touch()
        (tmp_path / "b").symlink_to(first)
        for name in "ab":
            with claimed(tmp_path / name) as second:
                assert second is None
        assert (first / "stage").exists()
    assert not first.exists()


def test_the_command_only_saves_after_a_failed_save(shell, monkeypatch):  # noqa: F811
    pd.concat(runs(400), axis=1).to_csv("runs.csv", index=False)
    shell(f"fit runs.csv whole {CELLS}")

    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(emulator, "write_model", full)
        assert "No space" in shell.error(f"fit runs.csv model {CELLS}")
    monkeypatch.delattr(driver, "_fit_level")
    assert "Going on" in shell(f"fit runs.csv model {CELLS}").stderr
    assert stored("model") == stored("whole")


@pytest.mark.slow
@pytest.mark.parametrize("where", ["", "--workers 2"])
def test_a_command_that_is_killed_outright_goes_on(shell, where):  # noqa: F811
    X, y, _ = stepped()
    X.assign(y=y).to_csv("runs.csv", index=False)
    line = f"fit runs.csv model --cell-size 64 --n-jobs 1 {where}"
    command = [sys.executable, "-m", "dask_svecchia", *shlex.split(line)]
    with subprocess.Popen(command, start_new_session=True) as process:
        until(lambda: [*Path().glob(".svecchia-fit-*/*/*bars.json")])
        os.killpg(process.pid, signal.SIGKILL)
    assert not Path("model").exists()
    said = shell(line).stderr
    assert "Going on" in said and "Trying warps" not in said and "Searching" not in said
    assert ("Writing cells" in said) == (not where)  # so few runs go to disk only for workers
    shell("fit runs.csv whole --cell-size 64 --n-jobs 1")
    assert stored("model") == stored("whole")
