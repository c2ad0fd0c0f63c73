import math
import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dask_svecchia import progress
from dask_svecchia.errors import InputError
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import INLINE, Executor, active_client, task


def term(seed):
    """Numbers of such different sizes that their sum depends on the order."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=20) * 10.0 ** rng.integers(-8, 8, size=20)


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def threaded_sum(n):
    return Executor(2, active_client()).sum(abs, range(n))


@pytest.fixture
def two_blas_threads():
    import scipy.linalg  # noqa: F401

    with threadpool_limits(2, user_api="blas"):
        yield


@pytest.mark.parametrize("n", [1, 8, 9, 70])
def test_a_sum_has_the_same_bits_wherever_it_runs(executor, n):
    terms = np.array([term(i) for i in range(n)])
    total = executor.sum(term, range(n))
    assert total.tobytes() == INLINE.sum(term, range(n)).tobytes()
    assert total == pytest.approx([math.fsum(column) for column in terms.T], rel=1e-11)


def test_the_terms_would_show_a_change_of_order():
    assert INLINE.sum(term, range(70)).tobytes() != INLINE.sum(term, range(70)[::-1]).tobytes()


@pytest.mark.parametrize("items", [[], [3], [2, 2, 2], list(range(30))])
def test_a_map_keeps_the_order(executor, items):
    assert executor.map(lambda i: -i, iter(items)) == [-i for i in items]


def test_items_that_look_like_dask_tasks_stay_data(executor):
    items = [(abs, -1), {"a": [(abs, -2)]}, "abs", None]
    assert executor.map(lambda item: item, items) == items


def test_a_worker_unpickles_a_maps_function_once_and_the_next_maps_afresh(cluster_executor):
    class Counter:
        calls = 0

        def __call__(self, _):
            self.calls += 1
            return self.calls

    for _ in range(2):
        counts = cluster_executor.map(Counter(), range(20))
        assert 1 <= counts.count(1) <= cluster_executor.width


def test_a_graph_runs_a_shared_task_once(executor):
    token = task(os.urandom, 8)()
    again = task(bytes.hex)(token)
    first, second, third = executor.compute([token, again, token])
    assert (second, third) == (first.hex(), first)


def test_an_error_in_a_task_arrives_as_itself(executor):
    def fail(i):
        if i == 3:
            raise InputError("Row 3 is bad.")

    with pytest.raises(InputError, match="Row 3 is bad"):
        executor.map(fail, range(6))
    assert executor.sum(abs, range(6)) == 15


def test_progress_counts_each_result(executor):
    seen = []

    @contextmanager
    def display(label, total):
        seen.append((label, total))
        yield lambda: seen.append("step")

    with progress.shown_on(display):
        executor.map(abs, range(5), "Working")
    assert seen == [("Working", 5), *["step"] * 5]


def test_two_threads_do_run_at_once():
    barrier = threading.Barrier(2, timeout=60)
    assert sorted(Executor(2).map(lambda _: barrier.wait(), range(2))) == [0, 1]


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_has_one_thread_in_tasks_and_is_then_restored(executor):
    assert executor.map(blas_threads, range(3)) == [{1}] * 3
    assert blas_threads() == {2}


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_is_restored_by_the_last_of_overlapping_blocks():
    first, second = serial_blas(), serial_blas()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
    assert blas_threads() == {2}


@pytest.mark.parametrize(("n_jobs", "threads"), [(None, 1), (5, 5), (-1, 3), (-2, 2), (-9, 1)])
def test_jobs_are_counted_among_the_allocated_cores(monkeypatch, n_jobs, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 6}, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    assert Executor.for_jobs(n_jobs).width == threads


def test_one_executor_serves_several_threads(executor):
    with ThreadPoolExecutor(4) as pool:
        sums = list(pool.map(lambda n: executor.sum(abs, range(n)), range(10, 18)))
    assert sums == [n * (n - 1) // 2 for n in range(10, 18)]


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_works_although_its_parent_has_a_client(cluster_executor, method):
    from distributed import Client

    assert threaded_sum(10) == 45
    with Client(cluster_executor.client.scheduler.address) as client:
        assert active_client() is client
        with multiprocessing.get_context(method).Pool(1) as pool:
            assert pool.map_async(threaded_sum, [10, 20]).get(60) == [45, 190]


def test_the_shared_cluster_is_nobody_s_default(cluster_executor):
    assert cluster_executor.width == 2
    assert os.getpid() not in cluster_executor.map(lambda _: os.getpid(), range(4))
    assert active_client() is None
    assert cluster_executor.map(lambda _: active_client(), [0]) == [None]
