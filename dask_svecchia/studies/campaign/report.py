"""The page on a campaign: whether it reached its goal, how, and where runs failed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.campaign.goals.goal import Goal
from dask_svecchia.studies.campaign.outcome import Campaign
from dask_svecchia.studies.campaign.register import DONE, REPORT, Register
from dask_svecchia.studies.report.failures import failure_section
from dask_svecchia.studies.report.page import MOST_LISTED, picture, write_page
from dask_svecchia.studies.report.plots import GUIDE, INK, PALE, prepared
from dask_svecchia.summary.verdict import Finding

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADLINES: dict[str, tuple[Any, str]] = {
    "goal": ("good", "The goal is reached"),
    "budget": ("fair", "The budget is spent"),
    "no goal": ("good", "The runs are made"),
    "stuck": ("poor", "More runs would not help"),
}
_SIZE = (4.6, 2.9)


def write_campaign_report(
    campaign: Campaign, goal: Goal | None, warnings: Sequence[str], executor: Executor
) -> None:
    register, model = campaign.register, campaign.model and campaign.model.as_surrogate()
    grade, headline = _HEADLINES[campaign.stopped if goal else "no goal"]
    findings = [Finding(grade, headline, f"{campaign.verdict} {campaign.tally}")]
    findings += [Finding("fair", "Take care", text) for text in dict.fromkeys(warnings)]
    figures = []
    if goal and len(campaign.progress):
        drawn = picture(plot_progress, campaign.progress, goal, size=_SIZE)
        figures.append((drawn, "Progress toward the goal", goal.caption))
    if np.isfinite(register.seconds).any():
        hours = np.nansum(register.seconds) / 3600
        total = f"{hours:.3g} hours" if hours > 1 else f"{3600 * hours:.3g} s"
        drawn = picture(_plot_seconds, register, size=_SIZE)
        figures.append((drawn, "How long runs took", f"Their last tries took {total} in all."))
    first = dict(zip(*np.unique(register.status, return_index=True), strict=True))
    causes = [
        (cause, n, first[register.statuses.index(cause)]) for cause, n in register.causes().items()
    ]
    write_page(
        "campaign.html",
        campaign.folder / REPORT,
        True,
        title=f"Campaign {campaign.folder.name}",
        findings=findings,
        figures=figures,
        progress=campaign.progress.tail(MOST_LISTED),
        sections=goal.sections(campaign.result) if goal and campaign.result is not None else [],
        pages=[name for name in campaign.files if name.endswith(".html")],
        causes=causes[:MOST_LISTED],
        failures=failure_section(model, executor) if model and causes else None,
        accuracy=model.accuracy()[:MOST_LISTED] if model else [],
    )


def plot_progress(progress: pd.DataFrame, goal: Goal, *, ax: "Axes | None" = None) -> "Axes":
    ax, runs = prepared(ax, "Runs", goal.measure), progress["runs"]
    values: Any = progress.reindex(columns=["value", "low", "high"]).astype(float)
    ax.fill_between(runs, values["low"], values["high"], color=PALE, linewidth=0)
    ax.plot(runs, values["value"], "o-", color=INK, linewidth=1.5, markersize=3.5)
    if goal.target is not None:
        ax.axhline(goal.target, color=GUIDE, linestyle="--", linewidth=1.2)
    if goal.logarithmic and len(positive := values["value"][values["value"] > 0]):
        ax.set_yscale("log")
        ax.set_ylim(max(ax.get_ylim()[0], min(positive.min(), goal.target or np.inf) / 30), None)
    ax.set_xlim(0, None)
    return ax


def _plot_seconds(register: Register, *, ax: "Axes | None" = None) -> "Axes":
    ax, timed = prepared(ax, "Seconds", "Runs"), np.isfinite(register.seconds)
    seconds, done = np.maximum(register.seconds[timed], 1e-9), register.status[timed] == DONE
    edges = np.geomspace(seconds.min() / 1.1, seconds.max() * 1.1, 30)
    counts = [np.histogram(seconds[own], edges)[0] for own in (done, ~done)]
    ax.stairs(sum(counts), edges, fill=True, color="#a52a22", label="Failed")
    ax.stairs(counts[0], edges, fill=True, color=INK, label="Done")
    ax.set_xscale("log")
    ax.minorticks_off() if edges[-1] > 10 * edges[0] else ax.set_xscale("linear")
    if not done.all():
        ax.legend(frameon=False)
    return ax
