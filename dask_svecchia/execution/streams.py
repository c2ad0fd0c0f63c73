"""Tasks that are handed out as places come free, and whose results are taken as they arrive."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, Protocol

from dask_svecchia.execution.arrivals import arrived
from dask_svecchia.execution.executor import Executor


class Stream(Protocol):
    """One function's tasks, each of which takes so many cores."""

    @property
    def places(self) -> int:
        """How many can run at once when all workers are there."""

    def submit(self, item: Any) -> None:
        """Begin a task."""

    def take(self, seconds: float) -> list[tuple[Any, Any]]:
        """The items that have finished, each with its result. It waits so long for the first."""


@contextmanager
def streaming(executor: Executor, function: Callable[[Any], Any], cores: int) -> Iterator[Stream]:
    """Leaving the block drops the tasks that have not begun, and does not wait for the others."""
    if executor.client is not None:
        from dask_svecchia.execution.remote_stream import RemoteStream

        with RemoteStream(executor.client, function, cores) as stream:
            yield stream
        return
    local = _LocalStream(function, max(1, executor.threads // cores))
    try:
        yield local
    finally:
        local.pool.shutdown(wait=False, cancel_futures=True)


class _LocalStream:
    def __init__(self, function: Callable[[Any], Any], places: int) -> None:
        self.places, self.pool = places, ThreadPoolExecutor(places)
        self._function, self._finished = function, SimpleQueue[Any]()

    def submit(self, item: Any) -> None:
        future = self.pool.submit(self._function, item)
        future.add_done_callback(lambda _: self._finished.put((item, future)))

    def take(self, seconds: float) -> list[tuple[Any, Any]]:
        return [(item, future.result()) for item, future in arrived(self._finished, seconds)]
