"""The `slurm` fixture, for tests on the cluster of `.ci/slurm`, and a way to await processes."""

import os
import subprocess
import time
import uuid
from pathlib import Path

import psutil
import pytest


def until(condition, seconds=90):
    """Poll `condition` until it gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited condition never held"
        time.sleep(0.05)
    return value


def lives(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class SlurmJobs:
    """A cluster `file` for two one-core workers on loopback, and the jobs submitted from it."""

    def __init__(self, folder):
        # A name of their own tells these jobs from those of a test that runs alongside.
        self.name = f"test-{uuid.uuid4().hex}"
        self.file = folder / "slurm.yaml"
        self.file.write_text(
            "kind: slurm\njobs: 2\ncores: 1\nmemory: 2GB\nwalltime: 00:10:00\ninterface: lo\n"
            f"log_dir: {folder / 'logs'}\nscratch: {folder / 'node scratch'}\n"
            f"directives: [--job-name={self.name}]\n"
        )

    def jobs(self, states="PENDING,RUNNING"):
        """The ids of the jobs in those states."""
        command = ["squeue", "--noheader", f"--name={self.name}", f"--states={states}", "-o", "%i"]
        return subprocess.check_output(command, text=True).split()

    def cancel_one(self):
        """Wait for a job to run, cancel it, and return its id."""
        job = until(lambda: self.jobs("RUNNING"))[0]
        subprocess.run(["scancel", job], check=True)
        return job


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """`SlurmJobs` on the test cluster. Without that cluster, the test is skipped."""
    # A site's own SLURM is never used: these tests cancel jobs, and need a single node.
    conf = Path(os.environ.get("SLURM_CONF", ""))
    if not (conf.is_file() and "ClusterName=svecchia-test" in conf.read_text()):
        pytest.skip("no test SLURM cluster; start one with .ci/slurm and set SLURM_CONF")
    ping = subprocess.run(["scontrol", "ping"], capture_output=True, text=True)
    assert "UP" in ping.stdout, f"the controller of {conf} does not answer"
    # So that a driver in another process replaces a lost job after 1 s, and not Dask's 15 s.
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "1s")
    site = SlurmJobs(tmp_path)
    yield site
    subprocess.run(["scancel", f"--name={site.name}"], check=True)
