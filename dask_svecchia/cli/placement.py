"""Where a command runs, and where its intermediate files go."""

import gc
import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from dask_svecchia.execution.executor import Executor
    from dask_svecchia.storage.scratch import DiskScratch
    from dask_svecchia.surrogate.surrogate import Surrogate

_PASSING = "scratch"


class Site(NamedTuple):
    """An executor, and a work folder that lasts as long as it does."""

    executor: "Executor"
    scratch: "DiskScratch"
    lasting: Path | None = None  # a folder that is still there after a failure

    @property
    def settings(self) -> dict[str, Any]:
        """The estimator's parameters that say where it runs."""
        return {"n_jobs": self.executor.threads, "work_dir": self.lasting or self.scratch.folder}

    def check_seen(self, path: str) -> None:
        """Refuse a file or store that workers are to read, and cannot."""
        from dask_svecchia.execution.visibility import check_store
        from dask_svecchia.storage.places import Place

        if not (place := Place.of(path)).remote:
            check_store(self.executor, place.path)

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
    def open(
        self,
        output: str | Path,
        kernels: bool = True,
        shared: Literal["store", "folder"] | None = None,
        resumes: bool = False,
    ) -> Iterator[Site]:
        """Start any cluster, and make a work folder beside `output`. Both end with the block.

        `kernels` says whether the work needs compiled code, as fitting and predicting do, and
        `shared` what the output is if workers write it. If the work `resumes`, its fit keeps its
        stages until the block succeeds.
        """
        from dask_svecchia.execution.clusters import open_executor
        from dask_svecchia.placement import check_visible
        from dask_svecchia.storage.places import local_path
        from dask_svecchia.storage.scratch import DiskScratch

        if kernels and "dask_svecchia.estimators.emulator" not in sys.modules:
            _import_estimator()
        place = local_path(output).absolute()
        beside = next((folder for folder in place.parents if folder.is_dir()), place)
        work, target = local_path(self.work_dir or beside), Path(os.path.realpath(place))
        with ExitStack() as stack:
            lasting = stack.enter_context(_lasting(work, target)) if resumes else None
            scratch = stack.enter_context(DiskScratch(lasting / _PASSING if lasting else work))
            options = {**asdict(self), "work_dir": scratch.folder}
            executor = stack.enter_context(open_executor(**options))
            if kernels and executor.remote:
                from dask_svecchia.fit.warming import warm_up

                warm_up(executor.threads)  # so that workers do not each compile, unseen
            out = shared and (target if shared == "folder" else target.parent)
            check_visible(executor, work, (), out)
            yield Site(executor, scratch, lasting)


@contextmanager
def _lasting(work: Path, output: Path) -> Iterator[Path | None]:
    """The folder of the fit that writes `output`, cleared of what a killed one cannot reuse."""
    from dask_svecchia.fit.resuming import until_saved
    from dask_svecchia.storage.atomic import clear_unfinished
    from dask_svecchia.storage.resumable import claimed

    name = hashlib.sha256(os.fsencode(output)).hexdigest()[:12]
    with claimed(work.resolve() / f".svecchia-fit-{name}") as folder, until_saved():
        if folder is None:
            yield None
            return
        if (passing := folder / _PASSING).exists():
            shutil.rmtree(passing, ignore_errors=True)
            clear_unfinished(output)
        try:
            yield folder
        finally:
            shutil.rmtree(passing, ignore_errors=True)


def _import_estimator() -> None:
    """Modules are never garbage, and searching them for it takes a fifth of a short command."""
    gc.disable()
    try:
        import_module("dask_svecchia.estimators.emulator")
        gc.freeze()
    finally:
        gc.enable()
