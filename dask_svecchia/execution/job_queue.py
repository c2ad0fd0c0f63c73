"""Sees each of Dask's jobs through the queue, until its worker has connected.

dask-jobqueue submits a job once, and learns neither that it was refused nor that it died. Here
Dask still decides how many jobs there should be, and replaces those whose workers leave.
"""

import asyncio
import logging
import re
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from dask_svecchia.execution.queues.commands import CommandError
from dask_svecchia.execution.queues.logs import last_words
from dask_svecchia.execution.queues.system import (
    BatchSystem,
    JobId,
    JobState,
    is_final,
    is_unanswered,
)

TRIES = 3
"""How many jobs in a row may die in one place before that place is given a rest."""

_REST_SECONDS = 600.0
_TICK_SECONDS = 0.25
_SOONEST, _LATEST = 1.0, 30.0  # seconds before the system is asked the same thing again
_SUBMITTING_SECONDS = 10.0  # that closing waits for a submission, to learn which job to cancel
_CANCEL_TRIES = 3
_LOOKS = 3  # a busy controller may list a job only some time after it failed to answer

logger = logging.getLogger("dask_svecchia")


@dataclass(eq=False)
class _WorkerSlot:
    """One worker that Dask wants, and the latest job that is to run it."""

    script: str
    job: JobId | None = None
    tag: str = ""  # of the latest submission
    looks: int = 0  # how often it is still to be looked for, since that got no clear answer
    reason: str = ""  # why it has not started
    connected: bool = False
    deaths: int = 0
    due: float = 0.0
    submitting: "asyncio.Task[None] | None" = None


class JobQueue(SchedulerPlugin):
    """Submits jobs one at a time, and again if they are refused or die. Runs in Dask's loop."""

    name = "svecchia-job-queue"

    def __init__(self, system: BatchSystem[Any]) -> None:
        self._system = system
        self._places: dict[str, _WorkerSlot] = {}
        self._said: set[str] = set()
        self._refusal = self._final = self._death = ""
        self._refused_since = self._next_submission = self._submitted = self._polled = 0.0
        self._loops: list[asyncio.Task[None]] = []

    @property
    def failure(self) -> str | None:
        """Why no worker will come, if none will."""
        places = list(self._places.values())
        if self._final and not any(place.job or place.looks for place in places):
            return f"{self._final} That will not pass; correct the cluster file, or ask your site."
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

    def add(self, name: str, script: str) -> None:
        """Begin to keep a job in the queue for the worker `name`."""
        self._places[name] = _WorkerSlot(script)

    async def remove(self, name: str) -> None:
        """Cancel the job of the worker `name`, and submit no other."""
        if (place := self._places.pop(name, None)) is None:
            return
        if place.submitting is not None:
            with suppress(TimeoutError):
                await asyncio.wait_for(place.submitting, _SUBMITTING_SECONDS)
        if place.looks:
            await self._look_for(place)
        if place.job and place.job.number:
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
            ready = time.monotonic() >= max(place.due, self._next_submission)
            wanted = place.looks or not (place.job or place.connected or self._final)
            if self._places.get(name) is place and ready and wanted:
                step = self._look_for if place.looks else self._submit_one
                place.submitting = asyncio.create_task(step(place))
                await asyncio.wait([place.submitting])

    async def _submit_one(self, place: _WorkerSlot) -> None:
        place.tag, place.looks = uuid.uuid4().hex[:10], _LOOKS
        try:
            place.job = await self._system.submit(place.script, place.tag)
        except CommandError as error:
            place.looks *= is_unanswered(str(error))
            self._refused(str(error))
        else:
            # One whose number is unknown is looked for too, but is never submitted twice.
            place.looks *= not place.job.number
            self._accepted()

    async def _look_for(self, place: _WorkerSlot) -> None:
        try:
            found = await self._system.find(place.script, place.tag)
        except CommandError as error:
            self._unknown(error)
            self._hold_back()
            return
        if found:
            place.job, place.looks = found, 0
            self._accepted()
        else:
            place.looks -= 1
            self._hold_back()

    def _accepted(self) -> None:
        self._refusal, self._refused_since, self._submitted = "", 0.0, time.monotonic()

    def _refused(self, reason: str) -> None:
        self._hold_back()
        self._refusal = f"{self._system.name} refused a job ({reason})."
        outlook = "It will be submitted again, and work goes on with any others."
        if is_unanswered(reason):
            self._refusal = f"{self._system.name} did not answer for a job ({reason})."
            outlook = "It will be looked for in the queue, and submitted again if it is not there."
        elif is_final(reason):
            self._final = self._refusal
            outlook = "No more will be submitted, and work goes on with the others."
        if not self.failure:
            self._once(re.sub(r"\d+", "", self._refusal), f"{self._refusal} {outlook}")

    def _hold_back(self) -> None:
        now = time.monotonic()
        self._refused_since = self._refused_since or now
        self._next_submission = now + _pause(now - self._refused_since)

    def _unknown(self, error: CommandError) -> None:
        """Nothing is done then, since a second job might be one too many."""
        self._once("unknown", f"Cannot learn how the workers' jobs are doing ({error}).")

    async def _poll(self) -> None:
        waiting = (place for place in self._places.values() if not place.connected)
        awaited = {place.job: place for place in waiting if place.job and place.job.number}
        now = time.monotonic()
        if not awaited or now - self._polled < _pause(now - self._submitted):
            return
        self._polled = now
        try:
            states = await self._system.states(list(awaited))
        except CommandError as error:
            self._unknown(error)
            return
        for job, place in awaited.items():
            if place.connected or place not in self._places.values():
                continue
            state = states.get(job, JobState(ended=True))
            place.reason = "" if state.ended else state.reason
            if state.ended:
                self._bury(place, job, state.reason)
            if state.stuck:
                await self._cancel(job)

    def _bury(self, place: _WorkerSlot, job: JobId, end: str) -> None:
        place.job, place.deaths = None, place.deaths + 1
        resting = place.deaths >= TRIES
        place.due = time.monotonic() + (_REST_SECONDS if resting else 2.0 * (place.deaths - 1))
        subject = f"Job {job.number}" + f" ({end})" * bool(end)
        self._death = last_words(subject, self._system.log(place.script, job))
        if not resting:
            message = "A job ended before its worker connected, and will be submitted again."
            self._once("died", f"{message} {self._death}")
        elif self._scheduler.workers:
            message = f"{TRIES} jobs in a row ended before their workers connected, so work goes on"
            self._once("resting", f"{message} with fewer for now. {self._death}")

    async def _cancel(self, job: JobId) -> None:
        for tries in range(1, _CANCEL_TRIES + 1):
            try:
                await self._system.cancel(job)
                break
            except CommandError as error:
                if tries == _CANCEL_TRIES:
                    logger.warning("Cannot cancel job %s (%s); do so yourself.", job.number, error)
                else:
                    await asyncio.sleep(tries)

    def _once(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            with suppress(OSError):  # the terminal has gone, and the jobs still need keeping
                logger.warning("%s", message)


def _pause(waited: float) -> float:
    """Ask less often the longer nothing has changed, since all users share the controller."""
    return min(max(waited / 4, _SOONEST), _LATEST)
