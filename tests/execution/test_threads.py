"""Maps within maps share one crew of threads."""

import threading
import time

import pytest

from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.threads import crew, shared_map


def test_nested_maps_never_work_on_more_threads_than_the_crew_has():
    lock, busy, most = threading.Lock(), set(), []

    def leaf(item):
        with lock:
            busy.add(item)
            most.append(len(busy))
        time.sleep(0.002)
        with lock:
            busy.remove(item)
        return item

    def branch(i):
        return shared_map(leaf, [(i, j) for j in range(2 + 5 * i)])

    found = Executor(3).map(branch, range(5))
    assert found == [[(i, j) for j in range(2 + 5 * i)] for i in range(5)]
    assert max(most) == 3


def test_a_thread_that_falls_idle_joins_a_map_within_another():
    helped, first = threading.Event(), []

    def leaf(_):
        first.append(threading.get_ident())
        if first[-1] != first[0]:
            helped.set()
        helped.wait(0.01)

    Executor(2).map(lambda count: shared_map(leaf, range(count)), [0, 3000])
    assert helped.is_set()


def test_without_a_crew_the_caller_works_alone():
    assert {*shared_map(lambda _: threading.get_ident(), range(9))} == {threading.get_ident()}


def test_an_error_halts_the_others_and_gives_their_threads_back():
    started, done = threading.Barrier(2, timeout=60), []

    def work(fails):
        started.wait()
        if fails:
            raise ValueError("this one")
        shared_map(lambda i: done.append(time.sleep(0.01)), range(6000))

    with crew(2):
        with pytest.raises(ValueError, match="this one"):
            shared_map(work, [False, True])
        assert len(done) < 6000
        assert sorted(shared_map(lambda _: started.wait(), range(2))) == [0, 1]


def test_a_scan_on_a_cluster_is_a_map_in_fewer_tasks(cluster_executor):
    from distributed import get_task_stream

    with get_task_stream(cluster_executor.client) as stream:
        assert cluster_executor.scan(abs, range(0, -700, -1)) == [*range(700)]
    assert 0 < len(stream.data) <= 64
