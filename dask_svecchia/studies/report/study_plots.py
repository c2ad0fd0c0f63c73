"""Plots of the studies' results. Each draws on the matplotlib axis `ax` and returns it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.names import position
from dask_svecchia.studies.report.plots import (
    GUIDE,
    INK,
    LONGEST_NAME,
    PALE,
    name_rows,
    prepared,
    short,
)
from dask_svecchia.studies.scores import as_vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_density", "plot_exceedance", "plot_front", "plot_shares"]

RED, GREY = "#a52a22", "#b4b9c0"


def plot_density(
    spread: Any,
    output: str | None = None,
    *,
    limits: Iterable[float] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """One output's density and its interval, from `propagate`, with lines at any `limits`."""
    names = list(dict.fromkeys(spread.density["output"]))
    if not names:
        raise InputError("No output varies, so none has a density; let some inputs vary.")
    name = names[0 if output is None else position(names, output, "output with a density")]
    own = spread.density[spread.density["output"] == name]
    value, steps = own["value"].to_numpy(), np.diff(own["value"])
    logged = len(steps) > 1 and steps[-1] > 10 * steps[0]
    ax = prepared(ax, short(name, 2 * LONGEST_NAME), "Density" + ", by decade" * bool(logged))
    stretch = value * np.log(10) if logged else 1.0
    ax.fill_between(value, own["low"] * stretch, own["high"] * stretch, color=PALE, linewidth=0)
    ax.plot(value, own["density"] * stretch, color=INK, linewidth=1.5)
    ax.locator_params(nbins=5)
    if logged:
        ax.set_xscale("log")
    for limit in limits:  # one that is far off would leave the density no room
        if abs(limit - value.mean()) < 3 * np.ptp(value):
            ax.axvline(limit, color=RED, linewidth=1.2)
    ax.set_ylim(0, None)
    return ax


def plot_spread_along(spread: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The mean and the outer quantiles of many outputs, in their order."""
    ax, at = prepared(ax, "", ""), np.arange(len(spread))
    if quantiles := spread.statistics[2:]:
        low, high = quantiles[0], quantiles[-1]
        ax.fill_between(at, spread[low], spread[high], color=PALE, label=f"{low} to {high}")
    ax.plot(at, spread["mean"], color=INK, linewidth=1.5, label="mean")
    ticks = np.unique(np.linspace(0, len(at) - 1, 5).astype(int))
    labels = [short(name, LONGEST_NAME) for name in spread["output"].iloc[ticks]]
    ax.set_xticks(ticks, labels, parse_math=False, fontsize="small")
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_shares(
    inputs: Iterable[str],
    shares: ArrayLike,
    *,
    interval: Any = None,
    label: str = "Share of the variance (%)",
    ax: "Axes | None" = None,
) -> "Axes":
    """Bars for each input's share, as from `shapley_effects`, with any (low, high) `interval`."""
    (values,) = as_vectors(shares=shares)
    ax, rows, ends = prepared(ax, label, ""), range(len(values)), 100 * values
    ax.barh(rows, ends, height=0.65, color=INK)
    if interval is not None:
        low, ends = 100 * np.asarray(interval, float)
        ax.hlines(rows, low, ends, color="#14181c", linewidth=1.2)
    for row, end, value in zip(rows, ends, values, strict=True):
        place: Any = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(f"{100 * value:.0f}", (end, row), color=GUIDE, fontsize="small", **place)
    ax.set_xlim(0, 1.2 * ends.max() or 1.0)
    name_rows(ax, [short(name, LONGEST_NAME) for name in inputs])
    return ax


def plot_exceedance(
    found: Any, inputs: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Usual values of two `inputs`, and those that pass the limit, from `exceedance`.

    By default they are the strongest drivers.
    """
    domain = found.domain
    ranked = [*found.drivers["input"], *(domain.names[i] for i in domain.free)]
    columns = [position(domain.names, n, "input") for n in inputs or [*dict.fromkeys(ranked)][:2]]
    titles = [short(domain.names[i], LONGEST_NAME) for i in columns]
    ax, generator = prepared(ax, *[*titles, ""][:2]), np.random.default_rng(0)
    usual = domain(generator.random((512, len(domain.free))))
    for x, color, label in (usual, GREY, "usual"), (found.passing, RED, "past the limit"):
        # Discrete values are shaken, so that their numbers show.
        x = (x + generator.uniform(-0.2, 0.2, x.shape) * domain.grain)[:, columns]
        across = x[:, 1] if len(columns) > 1 else generator.random(len(x))
        ax.scatter(x[:, 0], across, s=7, color=color, linewidths=0, label=label, rasterized=True)
    ax.locator_params(nbins=5)
    levels = {each.input: each for each in domain.categories if each.is_text}
    for i, axis, scale in zip(
        columns, (ax.xaxis, ax.yaxis), (ax.set_xscale, ax.set_yscale), strict=False
    ):
        if i in levels:
            axis.set_ticks(
                levels[i].codes, [short(str(n), 10) for n in levels[i].levels], parse_math=False
            )
        elif domain.logged[i]:
            scale("log")
    if len(columns) == 1:
        ax.set_yticks([])
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def plot_front(
    front: pd.DataFrame, objectives: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Two objectives of a Pareto front, with their intervals; a third gives the colour.

    By default they are those that `optimize` was given.
    """
    names = list(objectives or front.attrs.get("objectives", ()))
    if len(names) not in (2, 3) or not {*names} <= {*front}:
        raise InputError(f"The objectives are {names}; name two or three columns of the front.")
    ax = prepared(ax, short(names[0], LONGEST_NAME), short(names[1], LONGEST_NAME))
    x, y = front[names[0]], front[names[1]]
    for name, other, lines in (names[0], y, ax.hlines), (names[1], x, ax.vlines):
        if f"{name}_low" in front:
            lines(other, front[f"{name}_low"], front[f"{name}_high"], color=PALE, zorder=0)
    if len(names) == 2:
        ax.scatter(x, y, s=14, color=INK)
    else:
        bar = ax.figure.colorbar(ax.scatter(x, y, s=20, c=front[names[2]]), ax=ax)
        bar.set_label(short(names[2], LONGEST_NAME), parse_math=False)
    ax.locator_params(nbins=5)
    return ax


def plot_places(
    points: pd.DataFrame, bounds: Mapping[str, Any], *, ax: "Axes | None" = None
) -> "Axes":
    """Where in its (low, high, logged) bounds each input lies, from dark to pale along a front."""
    ax = prepared(ax, "Place between the bounds", "")
    for row, (name, (low, high, logged)) in enumerate(bounds.items()):
        own = np.r_[low, high, points[name]]
        own = np.log(own) if logged else own
        ax.hlines(row, 0, 1, color=GREY, linewidth=0.8, zorder=0)
        order = np.linspace(0, 0.85, len(points))
        shades: Any = {"c": order, "cmap": "viridis", "vmin": 0, "vmax": 1}
        ax.scatter((own[2:] - own[0]) / (own[1] - own[0]), np.full(len(order), row), 22, **shades)
    ax.set_xticks([0, 1], ["low", "high"])
    name_rows(ax, [short(name, LONGEST_NAME) for name in bounds])
    return ax
