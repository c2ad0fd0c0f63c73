"""sbatch, squeue and scancel, and what their answers and the jobs' logs mean."""

import asyncio
import glob
import os
import re
import signal
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import NamedTuple

_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "SPECIAL_EXIT", "TIMEOUT"),
}
_FORGOTTEN = "FORGOTTEN"  # SLURM drops a job from its list some minutes after the end
_PASSING = re.compile(
    r"(Max|Grp)Submit|temporarily|timed out|unable to contact|try again|^(?!.*(QOS|Assoc)M[ai])"
    r".*submit limit",
    re.IGNORECASE,
)
_ANSWER_SECONDS = 30.0
_CANCEL_TRIES = 3
_LOG_TAIL_BYTES, _QUOTED_CHARACTERS = 8192, 300


class SlurmError(Exception):
    """What a command said when it failed."""


class JobId(NamedTuple):
    number: str
    cluster: str | None  # if a directive sent the job to another


class JobState(NamedTuple):
    name: str
    reason: str = ""

    @property
    def ended(self) -> bool:
        """A job that a node could not launch is put back on hold, and would wait for ever."""
        return self.name in (*_ENDED, _FORGOTTEN) or "requeued held" in self.reason


def may_pass(refusal: str) -> bool:
    """Whether sbatch refused because of a full queue or a busy controller, and not the job.

    >>> may_pass("QOSMaxSubmitJobPerUserLimit"), may_pass("invalid partition specified: x")
    (True, False)
    """
    return bool(_PASSING.search(refusal))


async def submit(script: str) -> JobId:
    """Put a job in the queue. sbatch may take minutes, as it waits for a busy controller."""
    try:
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(script)
            file.flush()
            answer = await _run("sbatch", file.name, seconds=None)
    except OSError as error:
        raise SlurmError(f"cannot write its script: {error.strerror}") from None
    # Sites print notices too. The second form is that of --parsable.
    for form in r"batch job (\d+)(?: on cluster (\S+))?", r"^(\d+)(?:;(\S+))?$", r"(\d+)()":
        if found := re.search(form, answer, re.MULTILINE):
            return JobId(found[1], found[2] or None)
    # A job may be there all the same, so this must not look like a refusal and be repeated.
    return JobId("", None)


async def states(jobs: Sequence[JobId]) -> dict[JobId, JobState]:
    """How each of some jobs is doing."""
    found = {job: JobState(_FORGOTTEN if job.number else "UNKNOWN") for job in jobs}
    for cluster in {job.cluster for job in jobs if job.number}:
        numbers = ",".join(job.number for job in jobs if job.number and job.cluster == cluster)
        options = "--noheader", "--states=all", f"--jobs={numbers}", "--format=%i %T %r"
        try:
            answer = await _run("squeue", *options, *_on(cluster))
        except SlurmError as error:
            if "Invalid job id" not in str(error):
                raise
            continue
        for words in (line.split(maxsplit=2) for line in answer.splitlines()):
            if len(words) > 1 and (job := JobId(words[0], cluster)) in found:
                found[job] = JobState(*words[1:])
    return found


async def cancel(job: JobId) -> None:
    """End a job, if it has not ended."""
    for tries in range(1, _CANCEL_TRIES + 1):
        try:
            await _run("scancel", *_on(job.cluster), job.number)
            return
        except SlurmError as error:
            if re.search("Invalid job id|already complet", str(error)):
                return
            if tries == _CANCEL_TRIES:
                raise
        await asyncio.sleep(tries)


def last_words(job: JobId, state: str, pattern: Path) -> str:
    """A sentence that names the log of a job that has ended, and quotes its last complaint."""
    subject = f"Job {job.number}" + (f" ({state})" if state in _ENDED else "")
    name = re.sub(r"%\d*[jJA]", job.number, str(pattern))
    with suppress(OSError):
        for log in glob.iglob(re.sub(r"%\d*\w", "*", glob.escape(name))):  # noqa: PTH207
            with Path(log).open("rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES))
                lines = file.read().decode(errors="replace").strip().splitlines()
            if complaints := [line for line in lines if " - INFO - " not in line]:
                said = " ".join(complaints[-1].split())[:_QUOTED_CHARACTERS]
                return f"{subject} said {said!r}; read its log, {log}."
            return f"{subject} gave no reason in its log, {log}; check the prologue and memory."
    return f"{subject} left no log at {name}; check that the nodes can write there (log_dir)."


def _on(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


async def _run(*command: str, seconds: float | None = _ANSWER_SECONDS) -> str:
    # A user's own defaults for these commands would hide our jobs from them.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        # In a session of its own, Ctrl-C or a hang-up cannot stop it between acting and answering.
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=DEVNULL,
            stdout=PIPE,
            stderr=PIPE,
            env=environment,
            start_new_session=True,
        )
    except OSError as error:
        raise SlurmError(f"cannot run {command[0]}: {error.strerror}") from None
    try:
        answer, complaint = await asyncio.wait_for(process.communicate(), seconds)
    except TimeoutError:
        raise SlurmError(f"{command[0]} gave no answer in {seconds:g} s") from None
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
    if process.returncode:
        said = " ".join((complaint or answer).decode(errors="replace").split())
        raise SlurmError(said or f"{command[0]} ended with status {process.returncode}")
    return answer.decode(errors="replace")
