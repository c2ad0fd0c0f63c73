"""The pictures and the table that both kinds of report give an output."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.studies.report import plots
from dask_svecchia.studies.report.page import picture

MOST_SECTIONS, MOST_LISTED = 6, 100
"""By default so many outputs get a section of their own, and so many a row of the overview."""

_WORST_RUNS = 10


class Cases(NamedTuple):
    """Runs of one output, and their predictions."""

    row: Integers
    x: Floats
    actual: Floats
    predicted: Floats
    standardized: Floats


def panels(
    inputs: Sequence[str], relevance: Floats, sample: Cases, worst: Cases, width: int
) -> dict[str, Any]:
    """Plots of the `sample`, and a table of the largest errors of `worst`, with `width` inputs."""
    columns = np.argsort(-relevance, kind="stable")[:width]
    errors = worst.actual - worst.predicted
    picked = np.argsort(-abs(errors), kind="stable")[:_WORST_RUNS]
    ratio = abs(worst.actual[picked]).max() / (abs(errors).max() or math.inf)
    height = max(1.6, 0.8 + 0.34 * min(len(inputs), 9))
    return {
        "predictions": picture(plots.plot_predictions, sample.actual, sample.predicted),
        "errors": picture(plots.plot_errors, sample.standardized),
        "coverage": picture(plots.plot_coverage, sample.standardized),
        "relevance": picture(plots.plot_relevance, inputs, relevance, size=(3.4, height)),
        "columns": [inputs[k] for k in columns],
        "hidden": len(inputs) - len(columns),
        # Enough to show where actual and predicted part.
        "digits": min(16, 3 + math.ceil(math.log10(max(ratio, 1)))),
        "worst": [
            Cases(*(field[i] for field in worst))._replace(x=worst.x[i, columns]) for i in picked
        ],
    }
