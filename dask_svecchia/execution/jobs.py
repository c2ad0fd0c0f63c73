"""Dask workers as the jobs of a batch system, through dask-jobqueue."""

import logging
import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.core import Job, JobQueueCluster
from distributed import Security
from distributed.deploy.spec import ProcessInterface

from dask_svecchia.errors import ClusterError, InputError
from dask_svecchia.execution import settings as kinds
from dask_svecchia.execution.job_queue import JobQueue
from dask_svecchia.execution.overruns import OverrunWatch
from dask_svecchia.execution.queues.allocation import Allocation
from dask_svecchia.execution.queues.lsf import Lsf
from dask_svecchia.execution.queues.pbs import Pbs
from dask_svecchia.execution.queues.sge import Sge
from dask_svecchia.execution.queues.slurm import Slurm
from dask_svecchia.execution.queues.system import BatchSystem
from dask_svecchia.execution.settings import TlsFiles, WorkerSettings
from dask_svecchia.execution.workers import (
    DASK_CONFIG,
    PRIVATE_HTTP,
    SCHEDULER_OPTIONS,
    WORKER_ENVIRONMENT,
)

# A job is dear to get back from the queue, so an idle one outlasts the driver's serial steps.
_IDLE_SECONDS = 120
# Every task on a cancelled or pre-empted worker takes the blame for its death.
_ALLOWED_FAILURES = 10

_SYSTEMS: dict[type[WorkerSettings], type[BatchSystem[Any]]] = {
    kinds.SlurmSettings: Slurm,
    kinds.AllocationSettings: Allocation,
    kinds.PbsSettings: Pbs,
    kinds.LsfSettings: Lsf,
    kinds.SgeSettings: Sge,
}


class _QueuedJob(Job):
    """Makes a system's job one that a `JobQueue` submits, and quotes the paths of its TLS files."""

    def __init__(
        self,
        *args: Any,
        job_queue: JobQueue,
        worker_extra_args: list[str],
        security: Security | None,
        **options: Any,
    ) -> None:
        self._job_queue = job_queue
        if security is not None:
            files = security.get_tls_config_for_role("worker")
            worker_extra_args = [
                *worker_extra_args,
                *("--tls-ca-file", files["ca_file"]),
                *("--tls-cert", files["cert"]),
                *("--tls-key", files["key"]),
            ]
        options["worker_extra_args"] = [shlex.join(worker_extra_args)]
        super().__init__(*args, **options)

    async def start(self) -> None:
        self._job_queue.add(str(self.name), self.job_script())
        await ProcessInterface.start(self)

    async def close(self) -> None:
        await self._job_queue.remove(str(self.name))
        await ProcessInterface.close(self)


class _Cluster(JobQueueCluster):
    """Its `job_queue` can tell those who wait for workers why none has come."""

    def __init__(self, system: BatchSystem[Any], **options: Any) -> None:
        self.system, self.job_queue = system, JobQueue(system)
        scheduler = {
            **SCHEDULER_OPTIONS,
            "allowed_failures": _ALLOWED_FAILURES,
            "plugins": [self.job_queue, OverrunWatch(system.settings.walltime_seconds)],
        }
        job: Any = type(system.job_class.__name__, (_QueuedJob, system.job_class), {})
        options |= _job_options(system.settings) | system.options()
        super().__init__(
            job_cls=job, job_queue=self.job_queue, scheduler_options=scheduler, **options
        )


@contextmanager
def job_cluster(settings: WorkerSettings, work_dir: str | Path | None) -> Iterator[_Cluster]:
    """A scheduler in this process that keeps jobs in the queue, and cancels them at the end."""
    with idle_cluster(settings, work_dir) as cluster:
        cluster.system.check(cluster.job_script())
        # Adapting, even between equal limits, is what replaces a job that has ended.
        least, most = cluster.system.settings.limits
        cluster.adapt(minimum=least, maximum=most, interval=1, wait_count=_IDLE_SECONDS)
        yield cluster


@contextmanager
def idle_cluster(settings: WorkerSettings, work_dir: str | Path | None) -> Iterator[_Cluster]:
    """The cluster before it has submitted anything. Its `job_script()` is what it would submit."""
    system = _SYSTEMS[type(settings)](settings)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_CONFIG))
        security = None
        if isinstance(settings.tls, TlsFiles):
            security = _security(settings.tls)
        elif settings.tls == "temporary":
            # The system's temporary folder will not do, as other nodes cannot see it.
            parent = Path(work_dir or ".").absolute()
            security = _security(stack.enter_context(_temporary_credentials(parent)))
        try:
            cluster = _Cluster(
                system,
                security=security,
                interface=settings.interface,
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise ClusterError(
                f"Cannot start the scheduler ({' '.join(str(error).split())}); "
                "check interface, log_dir and tls in the cluster file."
            ) from error
        yield stack.enter_context(cluster)


def _job_options(settings: WorkerSettings) -> dict[str, Any]:
    arguments = ["--no-dashboard", "--dashboard-address", PRIVATE_HTTP, *settings.arguments]
    return {
        "job_name": "svecchia-worker",
        "cores": settings.cores,
        # Dask replaces a lost job only if it held a single worker. Threads also share one cache.
        "processes": 1,
        "memory": settings.memory,
        "log_directory": settings.log_dir,
        "job_extra_directives": list(settings.directives),
        "job_script_prologue": _prologue(settings),
        "python": shlex.quote(sys.executable),
        "local_directory": '"$scratch"' if settings.scratch else None,
        "worker_extra_args": arguments,
    }


def _prologue(settings: WorkerSettings) -> list[str]:
    variables = WORKER_ENVIRONMENT | {
        f"DASK_{key.upper().replace('.', '__')}": str(value) for key, value in DASK_CONFIG.items()
    }
    lines = [*settings.prologue]
    lines += [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]
    if settings.scratch:
        lines += [
            f'scratch="{settings.scratch}/svecchia-$(id -u)"',
            'mkdir -p -m 700 "$scratch"',
            # numba runs what it finds in its cache, so nobody else may have made the folder.
            '[ -O "$scratch" ] && [ ! -L "$scratch" ] ||'
            ' { echo "$scratch is not your own folder; choose another scratch." >&2; exit 1; }',
            'export NUMBA_CACHE_DIR="$scratch/numba"',
        ]
    return lines


@contextmanager
def _temporary_credentials(parent: Path) -> Iterator[TlsFiles]:
    """A new self-signed certificate and its key, in a folder that only their owner can enter."""
    made = Security.temporary()
    with ExitStack() as stack:
        try:
            parent.mkdir(parents=True, exist_ok=True)
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(
                    prefix=".svecchia-tls-", dir=parent, ignore_cleanup_errors=True
                )
            )
            cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
            for path, text in (cert, made.tls_worker_cert), (key, made.tls_worker_key):
                path.touch(mode=0o600)
                path.write_text(text)
        except OSError as error:
            raise ClusterError(
                f"Cannot write a TLS key in {parent} ({error.strerror}); "
                "choose a work_dir (--work-dir) that you can write and every worker can see."
            ) from None
        yield TlsFiles(cert, cert, key)


def _security(files: TlsFiles) -> Security:
    if files.key.stat().st_mode & 0o077:
        raise InputError(f"Other users have access to the TLS key {files.key}; chmod 600 it.")
    paths = {"tls_ca_file": str(files.ca_file)}
    for role in "client", "scheduler", "worker":
        paths |= {f"tls_{role}_cert": str(files.cert), f"tls_{role}_key": str(files.key)}
    return Security(require_encryption=True, **paths)
