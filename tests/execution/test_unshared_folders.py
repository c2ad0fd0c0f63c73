"""A worker in a mount namespace of its own, where the folder `private` is an empty disk."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import dask_svecchia as sv
from dask_svecchia.errors import ClusterError, StoreError
from dask_svecchia.execution.workers import SCHEDULER_OPTIONS
from dask_svecchia.storage.memory import as_runs
from tests.cli.conftest import shell  # noqa: F401


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The scheduler's address, and `private`. Its other worker sees everything."""
    private = tmp_path_factory.mktemp("private").resolve()
    hidden = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(private)]
    try:
        subprocess.run([*hidden, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("mount namespaces are not allowed here")
    x = np.linspace(0, 1, 30)
    pd.DataFrame({"x": x, "y": np.sin(x)}).to_csv(private / "runs.csv", index=False)
    sv.write_runs(sv.open_runs(private / "runs.csv"), private / "runs.zarr")
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(
        n_workers=1, processes=False, scheduler_kwargs=SCHEDULER_OPTIONS, **options
    ) as cluster:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        worker += ["--host=127.0.0.1", "--no-nanny", "--no-dashboard"]
        with subprocess.Popen([*hidden, *worker, "--dashboard-address=127.0.0.1:0"]) as process:
            try:
                cluster.wait_for_workers(2, timeout=90)
                yield cluster.scheduler_address, private
            finally:
                process.kill()


@pytest.mark.parametrize(
    "command",
    ["fit {data} {out}/m.zarr", "cv {data} --out {out}/cv", "batch {data} --out {out}/b -q {data}"],
)
@pytest.mark.parametrize("fault", ["the data in", "the work folder", "the output's folder"])
def test_the_one_at_fault_is_named_before_any_work(shell, site, command, fault):  # noqa: F811
    address, private = site
    data = private / ("runs.zarr" if "data" in fault else "runs.csv")
    out, work = (private if word in fault else "." for word in ("output", "work"))
    line = command.format(data=data, out=out).replace("-q ", "--queries ")
    result = shell(f"{line} --work-dir {work} --cluster {address}", 1)
    assert f"cannot see {fault} {private}" in result.stderr and "Estimating" not in result.stderr
    assert sorted(path.name for path in private.iterdir()) == ["runs.csv", "runs.zarr"]


def test_python_is_told_alike(site, tmp_path):
    address, private = site
    runs, model = sv.open_runs(private / "runs.csv"), sv.ScaledVecchia(work_dir=tmp_path)
    with Client(address, set_as_default=False) as client:
        there = {"executor": sv.Executor(client=client)}
        with pytest.raises(ClusterError, match="cannot see the data in"):
            model.fit(private / "runs.zarr", **there)
        with pytest.raises(ClusterError, match="cannot see the work folder"):
            sv.ScaledVecchia(work_dir=private).fit(runs, **there)
        with pytest.raises(ClusterError, match="cannot see the output's folder"):
            sv.cross_validate({"a": runs}, private / "cv", estimator=model, **there)
        with pytest.raises(ClusterError, match="cannot see the output's folder"):
            sv.write_runs(runs, private / "copy.zarr", **there)


def test_a_store_that_has_gone_is_not_called_damaged(tmp_path):
    sv.write_runs(as_runs(np.eye(3), np.ones(3)), tmp_path / "runs.zarr")
    runs = sv.open_runs(tmp_path / "runs.zarr")
    (tmp_path / "runs.zarr").rename(tmp_path / "moved.zarr")
    with pytest.raises(StoreError, match=r"There is no .*runs\.zarr .*every worker"):
        runs.load()
