"""The part of a report that shows where runs fail."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.report.page import picture
from dask_svecchia.studies.report.plots import GUIDE, INK, LONGEST_NAME, prepared, short
from dask_svecchia.surrogate.surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RED = "#b8322a"
_CURVES, _POINTS, _AVERAGED, _MOST_DOTS = 4, 25, 256, 600


def failure_section(model: Surrogate, executor: Executor | None) -> dict[str, Any] | None:
    """None if no run failed."""
    if not (failures := model.failures(executor)).count:
        return None
    section: dict[str, Any] = {"words": str(failures), "map": None, "curves": {}}
    if (fitted := failures.classifier) is None:
        return section
    held, order = fitted.held_out, np.argsort(-fitted.relevance, kind="stable")
    order, rate = order[fitted.relevance[order] > 0], failures.count / fitted.runs
    if len(order):
        names = [model.inputs.names[k] for k in order[:2]]
        section["map"] = picture(plot_failures, held.x[:, order[:2]], held.positive, names)
    if failures.facts()["foreseen"]:
        # The held-out runs are as many of one class as of the other, so weigh them back.
        weights = np.where(
            held.positive, rate / held.positive.sum(), (1 - rate) / (~held.positive).sum()
        )
        base = held.x[np.searchsorted(np.cumsum(weights), (np.arange(_AVERAGED) + 0.5) / _AVERAGED)]
        curves = {
            model.inputs.names[k]: _curve(fitted, base, held.x[:, k], k) for k in order[:_CURVES]
        }
        top = 1.1 * max(chances.max() for _, chances in curves.values())
        section["curves"] = {
            name: picture(_plot_curve, *curve, name, top, size=(2.3, 1.75))
            for name, curve in curves.items()
        }
    return section


def _curve(chance: Any, base: Floats, values: Floats, k: int) -> tuple[Floats, Floats]:
    """The mean chance of the runs in `base`, with input k at each of some of its `values`."""
    grid = np.unique(np.quantile(values, np.linspace(0, 1, _POINTS), method="nearest"))
    x = np.tile(base, (len(grid), 1))
    x[:, k] = grid.repeat(len(base))
    return grid, 100 * chance(x).reshape(len(grid), -1).mean(axis=1)


def plot_failures(x: Floats, failed: Mask, names: list[str], *, ax: "Axes") -> None:
    """Runs in one input or two, with the failed ones as crosses."""
    labels = [*(short(name, LONGEST_NAME) for name in names), ""]
    ax, height = prepared(ax, *labels[:2]), x[:, 1] if len(names) > 1 else failed
    for which, style in (
        (~failed, {"label": "ended", "color": INK, "s": 7, "alpha": 0.5, "linewidths": 0}),
        (failed, {"label": "failed", "color": _RED, "s": 14, "marker": "x", "linewidths": 0.8}),
    ):
        rows = np.flatnonzero(which)[:: -(-which.sum() // _MOST_DOTS)]
        ax.scatter(x[rows, 0], height[rows], rasterized=True, **style)  # type: ignore[arg-type]
    if len(names) == 1:
        ax.set_yticks([])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, labelcolor=GUIDE)


def _plot_curve(values: Floats, chances: Floats, name: str, top: float, *, ax: "Axes") -> None:
    ax = prepared(ax, short(name, LONGEST_NAME), "Fails (%)")
    ax.plot(values, chances, color=_RED, linewidth=1.8)
    ax.set_ylim(0, top)
    ax.locator_params(nbins=4)
