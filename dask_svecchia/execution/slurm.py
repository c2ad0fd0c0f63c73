"""Dask workers as SLURM jobs, through dask-jobqueue."""

import logging
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security
from distributed.deploy.spec import ProcessInterface

from dask_svecchia.errors import ClusterError, InputError
from dask_svecchia.execution.job_queue import JobQueue
from dask_svecchia.execution.overruns import OverrunWatch
from dask_svecchia.execution.settings import SlurmSettings, TlsFiles
from dask_svecchia.execution.slurm_commands import may_pass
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


class _QueuedJob(SLURMJob):
    """A job that a `JobQueue` submits. Its TLS paths are quoted, which dask-jobqueue omits."""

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
        super().__init__(*args, worker_extra_args=[shlex.join(worker_extra_args)], **options)

    async def start(self) -> None:
        # Of several such directives, the last holds.
        logs = re.findall(r"^#SBATCH +(?:-e *|--error[= ]+)(\S+)", str(self.job_header), re.M)
        log = Path(logs[-1].strip("'\"") if logs else "slurm-%j.out").absolute()
        self._job_queue.add(str(self.name), self.job_script(), log)
        await ProcessInterface.start(self)

    async def close(self) -> None:
        await self._job_queue.remove(str(self.name))
        await ProcessInterface.close(self)


class _Cluster(SLURMCluster):
    """Its `job_queue` can tell those who wait for workers why none has come."""

    def __init__(self, walltime_seconds: int, **options: Any) -> None:
        self.job_queue = JobQueue()
        scheduler = {
            **SCHEDULER_OPTIONS,
            "allowed_failures": _ALLOWED_FAILURES,
            "plugins": [self.job_queue, OverrunWatch(walltime_seconds)],
        }
        super().__init__(
            job_cls=_QueuedJob,  # type: ignore[arg-type]  # annotated as an instance upstream
            job_queue=self.job_queue,
            scheduler_options=scheduler,
            **options,
        )


@contextmanager
def slurm_cluster(settings: SlurmSettings, work_dir: str | Path | None) -> Iterator[SLURMCluster]:
    """A scheduler in this process that keeps jobs in the queue, and cancels them at the end."""
    with idle_cluster(settings, work_dir) as cluster:
        _check_accepted(cluster.job_script())
        # Adapting, even between equal limits, is what replaces a job that has ended.
        least = settings.jobs if settings.min_jobs is None else settings.min_jobs
        cluster.adapt(minimum=least, maximum=settings.jobs, interval=1, wait_count=_IDLE_SECONDS)
        yield cluster


@contextmanager
def idle_cluster(settings: SlurmSettings, work_dir: str | Path | None) -> Iterator[SLURMCluster]:
    """The cluster before it has submitted anything. Its `job_script()` is what it would submit."""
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
                settings.walltime_seconds,
                security=security,
                interface=settings.interface,
                silence_logs=logging.CRITICAL,
                **_job_options(settings),
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise ClusterError(
                f"Cannot start the scheduler ({' '.join(str(error).split())}); "
                "check interface, log_dir and tls in the cluster file."
            ) from error
        yield stack.enter_context(cluster)


def _job_options(settings: SlurmSettings) -> dict[str, Any]:
    arguments = ["--no-dashboard", "--dashboard-address", PRIVATE_HTTP]
    if settings.lifetime is not None:
        arguments += ["--lifetime", f"{settings.lifetime:.0f}s"]
        arguments += ["--lifetime-stagger", f"{settings.stagger:.0f}s"]
    return {
        "job_name": "svecchia-worker",
        "queue": settings.partition,
        "account": settings.account,
        "walltime": settings.walltime,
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


def _prologue(settings: SlurmSettings) -> list[str]:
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


def _check_accepted(script: str) -> None:
    """Ask SLURM up front, so that a job which it would never accept is not tried for ever."""
    try:
        subprocess.run(
            ["sbatch", "--test-only"], input=script, text=True, capture_output=True, check=True
        )
    except FileNotFoundError:
        raise ClusterError(
            "There is no sbatch command here; run on a node of the SLURM cluster, "
            "or use local workers (--workers)."
        ) from None
    except subprocess.CalledProcessError as error:
        if not may_pass(reason := " ".join(error.stderr.split())):
            raise ClusterError(
                f"SLURM refuses the workers' job ({reason}); correct the cluster file."
            ) from None
