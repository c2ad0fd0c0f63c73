"""Notices a task that takes longer than workers live, and so would be restarted for ever.

Dask counts no failure when a worker retires, and many before it blames a task for a walltime.
"""

import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any
from weakref import WeakSet

from dask.utils import key_split
from distributed import Client, Scheduler, SchedulerPlugin
from distributed.scheduler import TaskState, WorkerState

from dask_svecchia.execution.losses import report_losses

_TOPIC = "svecchia-overruns"
# A task that began late in a worker's life is not to blame, so each loss counts as the share of
# that life which it took. This is three tries from the start, allowing for the start itself.
_MOST_LIVES = 2.5
_NEAR_WALLTIME = 0.7  # the share of it that a worker has seen, given a slow start

_watched: WeakSet[Client] = WeakSet()


class OverrunWatch(SchedulerPlugin):
    """Logs an event for each such task, and leaves the decision to the client that wants it."""

    name = _TOPIC
    idempotent = True

    def __init__(self, walltime: float | None = None) -> None:
        self._walltime = walltime
        self._workers: dict[str, tuple[WorkerState, float]] = {}
        self._expired: set[str] = set()
        self._lives: dict[Any, float] = {}

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        for worker in scheduler.workers:
            self.add_worker(scheduler, worker)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._workers[worker] = scheduler.workers[worker], time.time()

    def log_event(self, topic: str, msg: Any) -> None:
        """By the time of the hook `remove_worker`, the worker's tasks have been taken from it."""
        if topic not in self._workers or not isinstance(msg, dict):
            return
        # A worker that has nobody to hand its results to closes without having retired.
        retired = str(msg.get("stimulus_id")).startswith("worker-close-gracefully")
        if retired or msg.get("reason") == "worker-lifetime-reached":
            self._expired.add(topic)
        if msg.get("action") == "remove-worker":
            worker, joined = self._workers.pop(topic)
            life = max(time.time() - joined, 1e-3)
            if topic in self._expired:
                self._expired.remove(topic)
                self._charge(worker, life, "lifetime")
            elif self._walltime and life >= _NEAR_WALLTIME * self._walltime:
                self._charge(worker, life, "walltime")

    def _charge(self, worker: WorkerState, life: float, setting: str) -> None:
        tasks = self._scheduler.tasks
        self._lives = {key: lives for key, lives in self._lives.items() if key in tasks}
        unheard = max(time.time() - worker.last_seen, 0.0)  # any task may have begun since
        for task in worker.processing:
            seconds = min(worker.executing.get(task, 0.0) + unheard, life)
            self._lives[task.key] = self._lives.get(task.key, 0.0) + seconds / life
            if self._lives[task.key] >= _MOST_LIVES:
                remedy = "lifetime, and walltime with it," if setting == "lifetime" else setting
                message = (
                    f"The task {key_split(task.key)} keeps being cut off when its worker reaches "
                    f"its {setting}, last after {seconds:.0f} s; raise {remedy} in the cluster's "
                    "settings."
                )
                self._scheduler.log_event(_TOPIC, {"message": message, "for": _wanted(task)})


def _wanted(task: TaskState) -> list[str]:
    """The results that clients are waiting for, and that need `task`."""
    seen, unvisited = {task}, [task]
    while unvisited:
        fresh = unvisited.pop().dependents - seen
        seen |= fresh
        unvisited += fresh
    return [str(each.key) for each in seen if each.who_wants]


def watch(client: Client) -> None:
    """Have the client's scheduler watched, if it is not already."""
    if client not in _watched:
        with suppress(ValueError):  # raised by a scheduler whose owner has blocked plugins
            client.register_plugin(OverrunWatch())
            report_losses(client)
        _watched.add(client)


def overrun(client: Client, keys: Collection[str]) -> str | None:
    """Why one of the results with these keys will never be finished, if that is so."""
    for _, event in client.get_events(_TOPIC):
        if any(key in keys for key in event["for"]):
            return event["message"]
    return None
