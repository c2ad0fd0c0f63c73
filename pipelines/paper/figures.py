"""The paper's figures, from the averaged tables. Published values are hollow marks."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dask_svecchia.studies.plots import plot_relevance

_STYLES = {
    "SVecchia": ("#0072b2", "o"),
    "Vecchia": ("#d55e00", "s"),
    "LowRank": ("#009e73", "^"),
    "Exact GP": ("#000000", "D"),
    "laGP": ("#cc79a7", "v"),
    "H-laGP": ("#e69f00", "P"),
}


def matern(table: pd.DataFrame) -> Figure:
    """Loss of log score and error, against m."""
    figure, axes = _panels(3)
    titles = {
        "dls_known": ("Known parameters", "Difference in log score"),
        "dls_estimated": ("Estimated parameters", "Difference in log score"),
        "rmse": ("Prediction from 2m neighbours", "RMSE"),
    }
    for ax, (column, (title, label)) in zip(axes, titles.items(), strict=True):
        _lines(ax, table, "m", column)
        ax.set(title=title, xlabel="m", ylabel=label)
    axes[-1].set_yscale("log")
    return _with_legend(figure)


def borehole(table: pd.DataFrame, runs: int, m: int) -> Figure:
    """Error against the number of runs at this `m`, and against m at so many `runs`."""
    figure, (left, right) = _panels(2)
    exact = table.method == "Exact GP"
    _lines(left, table[(table.m == m) | exact], "runs", "rmse")
    _lines(left, table, "runs", "published_rmse", quoted=True)
    left.set(title=f"m = {m}", xlabel="Runs", ylabel="RMSE", xscale="log", yscale="log")
    _lines(right, table[(table.runs == runs) & ~exact], "m", "rmse")
    right.set(title=f"{runs:,} runs", xlabel="m", ylabel="RMSE", yscale="log")
    return _with_legend(figure)


def functions(table: pd.DataFrame, runs: int) -> Figure:
    """Error against time, for each test function."""
    figure, axes = _panels(3)
    figure.suptitle(f"{runs:,} runs here; 100,000 published")
    for ax, (name, rows) in zip(axes, table.groupby("function", sort=False), strict=True):
        _lines(ax, rows, "seconds", "rmse")
        _lines(ax, rows, "published_seconds", "published_rmse", quoted=True)
        ax.set(title=name, xlabel="Seconds", ylabel="RMSE", xscale="log", yscale="log")
    return _with_legend(figure)


def relevance(table: pd.DataFrame) -> Figure:
    """The relevance of each test function's inputs."""
    figure, axes = _panels(3)
    for ax, (name, rows) in zip(axes, table.groupby("function", sort=False), strict=True):
        plot_relevance(rows.input, rows.relevance, ax=ax).set_title(name)
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((3.6 * count + 1.5, 3.4), layout="constrained")
    return figure, list(figure.subplots(1, count))


def _lines(ax: Axes, table: pd.DataFrame, x: str, y: str, quoted: bool = False) -> None:
    hollow: dict[str, Any] = {"markerfacecolor": "none", "linestyle": ":"} if quoted else {}
    for method, rows in table.dropna(subset=y).sort_values(x).groupby("method"):
        colour, marker = _STYLES[str(method)]
        label = f"{method}, published" if quoted else method
        ax.plot(rows[x], rows[y], color=colour, marker=marker, label=label, **hollow)
    ax.spines[["top", "right"]].set_visible(False)


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    return figure
