"""Self-contained web pages that say whether to trust a model or a sweep."""

from dask_svecchia.studies.report.model import write_report
from dask_svecchia.studies.report.page import check_page

__all__ = ["check_page", "write_report"]
