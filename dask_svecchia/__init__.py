"""Fast emulation of computer models with the scaled Vecchia Gaussian process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_svecchia.version import __version__ as __version__

if TYPE_CHECKING:
    from dask_svecchia.display import show_progress as show_progress
    from dask_svecchia.emulator import ScaledVecchia as ScaledVecchia
    from dask_svecchia.emulator import load as load
    from dask_svecchia.errors import EmulatorWarning as EmulatorWarning
    from dask_svecchia.errors import SvecchiaError as SvecchiaError
    from dask_svecchia.execution.clusters import open_executor as open_executor
    from dask_svecchia.execution.executor import Executor as Executor
    from dask_svecchia.geometry.ordering import maximin_order as maximin_order
    from dask_svecchia.geometry.ordering import ordered_neighbors as ordered_neighbors
    from dask_svecchia.storage.datasets import open_runs as open_runs
    from dask_svecchia.storage.runs import Dataset as Dataset
    from dask_svecchia.storage.writers import write_runs as write_runs
    from dask_svecchia.studies.batch import emulate_batch as emulate_batch
    from dask_svecchia.studies.choosing.design import latin_hypercube as latin_hypercube
    from dask_svecchia.studies.choosing.design import next_runs as next_runs
    from dask_svecchia.studies.choosing.improvement import (
        log_expected_improvement as log_expected_improvement,
    )
    from dask_svecchia.studies.choosing.optimizer import Optimizer as Optimizer
    from dask_svecchia.studies.choosing.suggestions import suggest_runs as suggest_runs
    from dask_svecchia.studies.fields.basis import compress as compress
    from dask_svecchia.studies.fields.emulator import FieldEmulator as FieldEmulator
    from dask_svecchia.studies.report import write_report as write_report
    from dask_svecchia.studies.report import write_sweep_report as write_sweep_report
    from dask_svecchia.studies.scores import score as score
    from dask_svecchia.studies.sensitivity import main_effects as main_effects
    from dask_svecchia.studies.sensitivity import sobol_indices as sobol_indices
    from dask_svecchia.studies.sweep import cross_validate as cross_validate
    from dask_svecchia.studies.sweep import open_sweep as open_sweep

# Names are imported on first use, so that the command starts without numba or scikit-learn.
_HOMES = {
    "Dataset": "storage.runs",
    "EmulatorWarning": "errors",
    "Executor": "execution.executor",
    "FieldEmulator": "studies.fields.emulator",
    "Optimizer": "studies.choosing.optimizer",
    "ScaledVecchia": "emulator",
    "SvecchiaError": "errors",
    "compress": "studies.fields.basis",
    "cross_validate": "studies.sweep",
    "emulate_batch": "studies.batch",
    "latin_hypercube": "studies.choosing.design",
    "load": "emulator",
    "log_expected_improvement": "studies.choosing.improvement",
    "main_effects": "studies.sensitivity",
    "maximin_order": "geometry.ordering",
    "next_runs": "studies.choosing.design",
    "open_executor": "execution.clusters",
    "open_runs": "storage.datasets",
    "open_sweep": "studies.sweep",
    "ordered_neighbors": "geometry.ordering",
    "score": "studies.scores",
    "show_progress": "display",
    "sobol_indices": "studies.sensitivity",
    "suggest_runs": "studies.choosing.suggestions",
    "write_report": "studies.report",
    "write_runs": "storage.writers",
    "write_sweep_report": "studies.report",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
