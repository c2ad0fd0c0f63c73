"""The public name of the report's plots, which draw on any matplotlib axis."""

from dask_svecchia.studies.report.plots import *  # noqa: F403
from dask_svecchia.studies.report.plots import __all__ as __all__
