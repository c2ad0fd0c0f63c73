"""Self-contained web pages that say whether to trust a model, and what studies found."""

from dask_svecchia.studies.report.calibration import write_calibration_report
from dask_svecchia.studies.report.model import write_report
from dask_svecchia.studies.report.page import check_page
from dask_svecchia.studies.report.studies import write_study_report
from dask_svecchia.studies.report.sweep import write_sweep_report

__all__ = [
    "check_page",
    "write_calibration_report",
    "write_report",
    "write_study_report",
    "write_sweep_report",
]
