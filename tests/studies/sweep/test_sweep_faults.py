"""Sweeps in real processes, some of which are killed."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dask_svecchia import ScaledVecchia, cross_validate, open_executor, open_sweep
from tests.slurm_support import until

pytestmark = pytest.mark.slow
QUICK = {"nu": 2.5, "warping": None, "m_fit": 8, "m_predict": 20, "n_fit": 80, "cell_size": 100}
FOLDS = 8


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    x = np.random.default_rng(0).random((300, 2))
    path = tmp_path_factory.mktemp("faults") / "runs.csv"
    y = 2 + np.sin(9 * x[:, 0]) * abs(x[:, 1] - 0.4)
    pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y}).to_csv(path, index=False)
    return path


def finished(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("units/*.npz")}


def run(table, folder, midway=None, executor=None):
    """A sweep whose workers call `midway`, from inside its trend, once two units are saved."""
    driver = os.getpid()

    def trend(x):
        if os.getpid() != driver and len(list(folder.glob("units/*.npz"))) >= 2:
            midway()
        return np.ones((len(x), 1))

    estimator = ScaledVecchia(**QUICK, trend=trend)
    return cross_validate(table, folder, estimator=estimator, folds=FOLDS, executor=executor)


def assert_same(sweep, expected):
    assert len(sweep.scores) == FOLDS
    pd.testing.assert_frame_equal(sweep.scores, expected.scores, check_exact=True)
    xr.testing.assert_equal(*(s.predictions().load(scheduler="sync") for s in (sweep, expected)))
    assert not list(sweep.folder.rglob(".svecchia-*"))


@pytest.fixture(scope="module")
def undisturbed(table, tmp_path_factory):
    return run(table, tmp_path_factory.mktemp("undisturbed"))


def test_a_killed_worker_changes_nothing(table, undisturbed, tmp_path):
    def die_once():
        try:
            (tmp_path / "killed").mkdir()
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    with open_executor(workers=2) as executor:
        sweep = run(table, tmp_path / "out", die_once, executor)
    assert (tmp_path / "killed").exists()
    assert_same(sweep, undisturbed)


def test_the_command_resumes_after_its_driver_is_killed(table, tmp_path):
    estimator, out = ScaledVecchia(**QUICK), tmp_path / "out"
    expected = cross_validate(table, tmp_path / "whole", estimator=estimator, folds=FOLDS)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]
    program = [sys.executable, "-c", "from dask_svecchia.cli import main; main()"]
    command = [*program, "cv", table, f"--folds={FOLDS}", "--out", out, "--n-jobs=1", *flags]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as driver:
        try:
            until(lambda: finished(out) or driver.poll() is not None)
        finally:
            driver.kill()
    before = finished(out)
    assert 0 < len(before) < FOLDS and not (out / "scores.csv").exists()
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"Resumed, with {len(before)} unit" in done.stderr
    assert before.items() <= finished(out).items()
    assert_same(open_sweep(out), expected)


@pytest.mark.slurm
def test_a_sweep_through_slurm_survives_a_cancelled_job(slurm, table, undisturbed, tmp_path):
    def wait():
        (tmp_path / f"waiting-{os.getpid()}").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.02)

    with (
        ThreadPoolExecutor(1) as driver,
        open_executor(cluster=slurm.file, wait=60, work_dir=tmp_path) as executor,
    ):
        executor.client.wait_for_workers(2, timeout=90)
        first = set(executor.client.nthreads())
        running = driver.submit(run, table, tmp_path / "out", wait, executor)
        try:
            until(lambda: len(list(tmp_path.glob("waiting-*"))) == 2)
            slurm.cancel_one()
            until(lambda: first - set(executor.client.nthreads()))
            assert 2 <= len(finished(tmp_path / "out")) < FOLDS
        finally:
            (tmp_path / "go").touch()
        sweep = running.result()
    assert_same(sweep, undisturbed)
