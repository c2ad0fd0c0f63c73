"""Collect results from a Dask cluster whose workers may be late, be replaced or never come."""

import logging
import math
import threading
import time
from collections.abc import Hashable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias

import dask
from dask.delayed import Delayed
from dask.utils import key_split
from distributed import Client, Future, KilledWorker, as_completed
from distributed.comm import CommClosedError

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.halting import check_wanted
from dask_svecchia.execution.overruns import overrun, watch
from dask_svecchia.progress import Advance

WAIT_SETTING = "svecchia.wait"
"""The key, in Dask's configuration, of the seconds that work may wait without any worker."""

DEFAULT_WAIT = 600.0
POLL_SECONDS = 0.5
_QUIET_SECONDS = 3.0  # a local worker restarts sooner, and that needs no notice

GONE = (
    "The scheduler went away or cancelled the work; check that it is running, and run the command "
    "again."
)

_Arrivals: TypeAlias = SimpleQueue[dict[Hashable, Any] | BaseException]

logger = logging.getLogger("dask_svecchia")


def patience() -> float:
    """How many seconds to wait for a scheduler or a worker."""
    return float(dask.config.get(WAIT_SETTING, DEFAULT_WAIT))


def capacity(client: Client) -> int:
    """The threads that the cluster has, or that it would scale up to if it adapts."""
    threads = sum(client.nthreads().values())
    # Dask has no public way to ask for the limit of an adaptive cluster.
    most = getattr(getattr(client.cluster, "_adaptive", None), "maximum", math.inf)
    if math.isinf(most):
        return threads
    options = getattr(client.cluster, "new_spec", {}).get("options", {})
    each = options.get("nthreads") or options.get("cores", 1) // (options.get("processes") or 1)
    return max(threads, int(most * each))


def compute(client: Client, results: Sequence[Delayed], advance: Advance) -> list[Any]:
    """The values of `results`, calling `advance` as each arrives.

    Raises
    ------
    ClusterError
        If the cluster has no worker for `patience()` seconds, its jobs all die, a task keeps
        killing or outlasting its workers, or the scheduler goes away.
    """
    distinct = {result.key: result for result in results}
    futures: list[Future] = []
    arrivals: _Arrivals = SimpleQueue()
    values: dict[Hashable, Any] = {}
    try:
        watch(client)
        futures = client.compute(list(distinct.values()))
        keys = {str(future.key) for future in futures}
        # Fetching a result whose worker has just died blocks until another has recomputed it, so
        # a second thread fetches while this one keeps the time.
        fetching = dict(zip(futures, distinct, strict=True))
        threading.Thread(target=_fetch, args=(client, fetching, arrivals), daemon=True).start()
        while len(values) < len(distinct):
            batch = _next_arrival(client, arrivals, keys)
            if isinstance(batch, BaseException):
                raise batch
            values.update(batch)
            for _ in batch:
                advance()
    except KilledWorker as error:
        raise ClusterError(
            f"{error.allowed_failures + 1} workers died while running the task "
            f"{key_split(error.task)}, most likely out of memory or time; give each worker more "
            "memory (--memory-limit) or a longer walltime and lifetime, and read the workers' logs."
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise ClusterError(GONE) from error
    finally:
        # Releasing stops unfinished tasks as cancelling would, but spares those that another
        # thread is also waiting for.
        for future in futures:
            future.release()
    return [values[result.key] for result in results]


def _fetch(client: Client, keys: dict[Future, Any], arrivals: _Arrivals) -> None:
    """Pass on results in batches as they finish, and free the workers' copies."""
    try:
        for batch in as_completed(keys, loop=client.loop).batches():
            values = client.gather(batch)
            for future in batch:
                future.release()
            arrivals.put({keys[f]: value for f, value in zip(batch, values, strict=True)})
    except BaseException as error:
        arrivals.put(error)


def _next_arrival(
    client: Client, arrivals: _Arrivals, keys: set[str]
) -> dict[Hashable, Any] | BaseException:
    vigil = Vigil(client)
    while True:
        check_wanted()
        try:
            return arrivals.get(timeout=POLL_SECONDS)
        except Empty:
            vigil.check(keys)


class Vigil:
    """Waits without limit while there are workers, and for `patience()` while there are none."""

    def __init__(self, client: Client) -> None:
        self._client, self._last_seen, self._announced = client, time.monotonic(), False

    def check(self, keys: set[str]) -> None:
        """Raise if the results with these keys will not come."""
        jobs = getattr(self._client.cluster, "job_queue", None)  # only our own clusters have one
        working, hopeless = _survey(self._client, keys)
        if jobs and not (working or hopeless):
            hopeless = jobs.failure
        if hopeless:
            raise ClusterError(hopeless)
        if working:
            self._last_seen, self._announced = time.monotonic(), False
            return
        waited = time.monotonic() - self._last_seen
        if not self._announced and waited >= min(_QUIET_SECONDS, patience() / 2):
            self._announced = True
            logger.warning("Waiting up to %g s for a worker to join the cluster.", patience())
        if waited >= patience():
            raise ClusterError(
                f"No worker joined the cluster in {patience():g} s; check the job queue, the "
                "workers' logs and that they can reach the scheduler, or wait longer (--wait). "
                f"{jobs.obstacles if jobs else ''}".rstrip()
            )


def _survey(client: Client, keys: set[str]) -> tuple[bool, str | None]:
    """Whether there are workers, and any reason why they cannot finish these results."""
    if client.status == "running":
        with suppress(OSError):
            return bool(client.nthreads()), overrun(client, keys)
    return False, None
