"""Grid Engine: qsub, qstat and qdel."""

import getpass
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dask_jobqueue.sge import SGEJob

from dask_svecchia.execution.queues.commands import CommandError, run
from dask_svecchia.execution.queues.system import BatchSystem, JobId, JobState, directive
from dask_svecchia.execution.settings import SgeSettings

_START = r"#\$"


class Sge(BatchSystem[SgeSettings]):
    """A tag ends the job's name."""

    name, submitter, job_class = "Grid Engine", "qsub", SGEJob

    def options(self) -> dict[str, Any]:
        """dask-jobqueue asks for neither cores nor memory, which is counted by the slot."""
        given = self.settings
        slots = [f"-pe {given.parallel_environment} {given.cores}"] * (given.cores > 1)
        memory = f"mem_free={math.ceil(given.memory / given.cores / 2**20)}M"
        return {
            "queue": given.partition,
            "project": given.account,
            "walltime": given.clock,
            "resource_spec": given.resources or memory,
            "job_extra_directives": ["-S /bin/bash", "-V", *slots, *given.directives],
        }

    async def submit(self, script: str, tag: str) -> JobId:
        name = f"{directive(script, _START, '-N ')}-{tag}"
        answer = await run("qsub", "-N", name, given=script, seconds=None)
        found = re.search(r"^(?:Your job )?(\d+)(?: \(|$)", answer, re.MULTILINE)
        return JobId(found[1] if found else "")

    async def find(self, script: str, tag: str) -> JobId | None:
        return next((job for job, name, _ in await _listed() if name.endswith(tag)), None)

    async def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        return {job: _state(letters) for job, _, letters in await _listed()}

    async def cancel(self, job: JobId) -> None:
        await run("qdel", job.number, harmless="does not exist|already in deletion")

    def log(self, script: str, job: JobId) -> Path:
        place = (directive(script, _START, "-o ") or "./").replace("$JOB_ID", job.number)
        return Path(place + f"%x.o{job.number}" * place.endswith("/")).absolute()


async def _listed() -> list[tuple[JobId, str, str]]:
    """The user's jobs, each with its name and state. The plain listing cuts names short."""
    try:
        listing = ElementTree.fromstring(await run("qstat", "-xml", "-u", getpass.getuser()))
    except ElementTree.ParseError as error:
        raise CommandError(f"qstat's answer is not XML: {error}") from None
    keys = "JB_job_number", "JB_name", "state"
    rows = ([job.findtext(key, "") for key in keys] for job in listing.iter("job_list"))
    return [(JobId(number), name, letters) for number, name, letters in rows]


def _state(letters: str) -> JobState:
    if "E" in letters:
        return JobState(True, letters, stuck=True)
    return JobState(False, "a hold" if "h" in letters else "its turn" if "q" in letters else "")
