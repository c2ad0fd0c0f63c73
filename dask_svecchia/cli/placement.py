"""Where a command runs, and where its intermediate files go."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from dask_svecchia.execution.executor import Executor
    from dask_svecchia.storage.scratch import DiskScratch
    from dask_svecchia.surrogate.surrogate import Surrogate


class Site(NamedTuple):
    """An executor, and a work folder that lasts as long as it does."""

    executor: "Executor"
    scratch: "DiskScratch"

    @property
    def settings(self) -> dict[str, Any]:
        """The estimator's parameters that say where it runs."""
        return {"n_jobs": self.executor.threads, "work_dir": self.scratch.folder}

    def load(self, path: str | Path, **settings: Any) -> "Surrogate":
        """Open a saved model to run here, with any of its settings changed."""
        from dask_svecchia.estimators.loading import load_surrogate

        return load_surrogate(path, **settings, **self.settings)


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
    def open(self, output: str | Path, kernels: bool = True) -> Iterator[Site]:
        """Start any cluster, and make a work folder beside `output`. Both end with the block.

        `kernels` says whether the work needs compiled code, as fitting and predicting do.
        """
        from dask_svecchia.execution.clusters import open_executor
        from dask_svecchia.storage.places import local_path
        from dask_svecchia.storage.scratch import DiskScratch

        if kernels and "dask_svecchia.estimators.emulator" not in sys.modules:
            _import_estimator()
        place = local_path(output).absolute()
        beside = next((folder for folder in place.parents if folder.is_dir()), place)
        scratch = DiskScratch(self.work_dir or beside)
        with scratch, open_executor(**{**asdict(self), "work_dir": scratch.folder}) as executor:
            if kernels and executor.remote:
                from dask_svecchia.fit.warming import warm_up

                warm_up(executor.threads)  # so that workers do not each compile, unseen
            yield Site(executor, scratch)


def _import_estimator() -> None:
    """Modules are never garbage, and searching them for it takes a fifth of a short command."""
    gc.disable()
    try:
        import_module("dask_svecchia.estimators.emulator")
        gc.freeze()
    finally:
        gc.enable()
