import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia
from dask_svecchia.execution import subprocesses
from dask_svecchia.execution.halting import Halted, check_wanted, heed
from dask_svecchia.execution.subprocesses import offloaded


@pytest.fixture(autouse=True)
def started(monkeypatch):
    """The processes that were started, without the usual delay."""
    processes, start = [], subprocesses.python_process
    monkeypatch.setattr(subprocesses, "DELAY", 0)
    monkeypatch.setattr(
        subprocesses, "python_process", lambda f: processes.append(start(f)) or processes[-1]
    )
    return processes


def await_one(anywhere):
    anywhere.idle.put(anywhere.idle.get(timeout=120))


def test_a_subprocess_takes_the_work_and_ends_with_the_block(started):
    def work(item):
        print("chatter")
        return os.getpid(), item**2

    with offloaded(work, 1) as anywhere:
        await_one(anywhere)
        assert [anywhere(3), anywhere(4)] == [(started[0].pid, 9), (started[0].pid, 16)]
    assert started[0].returncode is not None


def test_a_new_subprocess_relieves_the_later_of_two_threads(started, monkeypatch, tmp_path):
    here, recruit = os.getpid(), subprocesses._Subprocesses._recruit
    monkeypatch.setattr(subprocesses._Subprocesses, "_recruit", lambda *_: None)

    def work(name):
        (tmp_path / name).touch()
        while os.getpid() == here and not (tmp_path / "end").exists():
            check_wanted()
            time.sleep(0.01)
        return os.getpid()

    with offloaded(work, 1) as anywhere, ThreadPoolExecutor(2) as threads:
        calls = []
        for name in ("first", "second"):
            calls.append(threads.submit(anywhere, name))
            while not (tmp_path / name).exists():
                time.sleep(0.01)
        try:
            recruit(anywhere, 1)
            assert calls[1].result(120) == started[0].pid
        finally:
            (tmp_path / "end").touch()
        assert calls[0].result() == here


def test_a_short_job_starts_none(started, monkeypatch):
    monkeypatch.setattr(subprocesses, "DELAY", 600)
    with offloaded(abs, 3) as anywhere:
        assert anywhere(-2) == 2
    assert not started


def test_the_caller_does_what_a_subprocess_dies_of():
    here = os.getpid()
    with offloaded(lambda item: item if os.getpid() == here else os._exit(1), 1) as anywhere:
        await_one(anywhere)
        assert [anywhere(1), anywhere(2)] == [1, 2]


def test_an_error_is_raised_in_the_caller():
    with offloaded(lambda item: 1 / item, 1) as anywhere:
        await_one(anywhere)
        with pytest.raises(ZeroDivisionError):
            anywhere(0)


def test_work_that_cannot_be_copied_stays(started):
    lock = threading.Lock()
    with offloaded(lambda item: (lock.locked(), item), 1) as anywhere:
        assert anywhere(1) == (False, 1)
    assert not started


def test_a_halt_does_not_wait_for_a_subprocess(started):
    halt, ended = threading.Event(), []

    def ask():
        heed(halt)
        try:
            anywhere(3600)
        except Halted:
            ended.append(True)

    with offloaded(time.sleep, 1) as anywhere:
        await_one(anywhere)
        halt.set()
        (thread := threading.Thread(target=ask, daemon=True)).start()
        thread.join(60)
    assert ended
    assert started[0].returncode is not None


def test_outputs_fitted_by_a_subprocess_are_the_same(monkeypatch, tmp_path):
    X = np.random.default_rng(0).random((70, 3))
    y = np.sin(X @ np.arange(1.0, 16).reshape(3, 5) / 4)
    y[:, 1] = np.nan
    alone = ScaledVecchia(n_jobs=1, effort="quick").fit(X, y, skip_failed=True)
    asked, call, ask = [], subprocesses._Subprocesses.__call__, subprocesses._Subprocesses._ask

    def patient(self, item):
        await_one(self)
        return call(self, item)

    def counted(self, process, message):
        asked.append(ask(self, process, message))
        return asked[-1]

    monkeypatch.setattr(subprocesses._Subprocesses, "__call__", patient)
    monkeypatch.setattr(subprocesses._Subprocesses, "_ask", counted)
    shared = ScaledVecchia(n_jobs=2, effort="quick").fit(X, y, skip_failed=True)
    assert len(asked) > 2
    assert shared.failures_ == alone.failures_
    assert len({id(fit.process.cells) for fit in shared.fits_}) == 1
    np.testing.assert_array_equal(shared.predict(X * 0.9, True), alone.predict(X * 0.9, True))
