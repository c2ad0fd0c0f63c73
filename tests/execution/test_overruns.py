"""Tasks that outlast their workers, on clusters that the user started."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from distributed import Client, LocalCluster

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.overruns import OverrunWatch
from dask_svecchia.execution.workers import SCHEDULER_OPTIONS
from tests.slurm_support import until

LOCAL = {
    "processes": False,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "threads_per_worker": 1,
    "scheduler_kwargs": SCHEDULER_OPTIONS,
}


def end_three_workers(folder, walltime):
    """The outcome of a task whose first three workers are cut off soon after they begin it."""

    def slow(_):
        (folder / f"began-{threading.get_ident()}-{time.time()}").touch()
        until((folder / "go").exists)
        return "done"

    with (
        ThreadPoolExecutor(1) as driver,
        LocalCluster(n_workers=0, **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(watch := OverrunWatch(walltime))
        watch = cluster.scheduler.plugins[watch.name]
        outcome = driver.submit(Executor(client=client).map, slow, [0])
        try:
            for count in 1, 2, 3:
                cluster.scale(count)
                until(lambda n=count: len(list(folder.glob("began-*"))) == n)
                (worker,) = cluster.scheduler.workers.values()
                # So that the task has had nearly all of this worker's life.
                joined = watch._workers[worker.address][1]
                until(
                    lambda w=worker, t=joined: sum(w.executing.values()) > 0.9 * (w.last_seen - t)
                )
                remove = cluster.scheduler.remove_worker
                cluster.sync(remove, worker.address, stimulus_id="test", close=False)
            if walltime < 1:
                return outcome.result()
        finally:
            (folder / "go").touch()
        cluster.scale(4)
        return outcome.result()


@pytest.mark.slow
def test_a_task_that_meets_three_walltimes_stops_the_run(tmp_path):
    with pytest.raises(ClusterError, match=r"task slow keeps being cut off.*raise walltime"):
        end_three_workers(tmp_path, walltime=0.01)


@pytest.mark.slow
def test_workers_that_are_lost_early_are_not_the_task_s_fault(tmp_path):
    assert end_three_workers(tmp_path, walltime=3600) == ["done"]


@pytest.mark.slow
def test_a_lifetime_stops_a_long_task_but_not_a_long_run_of_short_ones():
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "0.1s", "svecchia.wait": 60}),
        LocalCluster(n_workers=0, lifetime="2s", **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=1, maximum=1, interval=0.1)
        executor = Executor(client=client)
        with pytest.raises(ClusterError, match=r"task sleep keeps being cut off.*raise lifetime"):
            executor.map(time.sleep, [4])
        assert executor.map(time.sleep, [0.2] * 25) == [None] * 25
