"""Steps that srun starts inside the SLURM job that the driver is in."""

import asyncio
import os
import re
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil
from dask_jobqueue.core import Job

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.queues.commands import CommandError
from dask_svecchia.execution.queues.system import BatchSystem, JobId, JobState
from dask_svecchia.execution.settings import LEAST_MEMORY, AllocationSettings

_MOST_THREADS = 8  # more would queue for the interpreter
_WORKERS_SHARE = 0.8  # of the memory; the rest is left for the driver
_LEAVING_SECONDS = 10.0
# srun would take the whole job's layout, which these tell, for that of each step.
_LAYOUT = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_CPUS_PER_", "SLURM_TRES_", "SLURM_MEM_PER_"),
    *("SLURM_CPU_BIND", "SLURM_DISTRIBUTION", "SLURM_GPUS"),
)


class _JobStep(Job):
    """A script with no directives."""

    config_name = "slurm"  # type: ignore[assignment]

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.job_header = ""  # type: ignore[assignment]


class Allocation(BatchSystem[AllocationSettings]):
    """Each worker is a step, known by its tag and watched through its own srun."""

    name, submitter, job_class = "SLURM", "srun", _JobStep

    def __init__(self, settings: AllocationSettings) -> None:
        super().__init__(_filled(settings))
        self._steps: dict[JobId, asyncio.subprocess.Process] = {}

    def options(self) -> dict[str, Any]:
        return {}

    async def submit(self, script: str, tag: str) -> JobId:
        job = JobId(f"{os.environ['SLURM_JOB_ID']}-{tag}")
        # With --mem=0 a step reserves no memory, so the others can start. Dask holds it to its own.
        options = [
            *("--job-name=svecchia-worker", "--nodes=1", "--ntasks=1", "--exact", "--mem=0"),
            *(f"--cpus-per-task={self.settings.cores}", "--gres=none", "--mpi=none"),
            *("--export=ALL", *self.settings.directives),
        ]
        try:
            with self.log(script, job).open("wb") as log:
                self._steps[job] = await asyncio.create_subprocess_exec(
                    *("srun", *options, "bash", "-c", script),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env={k: v for k, v in os.environ.items() if not k.startswith(_LAYOUT)},
                    start_new_session=True,
                )
        except OSError as error:
            raise CommandError(f"{error.filename}: {error.strerror}") from None
        return job

    async def find(self, script: str, tag: str) -> JobId | None:
        return next((job for job in self._steps if job.number.endswith(tag)), None)

    async def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        running = (job for job in jobs if self._steps[job].returncode is None)
        return {job: JobState(False, self._obstacle(job)) for job in running}

    async def cancel(self, job: JobId) -> None:
        step = self._steps.pop(job)
        for end in step.terminate, step.kill:  # srun passes the first on to its step
            with suppress(ProcessLookupError, TimeoutError):
                end()
                await asyncio.wait_for(step.wait(), _LEAVING_SECONDS)

    def log(self, script: str, job: JobId) -> Path:
        return Path(self.settings.log_dir, f"svecchia-worker-{job.number}.log").absolute()

    def _obstacle(self, job: JobId) -> str:
        with suppress(OSError):
            said = self.log("", job).read_bytes().strip().rpartition(b"\n")[2]
            if re.search(b"step creation.* disabled", said):
                return "cores that other steps hold (start the driver without srun)"
        return ""


def _filled(given: AllocationSettings) -> AllocationSettings:
    """With the sizes that were left to the job, once they are known to fit in it."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    if not (listed and os.environ.get("SLURM_JOB_ID")):
        raise ClusterError(
            "'kind: allocation' runs inside a SLURM job, and this is none; start the command with "
            "sbatch or salloc, or use 'kind: slurm'."
        )
    nodes = [int(cores) for cores, times in listed for _ in range(int(times or 1))]
    even = max(k for k in range(1, _MOST_THREADS + 1) if all(n % k == 0 for n in nodes))
    several = (given.workers or _number("SLURM_NTASKS")) > len(nodes)
    cores = given.cores or _number("SLURM_CPUS_PER_TASK") or (1 if several else even)
    room = sum(count // cores for count in nodes)
    if (workers := given.workers or max(room, 1)) > room:
        raise ClusterError(
            f"This job has room for {room} workers of {cores} cores, not {workers}; lower workers "
            "or cores in the cluster file, or ask for a larger job."
        )
    a_node = 2**20 * _number("SLURM_MEM_PER_NODE") or psutil.virtual_memory().total
    a_core = 2**20 * _number("SLURM_MEM_PER_CPU") or a_node / max(nodes)
    if (memory := given.memory or int(_WORKERS_SHARE * cores * a_core)) < LEAST_MEMORY:
        raise ClusterError(
            f"This job leaves each worker {memory / 1e6:.0f} MB; ask for more memory, or set "
            "memory or more cores in the cluster file."
        )
    return replace(given, workers=workers, cores=cores, memory=memory)


def _number(variable: str) -> int:
    return int(text) if (text := os.environ.get(variable, "")).isdecimal() else 0
