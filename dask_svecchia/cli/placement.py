"""Where a command runs, and where its intermediate files go."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dask_svecchia.errors import InputError

if TYPE_CHECKING:
    from dask_svecchia.execution.executor import Executor
    from dask_svecchia.storage.shelf import DiskShelf


class Site(NamedTuple):
    """An executor, and a work folder that lasts as long as it does."""

    executor: "Executor"
    shelf: "DiskShelf"

    @property
    def settings(self) -> dict[str, Any]:
        """The estimator's parameters that say where it runs."""
        return {"n_jobs": self.executor.threads, "work_dir": self.shelf.folder}


@dataclass(frozen=True)
class Placement:
    """The options that say where to run. See `open_executor`."""

    n_jobs: int = -1
    workers: int | None = None
    memory_limit: str | None = None
    cluster: str | None = None
    wait: float | None = None
    work_dir: str | None = None

    @contextmanager
    def open(self, output: str | Path) -> Iterator[Site]:
        """Start any cluster, and make a work folder beside `output`. Both end with the block."""
        from dask_svecchia.execution.clusters import open_executor
        from dask_svecchia.storage.shelf import DiskShelf

        if self.n_jobs == 0:
            raise InputError("--n-jobs is 0; give a number of threads, or -1 for every core.")
        place = Path(output).absolute()
        beside = next((folder for folder in place.parents if folder.is_dir()), place)
        shelf = DiskShelf(self.work_dir or beside)
        with shelf, open_executor(**{**asdict(self), "work_dir": shelf.folder}) as executor:
            yield Site(executor, shelf)
