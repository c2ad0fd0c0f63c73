"""Sees each of Dask's SLURM jobs through the queue, until its worker has connected.

dask-jobqueue submits a job once, and learns neither that it was refused nor that it died. Here
Dask still decides how many jobs there should be, and replaces those whose workers leave.
"""

import asyncio
import logging
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from distributed import Scheduler, SchedulerPlugin

from dask_svecchia.execution import slurm_commands as slurm
from dask_svecchia.execution.slurm_commands import JobId, SlurmError

TRIES = 3
"""How many jobs in a row may die in one place before that place is given a rest."""

_REST_SECONDS = 600.0
_TICK_SECONDS = 0.25
_SOONEST, _LATEST = 1.0, 30.0  # seconds before SLURM is asked the same thing again
_SUBMITTING_SECONDS = 10.0  # that closing waits for sbatch, to learn which job to cancel

logger = logging.getLogger("dask_svecchia")


@dataclass(eq=False)
class _WorkerSlot:
    """One worker that Dask wants, and the latest job that is to run it."""

    script: str
    log: Path  # as SLURM was given it, with % patterns
    job: JobId | None = None
    reason: str = ""  # why SLURM has not started it
    connected: bool = False
    deaths: int = 0
    due: float = 0.0
    submitting: "asyncio.Task[None] | None" = None


class JobQueue(SchedulerPlugin):
    """Submits jobs one at a time, and again if they are refused or die. Runs in Dask's loop."""

    name = "svecchia-job-queue"

    def __init__(self) -> None:
        self._places: dict[str, _WorkerSlot] = {}
        self._said: set[str] = set()
        self._refusal = self._death = ""
        self._refused_since = self._next_submission = self._submitted = self._polled = 0.0
        self._loops: list[asyncio.Task[None]] = []

    @property
    def failure(self) -> str | None:
        """Why no worker will come, if none will."""
        places = list(self._places.values())
        if places and all(place.deaths >= TRIES and not place.connected for place in places):
            return (
                f"Every job ended before its worker connected, {TRIES} times in a row. "
                f"{self._death}"
            )
        return None

    @property
    def obstacles(self) -> str:
        """Sentences on what has kept workers away."""
        reasons = Counter(p.reason for p in list(self._places.values()) if p.reason)
        pending = ", ".join(f"{count} for {reason}" for reason, count in reasons.items())
        parts = pending and f"Jobs are waiting in the queue: {pending}.", self._refusal, self._death
        return " ".join(filter(None, parts))

    def add(self, name: str, script: str, log: Path) -> None:
        """Begin to keep a job in the queue for the worker `name`."""
        self._places[name] = _WorkerSlot(script, log)

    async def remove(self, name: str) -> None:
        """Cancel the job of the worker `name`, and submit no other."""
        if (place := self._places.pop(name, None)) is None:
            return
        if place.submitting is not None:
            with suppress(TimeoutError):
                await asyncio.wait_for(place.submitting, _SUBMITTING_SECONDS)
        if place.job is not None:
            await self._cancel(place.job)

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._loops = [asyncio.create_task(self._repeat(f)) for f in (self._submit, self._poll)]

    async def close(self) -> None:
        for loop in self._loops:
            loop.cancel()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        if place := self._places.get(str(scheduler.workers[worker].name)):
            place.connected, place.reason = True, ""

    async def _repeat(self, step: Callable[[], Awaitable[None]]) -> None:
        while True:
            await step()
            await asyncio.sleep(_TICK_SECONDS)

    async def _submit(self) -> None:
        for name, place in sorted(self._places.items(), key=lambda each: each[1].deaths):
            wanted = self._places.get(name) is place and place.job is None and not place.connected
            if wanted and time.monotonic() >= max(place.due, self._next_submission):
                place.submitting = asyncio.create_task(self._submit_one(place))
                await asyncio.wait([place.submitting])

    async def _submit_one(self, place: _WorkerSlot) -> None:
        try:
            place.job = await slurm.submit(place.script)
        except SlurmError as error:
            now = time.monotonic()
            self._refused_since = self._refused_since or now
            self._next_submission = now + _pause(now - self._refused_since)
            self._refusal = f"SLURM refused a job ({error})."
            self._once(
                re.sub(r"\d+", "", self._refusal),
                f"{self._refusal} It will be submitted again, and work goes on with any others.",
            )
        else:
            self._refusal, self._refused_since, self._submitted = "", 0.0, time.monotonic()

    async def _poll(self) -> None:
        awaited = {p.job: p for p in self._places.values() if p.job and not p.connected}
        now = time.monotonic()
        if not awaited or now - self._polled < _pause(now - self._submitted):
            return
        self._polled = now
        try:
            states = await slurm.states(list(awaited))
        except SlurmError as error:  # so nothing is known, and a second job might be one too many
            self._once("squeue", f"Cannot learn how the workers' jobs are doing ({error}).")
            return
        for job, place in awaited.items():
            if place.connected or place not in self._places.values():
                continue
            state = states[job]
            place.reason = state.reason if state.name == "PENDING" and not state.ended else ""
            if state.ended:
                self._bury(place, job, state.name)
                if state.name == "PENDING":
                    await self._cancel(job)

    def _bury(self, place: _WorkerSlot, job: JobId, state: str) -> None:
        place.job, place.deaths = None, place.deaths + 1
        resting = place.deaths >= TRIES
        place.due = time.monotonic() + (_REST_SECONDS if resting else 2.0 * (place.deaths - 1))
        self._death = slurm.last_words(job, state, place.log)
        if not resting:
            message = "A job ended before its worker connected, and will be submitted again."
            self._once("died", f"{message} {self._death}")
        elif self._scheduler.workers:
            message = f"{TRIES} jobs in a row ended before their workers connected, so work goes on"
            self._once("resting", f"{message} with fewer for now. {self._death}")

    async def _cancel(self, job: JobId) -> None:
        try:
            await slurm.cancel(job)
        except SlurmError as error:
            logger.warning("Cannot cancel job %s (%s); run scancel yourself.", job.number, error)

    def _once(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            with suppress(OSError):  # the terminal has gone, and the jobs still need keeping
                logger.warning("%s", message)


def _pause(waited: float) -> float:
    """Ask less often the longer nothing has changed, since all users share the controller."""
    return min(max(waited / 4, _SOONEST), _LATEST)
