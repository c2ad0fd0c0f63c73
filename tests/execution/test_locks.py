"""Taking turns where `flock` fails, or succeeds without keeping anyone out."""

import errno
import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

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
    assert not list(tmp_path.glob("*.lease*"))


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
    for lock in "leased", "lock_file":
        monkeypatch.setattr(optimizer, lock, nullcontext)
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
