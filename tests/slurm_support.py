"""Fixtures and helpers for tests that use the SLURM cluster of `.ci/slurm`."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest


def until(condition, seconds=60):
    """Poll `condition` until it gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited condition never held"
        time.sleep(0.02)
    return value


def worker_jobs(states="PENDING,RUNNING"):
    """The ids of the workers' jobs."""
    command = ["squeue", "--noheader", "--name=svecchia-worker", f"--states={states}", "-o", "%i"]
    return subprocess.check_output(command, text=True).split()


def cancel_job(job):
    subprocess.run(["scancel", job], check=True)


@pytest.fixture
def slurm_file(tmp_path):
    """A cluster file for two one-core workers on loopback. Skips without the test cluster."""
    # A site's own SLURM is never used: these tests cancel jobs, and need a single node.
    conf = Path(os.environ.get("SLURM_CONF", ""))
    if not (conf.is_file() and "ClusterName=svecchia-test" in conf.read_text()):
        pytest.skip("no test SLURM cluster; start one with .ci/slurm")
    ping = ["scontrol", "ping"]
    if (
        not shutil.which("scontrol")
        or b"UP" not in subprocess.run(ping, capture_output=True).stdout
    ):
        pytest.skip("the SLURM controller does not answer; start it with .ci/slurm")
    path = tmp_path / "slurm.yaml"
    path.write_text(
        "kind: slurm\njobs: 2\ncores: 1\nmemory: 1GB\nwalltime: 00:10:00\ninterface: lo\n"
        f"log_dir: {tmp_path / 'logs'}\nscratch: {tmp_path / 'node scratch'}\n"
    )
    return path
