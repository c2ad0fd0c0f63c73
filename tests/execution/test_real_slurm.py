import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import dask
import distributed  # noqa: F401  (else undoing a setting of its own would remove its defaults)
import psutil
import pytest

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.clusters import open_executor
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.execution.settings import read_cluster
from tests.slurm_support import until

pytestmark = pytest.mark.slurm


def amend(slurm, lines, jobs=2):
    slurm.file.write_text(slurm.file.read_text().replace("jobs: 2", f"jobs: {jobs}") + lines)


def direct(slurm, directive):
    text = slurm.file.read_text()
    slurm.file.write_text(text.replace("directives: [", f"directives: [{directive}, "))


@pytest.fixture(autouse=True)
def _prompt_replacement():
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}):
        yield


def test_a_sum_survives_a_cancelled_job_which_is_replaced(slurm, tmp_path):
    def term(i):
        (tmp_path / f"began-{os.getpid()}").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.02)
        return 1 / (1 + i)

    def surroundings():
        both = psutil.Process(), psutil.Process().parent()
        hosts = {c.laddr.ip for p in both for c in p.net_connections() if c.status == "LISTEN"}
        pause = dask.config.get("distributed.worker.memory.pause")
        return os.environ["NUMBA_CACHE_DIR"], pause, *hosts

    with (
        ThreadPoolExecutor(1) as driver,
        open_executor(cluster=slurm.file, wait=60, work_dir=tmp_path / "work dir") as executor,
    ):
        assert executor.width == 2
        assert executor.client.scheduler.address.startswith("tls://127.0.0.1:")
        total = driver.submit(executor.sum, term, range(40))
        until(lambda: len(list(tmp_path.glob("began-*"))) == 2)
        cache = str(tmp_path / f"node scratch/svecchia-{os.getuid()}/numba")
        assert set(executor.client.run(surroundings).values()) == {(cache, False, "127.0.0.1")}
        first = slurm.jobs()
        slurm.cancel_one()
        until(lambda: len(executor.client.nthreads()) == 1)
        (tmp_path / "go").touch()
        assert total.result() == INLINE.sum(term, range(40))
        until(lambda: set(slurm.jobs()) - set(first))
    assert slurm.jobs() == []
    assert list((tmp_path / "work dir").iterdir()) == []


def test_an_adaptive_cluster_starts_empty_and_outlives_its_workers(slurm, tmp_path):
    amend(slurm, "min_jobs: 0\nlifetime: 2s\n", jobs=1)

    def job(_):
        return os.environ["SLURM_JOB_ID"]

    with open_executor(cluster=slurm.file, wait=60, work_dir=tmp_path) as executor:
        assert slurm.jobs() == []
        first = executor.map(job, [0])
        until(lambda: executor.map(job, [0]) != first)


@pytest.mark.parametrize(
    "stop", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL], ids=lambda stop: stop.name
)
def test_a_stopped_driver_leaves_no_job(slurm, tmp_path, stop):
    amend(slurm, "", jobs=1)
    program = (
        "import os, signal, time\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        "from dask_svecchia.execution.clusters import open_executor\n"
        f"with open_executor(cluster={str(slurm.file)!r}) as executor:\n"
        "    def work(_):\n"
        "        open('began', 'w').close()\n"
        "        while not os.path.exists('done'):\n"
        "            time.sleep(0.05)\n"
        "    executor.map(work, range(3))\n"
    )
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        try:
            until((tmp_path / "began").exists)
        finally:
            driver.send_signal(stop)
        printed = driver.stderr.read()
    assert [line for line in printed.splitlines() if not line.startswith("Waiting")] == []
    if stop != signal.SIGKILL:
        left = slurm.jobs(), list(tmp_path.rglob("*.pem"))
        assert (driver.returncode, *left) == (128 + stop, [], [])
    (tmp_path / "done").touch()  # an orphaned worker gives its task half a minute to finish
    until(lambda: not slurm.jobs())


def test_jobs_that_never_start_are_given_up_and_cancelled(slurm, tmp_path):
    direct(slurm, "--hold")
    with open_executor(cluster=slurm.file, wait=1, work_dir=tmp_path) as executor:
        until(lambda: len(slurm.jobs("PENDING")) == 2)
        until(lambda: executor.client.cluster.job_queue.obstacles)
        with pytest.raises(ClusterError, match=r"No worker joined the cluster in 1 s.*JobHeld"):
            executor.map(abs, [1])
    assert slurm.jobs() == []


def test_a_refused_job_is_reported_at_once(slurm, tmp_path):
    amend(slurm, "partition: nowhere\n")
    with (
        pytest.raises(ClusterError, match=r"SLURM refuses.*partition"),
        open_executor(cluster=slurm.file, work_dir=tmp_path),
    ):
        pass


def test_a_job_that_dies_before_it_connects_is_replaced(slurm, tmp_path, caplog):
    amend(slurm, f"prologue: ['if mkdir {tmp_path}/once; then echo bad node >&2; exit 1; fi']\n", 1)
    with open_executor(cluster=slurm.file, wait=60, work_dir=tmp_path) as executor:
        assert executor.map(abs, [-1]) == [1]
    assert len(slurm.jobs("FAILED")) == 1
    assert "submitted again. Job" in caplog.text
    assert "said 'bad node'" in caplog.text


