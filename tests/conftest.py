"""Fixtures that run the same test on one thread, on two, and on a local cluster."""

import pytest

from dask_svecchia.execution.executor import Executor
from tests.slurm_support import slurm  # noqa: F401


@pytest.fixture(scope="session")
def cluster_executor():
    """Two workers on loopback, open to tests that join by address. Not the default client."""
    from distributed import Client

    from dask_svecchia.execution.local import local_cluster
    from dask_svecchia.execution.settings import LocalSettings

    with (
        local_cluster(LocalSettings(workers=2, tls="none")) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Executor(client=client)


@pytest.fixture(params=["one-thread", "two-threads", "cluster"])
def executor(request):
    if request.param == "cluster":
        return request.getfixturevalue("cluster_executor")
    return Executor(threads=1 if request.param == "one-thread" else 2)
