import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Security

from dask_svecchia.errors import ClusterError, InputError
from dask_svecchia.execution.clusters import open_executor
from dask_svecchia.execution.executor import Executor, active_client
from dask_svecchia.execution.workers import SCHEDULER_OPTIONS
from tests.slurm_support import until


def empty_cluster(**options):
    return LocalCluster(
        n_workers=0, host="127.0.0.1", scheduler_kwargs=SCHEDULER_OPTIONS, **options
    )


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def driver(body, folder, workers=2):
    """A process, in a group of its own, that runs `body` with an `executor` on local workers."""
    program = (
        "import multiprocessing as mp, os, signal, sys, time\n"
        "from dask_svecchia.execution.clusters import open_executor\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        "try:\n"
        f"    with open_executor(workers={workers}, memory_limit='1GB') as executor:\n"
        f"        {body}\n"
        "except (KeyboardInterrupt, ZeroDivisionError):\n"
        "    sys.exit(3)\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_every_port_is_on_loopback(cluster_executor):
    ports = [
        [c.laddr.ip for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"]
        for pid in (os.getpid(), *cluster_executor.client.run(os.getpid).values())
    ]
    assert [set(addresses) for addresses in ports] == [{"127.0.0.1"}] * 3


def test_local_workers_share_the_driver_s_compile_cache(tmp_path, monkeypatch):
    def cache_folder(_):
        from numba import config

        return config.CACHE_DIR

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    with open_executor(workers=1) as executor:
        assert executor.map(cache_folder, [0]) == [str(tmp_path / "cache")]


def test_a_killed_worker_changes_nothing(cluster_executor, tmp_path):
    def term(i):
        if i == 25 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 / (1 + i)

    total = cluster_executor.sum(term, range(40))
    assert (tmp_path / "died").exists()
    assert total == Executor().sum(term, range(40))
    cluster_executor.client.wait_for_workers(2, timeout=90)


def test_a_worker_that_is_lost_or_over_its_memory_is_reported(tmp_path, caplog):
    def once(fate):
        if not (tmp_path / fate).exists():
            (tmp_path / fate).touch()
            held = b"x" * 600_000_000 if fate == "memory" else os._exit(1)
            time.sleep(60)
            return len(held)
        return 0

    with open_executor(workers=1, memory_limit="500MB") as executor:
        assert executor.map(once, ["memory"]) == executor.map(once, ["crash"]) == [0]
    first, second = (each for each in caplog.messages if each.startswith("The worker at"))
    assert "memory limit of 476.84 MiB and was restarted" in first and "was lost" in second


def test_a_task_that_kills_every_worker_is_named():
    def doomed(_):
        os.kill(os.getpid(), signal.SIGKILL)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        open_executor(workers=1) as executor,
        pytest.raises(ClusterError, match=r"died while running the task doomed.*--memory-limit"),
    ):
        executor.map(doomed, [0])


@pytest.mark.parametrize("file", [False, True], ids=["--workers", "file"])
def test_tls_admits_only_the_holder_of_the_key_and_the_process_is_left_as_it_was(tmp_path, file):
    (tmp_path / "local.yaml").write_text("kind: local\nworkers: 1\ntls: temporary\n")
    where = {"cluster": tmp_path / "local.yaml"} if file else {"workers": 1}
    names = "OMP_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_", "PYTHONHASHSEED"
    before = [os.environ.get(name) for name in names]
    with open_executor(**where) as executor:
        assert active_client() is executor.client
        assert executor.sum(abs, range(5)) == 10
        address = executor.client.scheduler.address
        (worker,) = executor.client.scheduler_info()["workers"].items()
        assert all(
            a.startswith("tls://127.0.0.1:") for a in (address, worker[0], worker[1]["nanny"])
        )
        with pytest.raises(OSError, match=r"TLS|certificate|Timed out"):
            Client(address, security=Security.temporary(), timeout=1)
    assert active_client() is None
    assert [os.environ.get(name) for name in names] == before
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert not {signal.SIGINT, signal.SIGHUP} & signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.slow
def test_tasks_that_fill_most_of_a_worker_neither_stall_nor_print(tmp_path):
    # With the worker's own memory, this passes the 80% at which Dask would pause it.
    hold = "lambda _: (block := b'x' * 780_000_000, time.sleep(0.25), os.getpid())[2]"
    with driver(f"print(len(set(executor.map({hold}, range(3)))))", tmp_path, workers=1) as process:
        assert process.communicate(timeout=90) == ("1\n", "")


def test_a_failed_task_stops_the_others_quietly(tmp_path):
    with driver("executor.map(lambda i: time.sleep(600 / i), [0, 1])", tmp_path) as process:
        assert process.communicate(timeout=90) == ("", "")
    assert process.returncode == 3


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        (lambda pid: os.killpg(pid, signal.SIGINT), 3),
        (lambda pid: os.kill(pid, signal.SIGTERM), 143),
        (lambda pid: os.killpg(pid, signal.SIGHUP), 129),
        (lambda pid: os.kill(pid, signal.SIGKILL), -9),
    ],
    ids=["Ctrl-C", "SIGTERM", "SIGHUP", "SIGKILL"],
)
@pytest.mark.slow
def test_a_stopped_driver_leaves_no_worker_and_no_traceback(tmp_path, stop, status):
    # A lock like this is held by every worker that has read a Zarr store.
    body = "executor.map(lambda _: (mp.Lock(), open('began', 'w'), time.sleep(600)), range(3))"
    with driver(body, tmp_path, workers=1) as process:
        until((tmp_path / "began").exists)
        children = psutil.Process(process.pid).children(recursive=True)
        stop(process.pid)
        _, printed = process.communicate(timeout=90)
    assert process.returncode == status
    until(lambda: not any(map(is_alive, children)))
    assert printed == ""