@pytest.mark.slow
def test_jobs_that_keep_dying_are_given_up_and_their_log_named(slurm, tmp_path):
    amend(slurm, "min_jobs: 0\nprologue: ['echo no such module >&2', 'exit 1']\n")
    with (
        pytest.raises(ClusterError, match=r"3 times in a row.*FAILED.*no such module") as caught,
        open_executor(cluster=slurm.file, wait=90, work_dir=tmp_path) as executor,
    ):
        executor.map(abs, [-1])
    assert Path(str(caught.value).split("its log, ")[1][:-1]).read_text() == "no such module\n"
    assert (len(slurm.jobs("FAILED")), slurm.jobs()) == (3, [])


def test_jobs_past_a_limit_are_refused_once_and_submitted_when_there_is_room(
    slurm, tmp_path, caplog
):
    direct(slurm, "--comment=limit=1")
    other = ["sbatch", "--hold", f"--job-name={slurm.name}", "--parsable", "--wrap=true"]
    blocker = subprocess.check_output(other, text=True).strip()
    with open_executor(cluster=slurm.file, wait=60, work_dir=tmp_path) as executor:
        until(lambda: "SLURM refused" in caplog.text)
        subprocess.run(["scancel", blocker], check=True)
        assert executor.sum(abs, range(5)) == 10
        assert len(slurm.jobs()) == 1
    assert caplog.text.count("QOSMaxSubmitJobPerUserLimit") == 1
    assert slurm.jobs() == []


@pytest.mark.slow
def test_a_task_longer_than_the_lifetime_stops_the_run(slurm, tmp_path):
    amend(slurm, "lifetime: 4s\n", jobs=1)
    with (
        pytest.raises(ClusterError, match=r"task sleep keeps being cut off.*raise lifetime"),
        open_executor(cluster=slurm.file, wait=60, work_dir=tmp_path) as executor,
    ):
        executor.map(time.sleep, [600])
    assert slurm.jobs() == []


def test_a_job_whose_submission_timed_out_is_found_and_not_repeated(slurm, tmp_path, monkeypatch):
    amend(slurm, "", jobs=1)
    direct(slurm, "--hold")
    late = "echo 'Socket timed out on send/recv operation' >&2; exit 1"
    (tmp_path / "sbatch").write_text(f'#!/bin/sh\n{shutil.which("sbatch")} "$@" >/dev/null\n{late}')
    (tmp_path / "sbatch").chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with open_executor(cluster=slurm.file, work_dir=tmp_path) as executor:
        until(lambda: "JobHeld" in executor.client.cluster.job_queue.obstacles)
    assert (len(slurm.jobs("CANCELLED")), slurm.jobs()) == (1, [])


INSIDE = """
import os, subprocess, time
from dask_svecchia.execution.clusters import open_executor

def steps():
    listed = ["squeue", "--steps", "-h", "-o", "%i %j", "-j", os.environ["SLURM_JOB_ID"]]
    lines = subprocess.check_output(listed, text=True).splitlines()
    return [line.split()[0] for line in lines if "worker" in line]

def where():
    return "{SLURM_JOB_ID}.{SLURM_STEP_ID}".format(**os.environ)

with open_executor(cluster="c.yaml", wait=80) as executor:
    client = executor.client
    client.wait_for_workers(2, timeout=80)
    assert executor.sum(abs, range(5)) == 10 and [*client.nthreads().values()] == [2, 2]
    first = set(client.run(where).values())
    assert first == set(steps())
    subprocess.run(["scancel", min(first)], check=True)
    while not set(client.run(where, on_error="ignore").values()) - first:
        time.sleep(0.2)
while steps():
    time.sleep(0.2)
print("finished")
"""


def in_an_allocation(slurm, folder, keys, program):
    """What a program prints in a job of two tasks."""
    (folder / "c.yaml").write_text(f"kind: allocation\ninterface: lo\n{keys}")
    (folder / "driver.py").write_text(program)
    job = ["--wait", f"--job-name={slurm.name}", "-n2", "-c2", "--mem=4G", "--time=3", "-o", "out"]
    subprocess.run(["sbatch", *job, f"--wrap={sys.executable} driver.py"], cwd=folder, check=False)
    assert len(slurm.jobs("all")) == 1
    return (folder / "out").read_text()


def test_workers_are_steps_of_the_driver_s_job_and_are_replaced(slurm, tmp_path):
    printed = in_an_allocation(slurm, tmp_path, "", INSIDE)
    assert printed.endswith("finished\n") and printed.count("was lost") == 1, printed


@pytest.mark.slow
def test_steps_that_keep_dying_are_given_up(slurm, tmp_path):
    keys = "workers: 1\nprologue: ['echo no such module >&2', 'exit 1']"
    program = INSIDE.replace("client.wait_for_workers(2, timeout=80)", "")
    assert "said 'no such module'" in in_an_allocation(slurm, tmp_path, keys, program)


@pytest.mark.usefixtures("slurm")
@pytest.mark.parametrize("name", ["driver.sbatch", "slurm-adaptive.yaml", "slurm-fixed.yaml"])
def test_slurm_accepts_the_shipped_file(name, tmp_path, monkeypatch):
    from dask_svecchia.execution.jobs import idle_cluster

    monkeypatch.chdir(tmp_path)
    file = Path(__file__).parents[2] / "cluster_configs" / name
    script = file.read_text()
    if file.suffix == ".yaml":
        with idle_cluster(replace(read_cluster(file), interface="lo"), None) as cluster:
            script = cluster.job_script()
    trial = subprocess.run(["sbatch", "--test-only"], input=script, text=True, capture_output=True)
    assert trial.returncode == 0, trial.stderr
