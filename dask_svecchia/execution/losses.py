"""Tells the user when a worker is lost, or is restarted for its memory."""

import logging
from contextlib import suppress
from typing import Any

from dask.utils import format_bytes
from distributed import Client, Scheduler, SchedulerPlugin, Status

_TOPIC = "svecchia-losses"
_OVER_MEMORY = "worker-restart-memory"  # the topic of a nanny's event

logger = logging.getLogger("dask_svecchia")


class LossWatch(SchedulerPlugin):
    """Logs an event for each worker that goes without having retired."""

    name = _TOPIC
    idempotent = True

    def __init__(self) -> None:
        self._limits: dict[str, int] = {}
        self._told: set[str] = set()  # those that are leaving as planned, or were reported
        self._counts = {"lost": 0, "memory": 0}

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        for worker in scheduler.workers:
            self.add_worker(scheduler, worker)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._limits[worker] = scheduler.workers[worker].memory_limit
        self._told.discard(worker)

    def log_event(self, topic: str, msg: Any) -> None:
        if not isinstance(msg, dict):
            return
        if topic == _OVER_MEMORY:
            self._told.add(worker := msg["worker"])
            limit = f" of {format_bytes(n)}" if (n := self._limits.get(worker)) else ""
            self._tell(
                "memory",
                f"The worker at {worker} reached its memory limit{limit} and was restarted. Its "
                "tasks will run again; if this recurs, give workers more memory or fewer cores.",
            )
        elif topic in self._limits and msg.get("reason") == "worker-lifetime-reached":
            self._told.add(topic)
        elif topic in self._limits and msg.get("action") == "remove-worker":
            planned = msg.get("expected") or self._scheduler.status != Status.running
            if not (planned or topic in self._told):
                self._tell("lost", f"The worker at {topic} was lost. Its tasks will run again.")

    def _tell(self, kind: str, message: str) -> None:
        """The first few of a kind, and then ever fewer."""
        count = self._counts[kind] = self._counts[kind] + 1
        if count <= 3 or count & (count - 1) == 0:
            self._scheduler.log_event(_TOPIC, message + f" That makes {count}." * (count > 1))


def report_losses(client: Client) -> None:
    """From now on, warn of the workers that the client's scheduler loses."""

    def warn(event: tuple[float, str]) -> None:
        with suppress(OSError):  # the terminal has gone
            logger.warning("%s", event[1])

    client.register_plugin(LossWatch())
    client.subscribe_topic(_TOPIC, warn)
