"""Where a job runs, and where its intermediate arrays go, when the caller does not say."""

from collections.abc import Iterable
from pathlib import Path

from dask_svecchia.execution.executor import Executor, active_client
from dask_svecchia.execution.visibility import check_output_folder, check_store, check_work_folder
from dask_svecchia.geometry.partition import cell_rows
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.scratch import MEMORY, DiskScratch, Scratch

PLACEMENT = ("n_jobs", "work_dir")
"""The estimator's parameters that say where it runs, and never change a result."""

_SPILLED_ROWS = 100_000


def executor_for(n_jobs: int | None, *datasets: Dataset) -> Executor:
    """An active client if any of the data are on disk or in Dask; otherwise local threads."""
    in_memory = all(dataset.in_memory for dataset in datasets)
    return Executor.for_jobs(n_jobs, None if in_memory else active_client())


def scratch_for(
    work_dir: str | Path | None, executor: Executor, *datasets: Dataset, spill: bool = False
) -> Scratch:
    """A new folder if workers must share the arrays or the data are large and on disk.

    `spill` is for work that takes far more room than its data.
    """
    large = any(
        (not each.in_memory and each.size > cell_rows(len(each.inputs) + len(each.outputs)))
        or (spill and each.size > _SPILLED_ROWS)
        for each in datasets
    )
    if not (executor.remote or large):
        return MEMORY
    scratch = DiskScratch(work_dir)
    check_visible(executor, scratch.folder.parent, datasets)
    return scratch


def check_visible(
    executor: Executor, work: Path | None, datasets: Iterable[Dataset], out: Path | None = None
) -> None:
    """Name whichever of the output's folder, the work folder and the data some worker lacks."""
    if out is not None:
        check_output_folder(executor, out)
    if work is not None:
        check_work_folder(executor, work)
    for store in (store for dataset in datasets for store in dataset.stores):
        check_store(executor, store)
