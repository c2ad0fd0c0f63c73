"""The public name of the reports' plots, which draw on any matplotlib axis."""

from dask_svecchia.studies.report.plots import *  # noqa: F403
from dask_svecchia.studies.report.plots import __all__ as _OF_MODELS
from dask_svecchia.studies.report.study_plots import *  # noqa: F403
from dask_svecchia.studies.report.study_plots import __all__ as _OF_STUDIES

__all__ = [*_OF_MODELS, *_OF_STUDIES]
