"""Cross-validation of data sets × outputs × settings × folds, as one resumable task graph."""

from dask_svecchia.studies.sweep.driver import cross_validate
from dask_svecchia.studies.sweep.result import Sweep, open_sweep

__all__ = ["Sweep", "cross_validate", "open_sweep"]
