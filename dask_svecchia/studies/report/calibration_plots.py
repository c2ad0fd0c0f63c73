"""Pictures of parameters before and after observations, and of predictions beside them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Levels: TypeAlias = Mapping[str, Sequence[str]]
"""Those of the columns that hold the positions of text."""

_PRIOR, _MARK = "#c9ccd1", "#a52a22"
_DOTS, _BINS, _PANEL = 1000, 24, 0.88
_NAMED_LEVELS = 8
_REACH = 6.0  # deviations shown on either side of an observation


def plot_pairs(
    prior: pd.DataFrame, found: pd.DataFrame, levels: Levels, close: bool, *, ax: "Axes"
) -> None:
    """Each column's histogram, and each pair's dots, over the prior's range or `close` up.

    The panels share one axis, since laying out dozens takes seconds.
    """
    count, generator = found.shape[1], np.random.default_rng(0)
    ends = found.quantile([0.0, 1.0]).to_numpy()
    if not close:
        usual = prior.quantile([0.001, 0.999]).to_numpy()
        ends = np.array([np.minimum(ends[0], usual[0]), np.maximum(ends[1], usual[1])])
    ends = ends + np.outer([-1, 1], np.where(ends[0] < ends[1], 0, 0.5))
    prior, found = prior.copy(), found.copy()
    for i, name in enumerate(found):
        if name in levels:  # each gets a band of its own, so that its dots do not hide each other
            ends[:, i] = -0.5, len(levels[name]) - 0.5
            for table in (prior, found):
                table[name] += generator.uniform(-0.35, 0.35, len(table))
    for table, colour, alpha in ((prior, _PRIOR, 0.9), (found, plots.INK, 0.65)):
        u = (table.to_numpy() - ends[0]) / (ends[1] - ends[0])
        shown = u[generator.permutation(len(u))[:_DOTS]]
        for i in range(count):
            bins = len(levels.get(found.columns[i], ())) or _BINS
            heights = np.histogram(u[:, i], bins, (0, 1))[0] / len(u)
            tallest = np.histogram(found.iloc[:, i], bins, ends[:, i])[0].max() / len(found)
            tops = np.minimum(0.95 * heights / tallest, 1) * _PANEL - i
            edges = i + np.linspace(0, _PANEL, bins + 1)
            ax.stairs(tops, edges, baseline=-i, fill=True, color=colour, alpha=alpha, linewidth=0)
            for j in range(i):
                x, y = shown[(abs(shown[:, [j, i]] - 0.5) <= 0.5).all(axis=1)][:, [j, i]].T
                style: dict[str, Any] = {
                    "s": 14 / count,
                    "color": colour,
                    "alpha": alpha,
                    "linewidths": 0,
                }
                ax.scatter(j + x * _PANEL, y * _PANEL - i, rasterized=True, **style)
    _frame_panels(ax, list(found), ends, levels)


def _frame_panels(ax: "Axes", names: list[str], ends: Floats, levels: Levels) -> None:
    from matplotlib.patches import Rectangle
    from matplotlib.ticker import MaxNLocator

    places, labels, count = [], [], len(names)
    for i, (low, high) in enumerate(ends.T):
        for j in range(i + 1):
            ax.add_patch(Rectangle((j, -i), _PANEL, _PANEL, fill=False, color=plots.GUIDE, lw=0.5))
        ticks = np.array(MaxNLocator(3 if count > 4 else 5).tick_values(low, high))
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        labels.append([f"{round(tick / (high - low), 9) and tick:.8g}" for tick in ticks])
        if texts := levels.get(names[i]):
            ticks = np.arange(0, len(texts), -(-len(texts) // _NAMED_LEVELS))
            labels[-1] = [plots.short(texts[int(k)], 12) for k in ticks]
        places.append((ticks - low) / (high - low) * _PANEL)
        name = plots.short(names[i], 18)
        ax.text(i + 0.02, _PANEL + 0.03 - i, name, weight="bold", va="bottom", **plots.LITERAL)
    small: dict[str, Any] = {"size": 7.5, **plots.LITERAL}
    across = np.concatenate([each + i for i, each in enumerate(places)])
    up = [place - i for i, each in enumerate(places) for place in each if i]
    ax.set_xticks(across, [label for each in labels for label in each], rotation=90, **small)
    ax.set_yticks(up, [label for each in labels[1:] for label in each], **small)
    ax.set(xlim=(-0.01, count - 0.08), ylim=(0.99 - count, 1.12))
    ax.spines[:].set_visible(False)


def plot_misfits(table: pd.DataFrame, names: list[str], *, ax: "Axes") -> None:
    """For each row of a study's `predictions`, where they lie about the observed value."""
    plots.prepared(ax, "Predicted less observed, in deviations", "")
    whole = np.sqrt(table["std"] ** 2 + table["discrepancy"] ** 2 + table["emulator_std"] ** 2)
    bands = table[["prior_low", "prior_high", "low", "high", "predicted"]]
    first, last, low, high, centre = bands.sub(table["value"], axis=0).div(whole, axis=0).T.values
    rows, reach = np.arange(len(table)), max(_REACH, 1.1 * abs(centre).max())
    ax.hlines(rows, first.clip(-reach, reach), last.clip(-reach, reach), _PRIOR, linewidth=7)
    ax.hlines(rows, low.clip(-reach, reach), high.clip(-reach, reach), plots.INK, linewidth=3)
    ax.scatter(centre, rows, 22, np.where(abs(centre) > 3, _MARK, plots.INK), zorder=3)
    for x, line in ((-3, ":"), (0, "-"), (3, ":")):
        ax.axvline(x, color=plots.GUIDE, linewidth=0.7, linestyle=line)
    ax.set_xlim(-reach, reach)
    plots.name_rows(ax, [plots.short(name, 52) for name in names])


def plot_curve(table: pd.DataFrame, along: str, *, ax: "Axes") -> None:
    """The rows of one output, against the one control or coordinate in which they differ."""
    table = table.sort_values(along)
    plots.prepared(ax, plots.short(along, 36), plots.short(table["output"].iloc[0], 30))
    x, error = table[along], 1.645 * table["emulator_std"]
    ax.fill_between(x, table["prior_low"], table["prior_high"], color=_PRIOR, alpha=0.5, lw=0)
    below, above = (np.hypot(table[end] - table["predicted"], error) for end in ("low", "high"))
    band = table["predicted"] - below, table["predicted"] + above
    ax.fill_between(x, *band, color=plots.INK, alpha=0.4, linewidth=0)
    ax.plot(x, table["predicted"], color=plots.INK, linewidth=1)
    style: dict[str, Any] = {
        "color": "#14181c",
        "markersize": 3 if len(x) < 60 else 1,
        "linewidth": 0.6,
    }
    ax.errorbar(x, table["value"], 1.645 * table["std"], fmt="o", rasterized=len(x) > 300, **style)
