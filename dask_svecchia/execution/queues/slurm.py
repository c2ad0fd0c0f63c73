"""SLURM: sbatch, squeue and scancel."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMJob

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.queues.commands import CommandError, run
from dask_svecchia.execution.queues.system import BatchSystem, JobId, JobState, directive, may_pass
from dask_svecchia.execution.settings import SlurmSettings

_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "SPECIAL_EXIT", "TIMEOUT"),
}


class Slurm(BatchSystem[SlurmSettings]):
    """A tag is in the name of the script's file, so a job's name and comment stay the user's."""

    name, submitter, job_class = "SLURM", "sbatch", SLURMJob

    def options(self) -> dict[str, Any]:
        given = self.settings
        return {"queue": given.partition, "account": given.account, "walltime": given.walltime}

    def check(self, script: str) -> None:
        super().check(script)
        command = ["sbatch", "--test-only"]
        trial = subprocess.run(command, input=script, text=True, capture_output=True, check=False)
        if trial.returncode and not may_pass(reason := " ".join(trial.stderr.split())):
            raise ClusterError(
                f"SLURM refuses the workers' job ({reason}); correct the cluster file, or ask "
                "your site."
            )

    async def submit(self, script: str, tag: str) -> JobId:
        try:
            with tempfile.NamedTemporaryFile("w", suffix=f"-{tag}.sh") as file:
                file.write(script)
                file.flush()
                answer = await run("sbatch", file.name, seconds=None)
        except OSError as error:
            raise CommandError(f"cannot write its script: {error.strerror}") from None
        # Sites print notices too. The second form is that of --parsable.
        for form in r"batch job (\d+)(?: on cluster (\S+))?", r"^(\d+)(?:;(\S+))?$", r"(\d+)()":
            if found := re.search(form, answer, re.MULTILINE):
                return JobId(found[1], found[2] or None)
        return JobId("")

    async def find(self, script: str, tag: str) -> JobId | None:
        clusters = directive(script, "#SBATCH", "-M|--clusters") or ""
        for cluster in clusters.split(","):
            answer = await run("squeue", "--noheader", "--me", "--format=%i %o", *_on(cluster))
            if found := re.search(rf"^(\d+) .*{tag}", answer, re.MULTILINE):
                return JobId(found[1], cluster or None)
        return None

    async def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        found = {}
        for cluster in {job.cluster for job in jobs}:
            numbers = ",".join(job.number for job in jobs if job.cluster == cluster)
            options = "--noheader", "--states=all", f"--jobs={numbers}", "--format=%i %T %r"
            answer = await run("squeue", *options, *_on(cluster), harmless="Invalid job id")
            for number, state, reason in re.findall(r"^(\S+) +(\S+) *(.*)", answer, re.MULTILINE):
                found[JobId(number, cluster)] = _state(state, reason)
        return found

    async def cancel(self, job: JobId) -> None:
        over = "Invalid job id|already complet"
        await run("scancel", *_on(job.cluster), job.number, harmless=over)

    def log(self, script: str, job: JobId) -> Path:
        pattern = directive(script, "#SBATCH", "-e|--error") or "slurm-%j.out"
        return Path(re.sub(r"%\d*[jJA]", job.number, pattern)).absolute()


def _state(name: str, reason: str) -> JobState:
    if name in _ENDED:
        return JobState(True, name)
    if "requeued held" in reason:  # a node could not launch it
        return JobState(True, reason, stuck=True)
    return JobState(False, reason if name == "PENDING" else "")


def _on(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []
