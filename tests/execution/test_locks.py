"""Taking turns where `flock` fails, or succeeds without keeping anyone out."""

import errno
import multiprocessing
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
from filelock import SoftFileLease

from dask_svecchia import Optimizer
from dask_svecchia.errors import StoreError
from dask_svecchia.execution import locks
from dask_svecchia.studies.choosing import optimizer
from dask_svecchia.studies.resuming.ledger import Ledger

fcntl = pytest.importorskip("fcntl")
FORK = multiprocessing.get_context("fork")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, None], ids=["ENOSYS", "ENOLCK", "localflock"])
def _no_flock(request, monkeypatch):
    def flock(*_):
        if request.param:
            raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.usefixtures("_no_flock")
def test_jobs_that_finish_together_lose_no_result(tmp_path):
    search = Optimizer({"t": (0, 1)}, tmp_path / "search.json")
    search.ask(24)

    def tell(first):
        for run in range(first, 24, 4):
            Optimizer.open(search.path).tell(run, run)

    jobs = [FORK.Process(target=tell, args=(first,)) for first in range(3)]
    for job in jobs:
        job.start()
    tell(3)
    for job in jobs:
        job.join()
    assert search.history.value.tolist() == list(range(24))
    assert list(tmp_path.iterdir()) == [search.path]


@pytest.mark.usefixtures("_no_flock")
def test_a_holder_that_was_killed_blocks_nobody(tmp_path):
    search = Optimizer({"t": (0, 1)}, tmp_path / "search.json")
    search.ask(1)

    def die():
        with search._editing():
            os.kill(os.getpid(), signal.SIGKILL)

    (job := FORK.Process(target=die)).start()
    job.join()
    assert list(tmp_path.glob("*.lease"))
    search.tell(0, 1.5)
    assert search.best.value == 1.5


def test_a_holder_whose_turn_was_taken_overwrites_nothing(tmp_path, monkeypatch):
    search = Optimizer({"t": (0, 1)}, tmp_path / "search.json")
    search.ask(1)
    monkeypatch.setattr(optimizer, "locked", lambda *_: nullcontext())
    with pytest.raises(StoreError, match="changed nothing; repeat it"), search._editing():
        Optimizer.open(search.path).tell(0, 1.5)
    assert search.best.value == 1.5


@pytest.mark.usefixtures("_no_flock")
def test_a_second_driver_is_kept_out_of_a_study_s_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    ledger = Ledger(tmp_path / "out", "sweep", 1)
    with ledger.held(False, None) as scratch, ThreadPoolExecutor(1) as second:
        with pytest.raises(StoreError, match="Another sweep is running"):
            second.submit(ledger.held(False, None).__enter__).result()
        assert scratch.folder.exists()
    assert not ledger.folder.exists()


def in_a_child_that_stops(hold):
    """A process that is suspended inside the block `hold()`."""

    def stop():
        with hold():
            os.kill(os.getpid(), signal.SIGSTOP)

    (job := FORK.Process(target=stop, daemon=True)).start()
    os.waitpid(job.pid, os.WUNTRACED)
    return job


def test_a_suspended_driver_keeps_its_folder_and_a_killed_one_frees_it_at_once(tmp_path):
    ledger = Ledger(tmp_path / "out", "sweep", 1)
    job, start = in_a_child_that_stops(lambda: ledger.held(False, None)), time.monotonic()
    try:
        with pytest.raises(StoreError, match="Another sweep is running"), ledger.held(False, None):
            pass
    finally:
        job.kill()
        job.join()
    with ledger.held(False, None):
        assert time.monotonic() - start < locks.LEASE_SECONDS / 2
    assert not list(ledger.folder.iterdir())


def test_a_suspended_holder_is_awaited_beyond_its_lease(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.2)
    search = Optimizer({"t": (0, 1)}, tmp_path / "search.json")
    search.ask(1)
    job = in_a_child_that_stops(search._editing)
    with ThreadPoolExecutor(1) as second:
        told = second.submit(search.tell, 0, 1.5)
        time.sleep(1)
        waited = not told.done()
        os.kill(job.pid, signal.SIGCONT)
    job.join()
    assert waited and job.exitcode == 0 and search.best.value == 1.5


def test_either_file_of_a_released_driver_keeps_others_out(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    ledger = Ledger(tmp_path, "sweep", 1)
    with (tmp_path / ".svecchia-lock").open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(StoreError, match="is running"), ledger.held(False, None):
            pass
    lease = SoftFileLease(tmp_path / ".svecchia-lease", lease_duration=1.0)
    with lease, pytest.raises(StoreError, match="is running"), ledger.held(False, None):
        pass
