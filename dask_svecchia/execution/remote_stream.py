"""A `Stream` on a Dask cluster."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from queue import SimpleQueue
from typing import Any, Self

from distributed import Client, Future, KilledWorker, Worker, WorkerPlugin
from distributed.comm import CommClosedError

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.arrivals import WorkerLost, arrived
from dask_svecchia.execution.overruns import watch
from dask_svecchia.execution.packing import Packed
from dask_svecchia.execution.remote import GONE, POLL_SECONDS, Vigil, capacity


class _Places(WorkerPlugin):
    """Gives each worker a resource: how many tasks of so many cores it has room for."""

    idempotent = True

    def __init__(self, cores: int) -> None:
        self.name, self._cores = f"svecchia-{cores}-cores", cores

    async def setup(self, worker: Worker) -> None:
        await worker.set_resources(**{self.name: max(1, worker.state.nthreads // self._cores)})


class RemoteStream:
    """A task whose worker is lost runs again on another."""

    def __init__(self, client: Client, function: Callable[[Any], Any], cores: int) -> None:
        self._client, self._function, self._cores = client, Packed(function), cores
        self._open: dict[Future, Any] = {}
        self._finished, self._fetched = SimpleQueue[Future | None](), SimpleQueue[Any]()
        self._vigil, self._looked = Vigil(client), time.monotonic()
        self._resources = None
        watch(client)
        if cores > 1:
            client.register_plugin(plugin := _Places(cores))
            self._resources = {plugin.name: 1}
        self.places = self._count_places()

    def __enter__(self) -> Self:
        threading.Thread(target=self._fetch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.put(None)
        for future in self._open:
            future.release()

    def submit(self, item: Any) -> None:
        task = partial(self._function, item)  # so that Dask does not look inside the item
        future = self._client.submit(task, pure=False, resources=self._resources)
        self._open[future] = item
        future.add_done_callback(self._finished.put)

    def take(self, seconds: float) -> list[tuple[Any, Any]]:
        taken = []
        for future, result, error in arrived(self._fetched, seconds):
            if isinstance(error, CancelledError | CommClosedError):
                raise ClusterError(GONE) from error
            if error and not isinstance(error, KilledWorker):
                raise error
            taken.append((self._open.pop(future), WorkerLost() if error else result))
            future.release()
        if time.monotonic() - self._looked > POLL_SECONDS:
            self._vigil.check({str(future.key) for future in self._open})
            self.places, self._looked = self._count_places(), time.monotonic()
        return taken

    def _count_places(self) -> int:
        return max(1, capacity(self._client) // self._cores)

    def _fetch(self) -> None:
        """A result whose worker has just died is waited for, and the driver must not be."""
        while (future := self._finished.get()) is not None:
            try:
                self._fetched.put((future, future.result(), None))
            except BaseException as error:
                self._fetched.put((future, None, error))
