"""What a `JobQueue` asks of a batch system."""

import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from dask_jobqueue.core import Job

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.settings import WorkerSettings

Given = TypeVar("Given", bound=WorkerSettings)

_UNANSWERED = r"timed? ?out|zero bytes|end of file|connection reset|communication fail"
_PASSING = (
    r"(Max|Grp)Submit|temporarily|try again|unable to contact|cannot connect|not responding"
    r"|would exceed .*limit of jobs|maximum number of jobs|jobs are allowed|job threshold"
)
_FINAL = (
    r"(QOS|Assoc)(M[ai]|Grp\w*Min|GrpWall)|UsageThreshold"
    r"|(invalid|unknown|bad|no such) \w* ?(account|partition|qos|queue|project|resource)"
    r"|unauthori[sz]ed|permission denied|not (permitted|allowed) to"
    r"|(allocation|balance|budget|credits?|hours|account|project)\b.*"
    r"\b(exhausted|expired|overdrawn|used up|depleted|negative|disabled|suspended)"
    r"|(insufficient|not enough|out of|exceed\w*|no active)\b.*"
    r"\b(allocation|balance|budget|credits?|funds|hours|SUs)\b"
)


class JobId(NamedTuple):
    number: str  # empty if the answer to its submission could not be read
    cluster: str | None = None  # if a directive sent the job to another


class JobState(NamedTuple):
    """How a job is doing. One that the system no longer lists has ended."""

    ended: bool
    reason: str = ""  # why it waits, or how it ended
    stuck: bool = False  # it will never run, but stays in the queue until it is cancelled


def is_unanswered(refusal: str) -> bool:
    """Whether a submission got no answer, so that the job may be in the queue all the same."""
    return bool(re.search(_UNANSWERED, refusal, re.IGNORECASE))


def is_final(refusal: str) -> bool:
    """Whether a refusal is known not to pass by itself.

    >>> is_final("AssocGrpCPUMinutesLimit"), is_final("QOSMaxSubmitJobPerUserLimit")
    (True, False)
    """
    return not _is_passing(refusal) and bool(re.search(_FINAL, refusal, re.IGNORECASE))


def may_pass(refusal: str) -> bool:
    """Whether a refusal is known to come from a full queue or a busy controller.

    >>> may_pass("QOSMaxSubmitJobPerUserLimit"), may_pass("invalid partition specified: x")
    (True, False)
    """
    return _is_passing(refusal) or ("submit limit" in refusal and not is_final(refusal))


def _is_passing(refusal: str) -> bool:
    return is_unanswered(refusal) or bool(re.search(_PASSING, refusal, re.IGNORECASE))


class BatchSystem(ABC, Generic[Given]):
    """The coroutines raise `CommandError`. A `tag` is a word that only one submission has."""

    name: ClassVar[str]
    submitter: ClassVar[str]
    job_class: ClassVar[type[Job]]  # which writes the job's script

    def __init__(self, settings: Given) -> None:
        self.settings = settings

    def check(self, script: str) -> None:
        """Raise `ClusterError` if the system can tell that it would never accept this job."""
        if not shutil.which(self.submitter):
            raise ClusterError(
                f"There is no {self.submitter} command here; run on a node of the {self.name} "
                "cluster, or use local workers (--workers)."
            )

    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The arguments of `job_class` that ask for resources."""

    @abstractmethod
    async def submit(self, script: str, tag: str) -> JobId:
        """Put a job in the queue. This may take minutes, as it waits for a busy controller."""

    @abstractmethod
    async def find(self, script: str, tag: str) -> JobId | None:
        """The job that was so submitted, if it is in the queue."""

    @abstractmethod
    async def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        """Of those that the system still lists."""

    @abstractmethod
    async def cancel(self, job: JobId) -> None:
        """End a job, if it has not ended."""

    @abstractmethod
    def log(self, script: str, job: JobId) -> Path:
        """Where its errors go. `%` and a letter stand for any text."""


def directive(script: str, start: str, option: str) -> str | None:
    r"""The value of an option, both given as patterns. Of several such lines, the last holds.

    >>> directive("#PBS -N a\n#PBS -N 'b'", "#PBS", "-N")
    'b'
    """
    found = re.findall(rf"^{start} +(?:{option})[= ]*(\S+)", script, re.MULTILINE)
    return found[-1].strip("'\"") if found else None
