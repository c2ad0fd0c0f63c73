"""Dask workers as processes on this machine, which no other machine can reach."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import dask
from distributed import LocalCluster

from dask_svecchia.execution.settings import LocalSettings
from dask_svecchia.execution.workers import SCHEDULER_OPTIONS, WORKER_CONFIG, WORKER_ENVIRONMENT


@contextmanager
def local_cluster(settings: LocalSettings) -> Iterator[LocalCluster]:
    """Processes of one thread each, with every port on the loopback interface."""
    limit = {} if settings.memory is None else {"memory_limit": settings.memory}
    # Both settings last as long as the cluster, since a worker may be restarted at any time.
    with (
        _environment(WORKER_ENVIRONMENT),
        dask.config.set(WORKER_CONFIG),
        LocalCluster(
            n_workers=settings.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=SCHEDULER_OPTIONS,
            silence_logs=logging.ERROR,
            **limit,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set variables for child processes, and afterwards undo them and the one that Dask adds."""
    before = {name: os.environ.get(name) for name in (*variables, "PYTHONHASHSEED")}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