def test_sigterm_runs_clean_up_code_without_a_cluster_too():
    with pytest.raises(SystemExit, match="143"), open_executor(n_jobs=1):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)


@pytest.fixture
def hang_up():
    """Sets what SIGHUP does, for one test."""
    before = signal.getsignal(signal.SIGHUP)
    yield partial(signal.signal, signal.SIGHUP)
    signal.signal(signal.SIGHUP, before)


def test_a_second_hang_up_does_not_cut_the_clean_up_short(hang_up):
    hang_up(signal.SIG_DFL)
    cleaned = []
    with pytest.raises(SystemExit, match="129"), open_executor(n_jobs=1):
        assert signal.getsignal(signal.SIGHUP) != signal.SIG_DFL
        try:
            signal.raise_signal(signal.SIGHUP)
        finally:
            signal.raise_signal(signal.SIGHUP)
            cleaned.append(True)
    assert cleaned
    assert signal.getsignal(signal.SIGHUP) == signal.SIG_DFL


def test_under_nohup_a_hang_up_stays_ignored(hang_up):
    hang_up(signal.SIG_IGN)
    with open_executor(n_jobs=1) as executor:
        signal.raise_signal(signal.SIGHUP)
        assert executor.map(abs, [-1]) == [1]
    assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


def test_with_no_worker_it_says_so_and_stops(caplog):
    with (
        empty_cluster() as cluster,
        open_executor(cluster=cluster.scheduler_address, wait=1) as executor,
    ):
        before = set(threading.enumerate())
        with pytest.raises(ClusterError, match=r"No worker joined the cluster in 1 s.*--wait"):
            executor.map(abs, [1, 2])
        until(lambda: not cluster.scheduler.tasks)
        until(lambda: not [t for t in set(threading.enumerate()) - before if "_fetch" in t.name])
    assert caplog.messages.count("Waiting up to 1 s for a worker to join the cluster.") == 1


def test_a_busy_worker_is_awaited_for_longer_than_an_absent_one(cluster_executor):
    with dask.config.set({"svecchia.wait": 0.1}):
        assert cluster_executor.map(time.sleep, [1.1]) == [None]


def test_a_scheduler_that_goes_away_is_reported():
    with (
        # Closing the test's own cluster first tries to reach its scheduler.
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        empty_cluster() as cluster,
        open_executor(cluster=cluster.scheduler_address, wait=2) as executor,
    ):
        close = partial(cluster.sync, cluster.scheduler.close)
        closer = threading.Thread(target=lambda: until(lambda: cluster.scheduler.tasks) and close())
        closer.start()
        with pytest.raises(ClusterError, match="scheduler went away"):
            executor.map(abs, [1, 2])
        closer.join()


def test_a_scheduler_that_is_not_there_is_reported():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        with (
            pytest.raises(ClusterError, match=f"Cannot connect to a scheduler at {address}"),
            open_executor(cluster=address, wait=0.3),
        ):
            pass


def test_a_scheduler_file_is_joined_and_its_cluster_left_running(cluster_executor, tmp_path):
    cluster_executor.client.write_scheduler_file(tmp_path / "scheduler.json")
    with open_executor(cluster=tmp_path / "scheduler.json") as executor:
        assert executor.width == 2
    assert cluster_executor.sum(abs, range(4)) == 6


def test_an_adaptive_cluster_is_as_wide_as_it_may_grow():
    # This reads a private attribute of Dask's, so it must fail if that goes.
    with empty_cluster(threads_per_worker=3) as cluster, Client(cluster) as client:
        cluster.adapt(maximum=5)
        assert Executor(client=client).width == 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 2, "cluster": "a.yaml"}, "only one"),
        ({"memory_limit": "1GB"}, "add --workers"),
        ({"workers": 0}, "workers is 0.*at least 1"),
        ({"workers": 1, "memory_limit": "lots"}, "'lots'.*such as 4GB"),
        ({"workers": 1, "memory_limit": "1"}, "at least 200MB"),
        ({"wait": 0}, "positive"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises(InputError, match=message), open_executor(**options):
        pass


def test_a_scheduler_under_tls_is_joined_with_dask_s_own_settings(tmp_path):
    security = Security.temporary()
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    files = {"ca-file": cert, "client.cert": cert, "client.key": key}
    with (
        empty_cluster(security=security) as cluster,
        dask.config.set({f"distributed.comm.tls.{k}": str(v) for k, v in files.items()}),
        open_executor(cluster=cluster.scheduler_address, wait=30) as executor,
    ):
        assert executor.client.scheduler.address.startswith("tls://127.0.0.1:")
        assert executor.client.nthreads() == {}
