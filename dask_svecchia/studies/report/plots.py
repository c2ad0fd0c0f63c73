"""Diagnostic plots. Each draws on the matplotlib axis `ax` and returns it.

Only without `ax` is pyplot asked for a figure. Names are drawn as they are, never as mathtext.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.errors import InputError
from dask_svecchia.studies.report.weakness import stretches
from dask_svecchia.studies.scores import as_vectors
from dask_svecchia.summary.verdict import coverage_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_coverage",
    "plot_errors",
    "plot_errors_along",
    "plot_main_effect",
    "plot_predictions",
    "plot_relevance",
    "plot_scores",
    "plot_sobol",
]

MOST_DOTS = 5000
"""Past so many runs, `plot_predictions` shades cells by their count."""

INK, PALE, GUIDE = "#1f6699", "#c3d9ea", "#555d66"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
LONGEST_NAME, _LONGEST_CASE = 20, 36
_MOST_BARS, _MOST_ERRORS = 150, 1000
_FEW_VALUES = 12  # of an input, which then are marked
_EDGE = 5.0  # standardised errors beyond this are counted in the end bars


def plot_predictions(
    actual: ArrayLike, predicted: ArrayLike, *, interval: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Predicted against actual values, each (n,), with the line on which they agree.

    Given the (low, high) ends of their `interval`, up to 150 of them get a bar.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> plot_predictions([1, 2, 3], [1.1, 1.9, 3.0], ax=Figure().add_subplot()).get_xlabel()
    'Actual'
    """
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    x, y = as_vectors(actual=actual, predicted=predicted)
    ax = prepared(ax, "Actual", "Predicted")
    low, high = min(x.min(), y.min()), max(x.max(), y.max())
    margin = 0.04 * (high - low if high - low > 1e-13 * abs(high) else abs(high) or 1.0)
    ends = (low - margin, high + margin)
    if len(x) <= MOST_DOTS:
        size, alpha = (14, 0.85) if len(x) < 300 else (6, 0.5)
        ax.scatter(x, y, s=size, alpha=alpha, color=INK, linewidths=0, rasterized=True)
    else:
        counts, edges, _ = np.histogram2d(y, x, bins=100, range=[ends, ends])
        # The palest shade is dark enough to show a lone outlier.
        shades = LinearSegmentedColormap.from_list("runs", ["#7fb0d6", "#0b2f4d"])
        counted = np.ma.masked_equal(counts, 0)
        ax.pcolormesh(edges, edges, counted, cmap=shades, norm=LogNorm(1), rasterized=True)
    if interval is not None:
        some = np.argsort(x, kind="stable")[:: -(-len(x) // _MOST_BARS)]
        below, above = (np.asarray(end, float)[some] for end in interval)
        ax.vlines(x[some], below, above, color=INK, alpha=0.35, linewidth=0.8, zorder=0)
    ax.plot(ends, ends, color=GUIDE, linewidth=0.7)
    ax.set(xlim=ends, ylim=ends)
    ax.locator_params(nbins=5)
    return ax


def plot_errors(standardized: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """A histogram of (n,) standardised errors, under the normal density that they should follow.

    They come from `Marginals.standardized`. Those beyond ±5 are counted in the end bars.
    """
    (z,) = as_vectors(standardized=standardized)
    ax = prepared(ax, "Error, in predicted standard deviations", "Density")
    bins = 41 if len(z) > 500 else 21
    heights, edges = np.histogram(np.clip(z, -_EDGE, _EDGE), bins, (-_EDGE, _EDGE), density=True)
    ax.stairs(heights, edges, fill=True, facecolor=PALE, edgecolor=INK, linewidth=0.8)
    at = np.linspace(-_EDGE, _EDGE, 101)
    ax.plot(at, np.exp(-at * at / 2) / np.sqrt(2 * np.pi), color=GUIDE, linewidth=1)
    return ax


def plot_coverage(
    standardized: ArrayLike, *, runs: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The share of runs inside their central interval, less its level, at each level.

    Points within the band are within 2 points of their level, allowing for chance. If the
    errors are not independent, as among a field's cells, give the number of `runs` behind them.
    """
    (z,) = as_vectors(standardized=standardized)
    ax = prepared(ax, "Level of the interval (%)", "Coverage less level (points)")
    levels, *shares = coverage_curve(z, runs or len(z))
    excess, low, high = (100 * (share - levels) for share in shares)
    ax.fill_between(100 * levels, low, high, color=PALE, linewidth=0)
    ax.axhline(0, color=GUIDE, linewidth=0.7)
    ax.plot(100 * levels, excess, "o-", color=INK, markersize=3, linewidth=1.2)
    reach = 1.25 * max(4.0, abs(excess).max(), high.max())
    ax.set(xlim=(0, 101), ylim=(-reach, reach))
    for height, words in ((0.95, "too wide"), (0.03, "too narrow")):
        ax.text(0.03, height, words, transform=ax.transAxes, color=GUIDE, fontsize="small")
    return ax


def plot_relevance(
    inputs: Iterable[str], relevance: ArrayLike, *, most: int = 15, ax: "Axes | None" = None
) -> "Axes":
    """Bars for the `most` relevant inputs, from `inputs_` and one output's `relevance_`."""
    names, (values,) = list(inputs), as_vectors(relevance=relevance)
    if len(names) != len(values) or most < 1:
        raise InputError(
            f"There are {len(names)} inputs, {len(values)} relevances and most={most}; pass one "
            "relevance an input, and show at least one."
        )
    shown = np.argsort(-values, kind="stable")[:most]
    left = f", {most} of {len(names)}" if len(names) > most else ""
    ax = prepared(ax, f"Relevance{left}", "")
    bars = ax.barh(range(len(shown)), values[shown], height=0.65, color=INK)
    ax.bar_label(bars, fmt="%.2g", padding=3, color=GUIDE, fontsize="small")
    ax.set_xlim(0, 1.2 * values.max() or 1.0)
    name_rows(ax, [short(names[k], LONGEST_NAME) for k in shown])
    return ax


def plot_errors_along(
    values: ArrayLike, errors: ArrayLike, name: str = "", *, ax: "Axes | None" = None
) -> "Axes":
    """Errors against the `values` of one input, between steps at ± the RMSE of each stretch."""
    given, (y,) = np.asarray(values), as_vectors(errors=errors)
    levels, codes = np.unique(given, return_inverse=True)
    text = isinstance(levels[0], str)
    x, which = codes if text else as_vectors(values=given, errors=y)[0], stretches(given)
    ax, some = (
        prepared(ax, short(name, LONGEST_NAME), ""),
        slice(None, None, -(-len(y) // _MOST_ERRORS)),
    )
    ax.scatter(x[some], y[some], s=4, alpha=0.45, color=INK, linewidths=0, rasterized=True)
    least = np.ptp(x) / max(3 * len(levels), 12)
    for inside in (which == k for k in np.unique(which)):
        size, ends = np.sqrt(np.mean(y[inside] ** 2)), np.array([x[inside].min(), x[inside].max()])
        ends = ends + np.array([-least, least]) * (ends[0] == ends[1])
        ax.hlines([-size, size], *ends, color="#a52a22", linewidth=1.3)
    ax.locator_params(nbins=3)
    if text:
        step = -(-len(levels) // _FEW_VALUES)
        names = [short(level, 10) for level in levels[::step]]
        ax.set_xticks(range(0, len(levels), step), names, rotation=90, fontsize=7, **LITERAL)
    return ax


def plot_sobol(
    inputs: Iterable[str], first_order: ArrayLike, total: ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """Bars for each input's Sobol indices, from `sobol_indices`."""
    first, whole = np.clip(as_vectors(first_order=first_order, total=total), 0, 1) * 100
    ax = prepared(ax, "Share of the variance (%)", "")
    bars = ax.barh(range(len(whole)), whole, height=0.65, color=PALE, label="with others")
    ax.barh(range(len(whole)), np.minimum(first, whole), height=0.65, color=INK, label="alone")
    ax.bar_label(bars, fmt="%.0f", padding=3, color=GUIDE, fontsize="small")
    ax.set_xlim(0, 1.2 * whole.max() or 1.0)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    name_rows(ax, [short(name, LONGEST_NAME) for name in inputs])
    return ax


def plot_main_effect(
    values: ArrayLike, effect: ArrayLike, name: str = "", *, ax: "Axes | None" = None
) -> "Axes":
    """The output's mean over the other inputs, against the `values` of the input called `name`."""
    levels = [each for each in np.ravel(np.array(values, object)) if isinstance(each, str)]
    x, y = as_vectors(values=range(len(levels)) if levels else values, effect=effect)
    ax = prepared(ax, short(name, LONGEST_NAME), "")
    if levels:
        order, step = np.argsort(y), -(-len(y) // _FEW_VALUES // 2)
        ax.plot(x, y[order], "o", color=INK, markersize=4)
        names = [short(levels[k], 10) for k in order[::step]]
        ax.set_xticks(x[::step], names, rotation=90, fontsize=7, **LITERAL)
        return ax
    ax.plot(x, y, color=INK, linewidth=1.8, marker="o" * (len(x) <= _FEW_VALUES), markersize=4)
    ax.locator_params(nbins=3)
    return ax


def plot_scores(
    scores: Mapping[str, ArrayLike],
    label: str = "",
    *,
    target: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A row for each named case, with a dot for each of its folds and a bar at their mean.

    `label` names the score, and a line marks any `target`. Scores that are not finite are left out.
    """
    if not scores:
        raise InputError("scores is empty; pass each case's name with its scores by fold.")
    ax = prepared(ax, label, "")
    for row, folds in enumerate(scores.values()):
        values = np.asarray(folds, float).ravel()
        if len(values := values[np.isfinite(values)]):
            rows = row + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
            ax.plot(values, rows, "o", color=INK, alpha=0.6, markersize=4, markeredgewidth=0)
            ax.plot([values.mean()] * 2, [row - 0.35, row + 0.35], color="#14181c", linewidth=1.5)
    if target is not None:
        ax.axvline(target, color=GUIDE, linewidth=0.8, linestyle="--")
    ax.locator_params(axis="x", nbins=4)
    ax.grid(axis="y", color="#e8ebee")
    lines = (str(name).split("\n", 1) for name in scores)
    name_rows(ax, ["\n".join(short(line, _LONGEST_CASE) for line in each) for each in lines])
    return ax


def prepared(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(scilimits=(-3, 5))
    ax.set_xlabel(xlabel, **LITERAL)
    ax.set_ylabel(ylabel, **LITERAL)
    return ax


def name_rows(ax: "Axes", names: list[str]) -> None:
    ax.set_yticks(range(len(names)), names, **LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.4, -0.6)


def short(name: str, longest: int) -> str:
    """On one line, with both ends kept, since similar names often differ only at one."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"
