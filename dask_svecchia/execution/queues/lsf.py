"""IBM Spectrum LSF: bsub, bjobs and bkill."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_jobqueue.lsf import LSFJob

from dask_svecchia.execution.queues.commands import run
from dask_svecchia.execution.queues.system import BatchSystem, JobId, JobState, directive
from dask_svecchia.execution.settings import LsfSettings

_ABSENT = "is not found|No .*job found"


class Lsf(BatchSystem[LsfSettings]):
    """A tag ends the job's name."""

    name, submitter, job_class = "LSF", "bsub", LSFJob

    def options(self) -> dict[str, Any]:
        given = self.settings
        hours, minutes = divmod(-(-given.walltime_seconds // 60), 60)
        walltime = f"{hours:02}:{minutes:02}"
        return {"queue": given.partition, "project": given.account, "walltime": walltime}

    async def submit(self, script: str, tag: str) -> JobId:
        # It reads directives only from its input.
        answer = await run("bsub", "-J", _name(script, tag), given=script, seconds=None)
        return JobId(found[1] if (found := re.search(r"Job <(\d+)>", answer)) else "")

    async def find(self, script: str, tag: str) -> JobId | None:
        options = "-noheader", "-o", "jobid", "-J", _name(script, tag)
        answer = await run("bjobs", *options, harmless=_ABSENT)
        return JobId(found[0]) if (found := re.search(r"^\d+", answer, re.MULTILINE)) else None

    async def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        options = "-noheader", "-o", "jobid stat pend_reason", *(job.number for job in jobs)
        answer = await run("bjobs", *options, harmless=_ABSENT)
        rows = re.findall(r"^(\d+) +(\S+) *(.*)", answer, re.MULTILINE)
        return {JobId(number): _state(name, reason.strip(" -;")) for number, name, reason in rows}

    async def cancel(self, job: JobId) -> None:
        await run("bkill", job.number, harmless=f"{_ABSENT}|already finished|being terminated")

    def log(self, script: str, job: JobId) -> Path:
        pattern = directive(script, "#BSUB", "-eo? ") or "%J.err"
        return Path(pattern.replace("%J", job.number)).absolute()


def _name(script: str, tag: str) -> str:
    return f"{directive(script, '#BSUB', '-J ')}-{tag}"


def _state(name: str, reason: str) -> JobState:
    if name in ("DONE", "EXIT", "ZOMBI"):
        return JobState(True, name)
    return JobState(False, (reason or "its turn") if name in ("PEND", "PSUSP") else "")
