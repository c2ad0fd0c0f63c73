"""A Dask client, of a cluster started for it or of a scheduler that is already running."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Client

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.local import local_cluster
from dask_svecchia.execution.remote import WAIT_SETTING, logger, patience
from dask_svecchia.execution.settings import LocalSettings, WorkerSettings


@contextmanager
def open_client(
    target: LocalSettings | WorkerSettings | str, wait: float | None, work_dir: str | Path | None
) -> Iterator[Client]:
    """A client of the cluster that `target` describes, or of the scheduler at that address."""
    with dask.config.set({WAIT_SETTING: wait or patience()}):
        if isinstance(target, str):
            with _connect(target) as client:
                yield client
        elif isinstance(target, LocalSettings):
            with local_cluster(target) as cluster, Client(cluster) as client:
                yield client
        else:
            # Importing dask-jobqueue writes a file into the user's Dask configuration folder.
            from dask_svecchia.execution.jobs import job_cluster

            with job_cluster(target, work_dir) as jobs, Client(jobs) as client:
                yield client


def _connect(address: str) -> Client:
    notice = threading.Timer(
        1, logger.warning, ("Waiting up to %g s for the scheduler at %s.", patience(), address)
    )
    notice.start()
    try:
        return Client(address, timeout=patience())
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot connect to a scheduler at {address} ({' '.join(str(error).split())}); "
            "check the address, that it is running, and Dask's TLS settings."
        ) from error
    finally:
        notice.cancel()
