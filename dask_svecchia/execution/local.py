"""Dask workers as processes on this machine, which no other machine or user can reach."""

import asyncio
import logging
import os
import signal
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import LocalCluster, Nanny

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.settings import LocalSettings
from dask_svecchia.execution.workers import DASK_CONFIG, SCHEDULER_OPTIONS, WORKER_ENVIRONMENT

_GRACE_SECONDS = 0.5  # in which an idle worker leaves by itself, and removes its files


class _PromptNanny(Nanny):
    """Ends a busy worker promptly, where Dask would wait seconds for a task that nobody wants."""

    async def kill(self, *args: Any, **options: Any) -> None:
        closing = asyncio.ensure_future(super().kill(*args, **options))
        await asyncio.wait([closing], timeout=_GRACE_SECONDS)
        if not closing.done() and (pid := self.pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        await closing


@contextmanager
def local_cluster(settings: LocalSettings) -> Iterator[LocalCluster]:
    """Processes of one thread each, with every port on the loopback interface."""
    limit: dict[str, Any] = {} if settings.memory is None else {"memory_limit": settings.memory}
    # Both settings last as long as the cluster, since a worker may be restarted at any time.
    with _environment(WORKER_ENVIRONMENT), dask.config.set(DASK_CONFIG), ExitStack() as stack:
        try:
            with _children_deaf_to_the_terminal():
                cluster = LocalCluster(
                    n_workers=settings.workers,
                    threads_per_worker=1,
                    worker_class=_PromptNanny,
                    host="127.0.0.1",
                    security=settings.tls == "temporary" or None,
                    dashboard_address=None,
                    scheduler_kwargs=SCHEDULER_OPTIONS,
                    # A task's error reaches the caller, so Dask need not print it as well.
                    silence_logs=logging.CRITICAL,
                    **limit,
                )
                stack.enter_context(cluster)
        except RuntimeError as error:
            raise ClusterError(
                f"Cannot start local workers ({' '.join(str(error).split())}); in a script, "
                "start them under `if __name__ == '__main__':`, or else use threads."
            ) from error
        yield cluster


@contextmanager
def _children_deaf_to_the_terminal() -> Iterator[None]:
    """Block SIGINT and SIGHUP in the threads started here, and so in the processes they start.

    A terminal sends Ctrl-C and hang-ups to the workers too, and each would die and be restarted.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    try:
        # Whichever thread starts Python's resource tracker has SIGINT unblocked. The tracker
        # removes the locks that Zarr's compressor leaves in a killed worker, and need not say so.
        with _environment({"PYTHONWARNINGS": "ignore:resource_tracker"}):
            resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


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
