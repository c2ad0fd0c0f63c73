import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.clusters import open_executor
from tests.slurm_support import cancel_job, slurm_file, until, worker_jobs  # noqa: F401

pytestmark = pytest.mark.slurm


@pytest.fixture
def cluster(request):
    return request.getfixturevalue("slurm_file")


def test_a_map_survives_a_cancelled_job_which_is_replaced(cluster, tmp_path):
    def square(i):
        import time

        (tmp_path / f"began-{os.environ['SLURM_JOB_ID']}").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.02)
        return i * i

    def settings():
        return os.environ["NUMBA_CACHE_DIR"], dask.config.get("distributed.worker.memory.pause")

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}),
        ThreadPoolExecutor(1) as driver,
        open_executor(cluster=cluster, wait=60, work_dir=tmp_path / "work dir") as executor,
    ):
        assert executor.width == 2
        assert executor.client.scheduler.address.startswith("tls://127.0.0.1:")
        squares = driver.submit(executor.map, square, range(40))
        until(lambda: len(list(tmp_path.glob("began-*"))) == 2)
        first = worker_jobs()
        cancel_job(first[0])
        until(lambda: len(executor.client.nthreads()) == 1)
        (tmp_path / "go").touch()
        assert squares.result() == [i * i for i in range(40)]
        cache = str(tmp_path / f"node scratch/svecchia-{os.getuid()}/numba")
        assert set(executor.client.run(settings).values()) == {(cache, False)}
        until(lambda: set(worker_jobs()) - set(first))
    assert worker_jobs() == []
    assert list((tmp_path / "work dir").iterdir()) == []


def test_an_adaptive_cluster_starts_empty_and_outlives_its_workers(cluster, tmp_path):
    text = cluster.read_text().replace("jobs: 2", "jobs: 1")
    cluster.write_text(text + "min_jobs: 0\nlifetime: 3s\n")

    def job(_):
        return os.environ["SLURM_JOB_ID"]

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}),
        open_executor(cluster=cluster, wait=60, work_dir=tmp_path) as executor,
    ):
        assert worker_jobs() == []
        first = executor.map(job, [0])
        until(lambda: executor.map(job, [0]) != first)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_driver_cancels_its_jobs(cluster, tmp_path, stop):
    program = (
        "import signal, time\n"
        "from dask_svecchia.execution.clusters import open_executor\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"with open_executor(cluster={str(cluster)!r}) as executor:\n"
        "    executor.map(time.sleep, [60] * 4)\n"
    )
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path) as driver:
        until(lambda: len(worker_jobs("RUNNING")) == 2)
        driver.send_signal(stop)
    assert driver.returncode != 0
    assert worker_jobs() == []
    assert list(tmp_path.rglob("*.pem")) == []


def test_a_refused_job_is_reported_at_once(cluster, tmp_path):
    cluster.write_text(cluster.read_text() + "partition: nowhere\n")
    with (
        pytest.raises(ClusterError, match=r"SLURM refuses.*partition"),
        open_executor(cluster=cluster, work_dir=tmp_path),
    ):
        pass
