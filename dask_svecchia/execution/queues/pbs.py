"""PBS Professional and OpenPBS: qsub, qstat, qselect and qdel."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_jobqueue.pbs import PBSJob

from dask_svecchia.execution.queues.commands import run
from dask_svecchia.execution.queues.system import BatchSystem, JobId, JobState, directive
from dask_svecchia.execution.settings import PbsSettings

_ID = r"^\d+(?:\.[\w.-]+)?$"
_OVER = "Unknown Job Id|Job has finished"


class Pbs(BatchSystem[PbsSettings]):
    """A tag ends the job's name."""

    name, submitter, job_class = "PBS", "qsub", PBSJob

    def options(self) -> dict[str, Any]:
        given = self.settings
        return {
            "queue": given.partition,
            "account": given.account,
            "walltime": given.clock,
            "resource_spec": given.resources,
            "job_extra_directives": ["-S /bin/bash", "-V", *given.directives],
        }

    async def submit(self, script: str, tag: str) -> JobId:
        answer = await run("qsub", "-N", _name(script, tag), given=script, seconds=None)
        return _job_in(answer) or JobId("")

    async def find(self, script: str, tag: str) -> JobId | None:
        return _job_in(await run("qselect", "-N", _name(script, tag)))

    async def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        answer = await run("qstat", "-f", *(job.number for job in jobs), harmless=_OVER)
        # Long lines go on after a tab, and the server's name may be spelled out or not.
        known, found = {job.number.partition(".")[0]: job for job in jobs}, {}
        for entry in answer.replace("\n\t", "").split("Job Id: ")[1:]:
            facts = dict(re.findall(r"^ *(\w+) = (.*)", entry, re.MULTILINE))
            if job := known.get(re.split(r"\D", entry)[0]):
                found[job] = _state(facts.get("job_state", ""), facts.get("comment", ""))
        return found

    async def cancel(self, job: JobId) -> None:
        await run("qdel", job.number, harmless=_OVER)

    def log(self, script: str, job: JobId) -> Path:
        joined = directive(script, "#PBS", "-j") == "oe"
        place = directive(script, "#PBS", "-o" if joined else "-e") or "./"
        name = f"{job.number.partition('.')[0]}.%s.{'OU' if joined else 'ER'}"
        return Path(place + name * place.endswith("/")).absolute()


def _name(script: str, tag: str) -> str:
    return f"{directive(script, '#PBS', '-N')}-{tag}"


def _job_in(answer: str) -> JobId | None:
    return JobId(found[0]) if (found := re.search(_ID, answer, re.MULTILINE)) else None


def _state(letter: str, comment: str) -> JobState:
    if letter == "H" and "too many failed attempts" in comment:
        return JobState(True, comment, stuck=True)
    waiting = {"Q": "its turn", "H": "a hold", "W": "its start time"}.get(letter)
    return JobState(letter in ("F", "C"), (comment or waiting) if waiting else "")
