"""Dask workers as SLURM jobs, through dask-jobqueue."""

import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security

from dask_svecchia.errors import ClusterError, InputError
from dask_svecchia.execution.settings import SlurmSettings, TlsFiles
from dask_svecchia.execution.workers import (
    PRIVATE_HTTP,
    SCHEDULER_OPTIONS,
    WORKER_CONFIG,
    WORKER_ENVIRONMENT,
)
from dask_svecchia.storage.shelf import DiskShelf

# A job is dear to get back from the queue, so an idle one outlasts the driver's serial steps.
_IDLE_SECONDS = 120


class _Job(SLURMJob):
    """A job whose TLS paths are quoted, where dask-jobqueue would write them bare."""

    def __init__(
        self, *args: Any, worker_extra_args: list[str], security: Security | None, **options: Any
    ) -> None:
        if security is not None:
            worker_extra_args = [
                *worker_extra_args,
                *("--tls-ca-file", security.tls_ca_file),
                *("--tls-cert", security.tls_worker_cert),
                *("--tls-key", security.tls_worker_key),
            ]
        super().__init__(*args, worker_extra_args=[shlex.join(worker_extra_args)], **options)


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
        security = None
        if isinstance(settings.tls, TlsFiles):
            security = _security(settings.tls)
        elif settings.tls == "temporary":
            # The system's temporary folder will not do, as other nodes cannot see it.
            shelf = DiskShelf(work_dir or Path.cwd())
            stack.enter_context(shelf)
            security = _security(_temporary_credentials(shelf.folder))
        try:
            cluster = SLURMCluster(
                job_cls=_Job,
                security=security,
                interface=settings.interface,
                scheduler_options=SCHEDULER_OPTIONS,
                **_job_options(settings),
            )
        except (OSError, RuntimeError) as error:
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
    config = {f"DASK_{key.upper().replace('.', '__')}": v for key, v in WORKER_CONFIG.items()}
    exports = [f"export {name}={value}" for name, value in (WORKER_ENVIRONMENT | config).items()]
    lines = [*settings.prologue, *exports]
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


def _temporary_credentials(folder: Path) -> TlsFiles:
    """Write a new self-signed certificate and its key, for their owner's eyes only."""
    made = Security.temporary()
    cert, key = folder / "cert.pem", folder / "key.pem"
    for path, text in (cert, made.tls_worker_cert), (key, made.tls_worker_key):
        path.touch(mode=0o600)
        path.write_text(text)
    return TlsFiles(cert, cert, key)


def _security(files: TlsFiles) -> Security:
    if files.key.stat().st_mode & 0o077:
        raise InputError(f"Other users have access to the TLS key {files.key}; chmod 600 it.")
    paths = {"tls_ca_file": str(files.ca_file)}
    for role in "client", "scheduler", "worker":
        paths |= {f"tls_{role}_cert": str(files.cert), f"tls_{role}_key": str(files.key)}
    return Security(require_encryption=True, **paths)


def _check_accepted(script: str) -> None:
    """Ask SLURM up front, because Dask only logs a refused submission and tries again."""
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
        raise ClusterError(
            f"SLURM refuses the workers' job ({' '.join(error.stderr.split())}); "
            "correct the cluster file."
        ) from None
