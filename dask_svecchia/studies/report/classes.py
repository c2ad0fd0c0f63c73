"""The verdict, pictures and table that show how a classifier did on some runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.report.page import Cases, picture
from dask_svecchia.studies.report.plots import (
    GUIDE,
    INK,
    LONGEST_NAME,
    plot_relevance,
    prepared,
    short,
)
from dask_svecchia.summary.verdict import LEVEL, SLACK, Finding, Verdict, percent, verdict_on

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES = (0.02, 0.2, 0.4, 0.6, 0.8, 0.98)
_WORST_RUNS, _WIDTH = 10, 4
_SLACK = SLACK / (1 - LEVEL)  # the share by which the misses of intervals may be off


def verdict_on_classes(
    error: float, expected: float, rate: float, share: float, runs: int
) -> Verdict:
    """For an `error` rate that the chances `expected`, where the rarer class has this `rate`.

    The Brier score is this `share` of that of guessing the rate, and is graded as an RMSE's is.
    """
    low, high = _plausible(error, runs)
    accuracy = verdict_on(share, 1.0, LEVEL, runs).accuracy._replace(
        evidence=f"It puts {percent(error)} of {runs:,} runs in the wrong class, and the commoner "
        f"class would miss {percent(rate)}. Its Brier score is {percent(share)} of a guess's."
    )
    evidence = (
        f"Its chances expect to miss {percent(expected)} of runs; allowing for luck, it misses "
        f"{low:.1%} to {high:.1%}."
    )
    if expected * (1 + _SLACK) < low:
        return Verdict(accuracy, Finding("poor", "Too confident", evidence))
    if expected * (1 - _SLACK) > high:
        return Verdict(accuracy, Finding("fair", "Too cautious", evidence))
    return Verdict(accuracy, Finding("good", "Chances hold", evidence))


def _plausible(share: float, runs: int) -> tuple[float, float]:
    """The 95% interval of a rate that gave this share of so many runs."""
    from scipy.stats import binomtest

    low, high = binomtest(round(share * runs), runs).proportion_ci()
    return low, high


def class_panels(
    inputs: Sequence[str], relevance: Floats, labels: Sequence[Any], sample: Cases, worst: Cases
) -> dict[str, Any]:
    """The cases' values are 1 for the second of the `labels`. The `worst` come worst first."""
    columns = np.argsort(-relevance, kind="stable")[:_WIDTH]
    runs = zip(*(field[:_WORST_RUNS] for field in worst), strict=True)
    return {
        "sampled": len(sample.row),
        "reliability": picture(_plot_reliability, sample.actual, sample.predicted, str(labels[1])),
        "relevance": picture(plot_relevance, inputs, relevance),
        "columns": [inputs[k] for k in columns],
        "worst": [(row, labels[int(y)], 1 - abs(y - p), x[columns]) for row, x, y, p, _ in runs],
    }


def _plot_reliability(actual: Floats, chances: Floats, label: str, *, ax: "Axes") -> None:
    ax = prepared(ax, f"Chance of {short(label, LONGEST_NAME)} (%)", "Runs of that class (%)")
    ax.plot([0, 100], [0, 100], color=GUIDE, linewidth=0.8, linestyle="--")
    bins = np.digitize(chances, _EDGES)
    for rows in (bins == each for each in np.unique(bins)):
        said, share = 100 * chances[rows].mean(), actual[rows].mean()
        ax.vlines(said, *100 * np.array(_plausible(share, int(rows.sum()))), color=INK, alpha=0.6)
        ax.plot(said, 100 * share, "o", color=INK, markersize=4)
