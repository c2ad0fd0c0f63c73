"""Pictures of fields: lines if they have one dimension, and otherwise maps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dask_svecchia.studies.report.page import picture
from dask_svecchia.studies.report.plots import GUIDE, INK, LONGEST_NAME, PALE, prepared, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ORANGE = "#c8651b"
_MOST_TICKS = 10


def view(by: xr.DataArray) -> dict[Any, int]:
    """The slice to show of fields with over two dimensions: where `by` is greatest."""
    spare = [dim for dim in by.dims if by.sizes[dim] == 1][: by.ndim - 1]
    spare += sorted((d for d in by.dims if d not in spare), key=by.sizes.__getitem__)[:-2]
    peak = np.unravel_index(np.nanargmax(by.to_numpy()), by.shape)
    return {dim: int(i) for dim, i in zip(by.dims, peak, strict=True) if dim in spare}


def draw(fields: Mapping[str, xr.DataArray], **options: Any) -> list[str]:
    """One picture of all these curves, or a picture of each map."""
    if next(iter(fields.values())).ndim == 1:
        return [picture(plot_curves, fields, **options)]
    ends = np.array([(each.min(), each.max()) for each in fields.values()])
    limits = (ends.min(), ends.max()) if options.get("band") is not None else None
    return [picture(plot_map, each, label, limits) for label, each in fields.items()]


def plot_curves(
    curves: Mapping[str, xr.DataArray],
    *,
    band: tuple[xr.DataArray, xr.DataArray] | None = None,
    log: bool = False,
    ax: "Axes",
) -> None:
    first = next(iter(curves.values()))
    ax = prepared(ax, short(str(first.dims[0]), LONGEST_NAME), "")
    x = _positions(first, first.dims[0], ax.xaxis)
    if band is not None:
        ax.fill_between(x, *band, color=PALE, linewidth=0)
    for (label, curve), color in zip(curves.items(), (INK, _ORANGE, GUIDE), strict=False):
        ax.plot(x, curve, color=color, linewidth=1.2, label=label, marker="." * (len(x) <= 20))
    if log:
        top = max(float(each.max()) for each in curves.values())
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-6 * top))
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.45, 1),
        ncols=3,
        frameon=False,
        columnspacing=1,
        handlelength=1,
    )


def plot_map(
    field: xr.DataArray, title: str, limits: tuple[float, float] | None = None, *, ax: "Axes"
) -> None:
    """Values of both signs are red and blue about zero."""
    down, across = field.dims
    ax = prepared(ax, *(short(str(dim), LONGEST_NAME) for dim in (across, down)))
    low, high = limits or (float(field.min()), float(field.max()))
    colors, reach = "viridis", max(-low, high)
    if low < 0 < high:
        colors, low, high = "RdBu_r", -reach, reach
    x, y = _positions(field, across, ax.xaxis), _positions(field, down, ax.yaxis)
    mesh = ax.pcolormesh(x, y, field, cmap=colors, vmin=low, vmax=high, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax).formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]
    ax.set_title(title, fontsize="medium")
    ax.set_facecolor("#d9dcdf")  # masked cells


def _positions(field: xr.DataArray, dim: Any, axis: Any) -> Any:
    """The coordinate if it is ordered numbers, and otherwise places with some of its labels."""
    index = field[dim].to_index()
    if index.dtype.kind in "iuf" and (
        index.is_monotonic_increasing or index.is_monotonic_decreasing
    ):
        return index.to_numpy()
    ticks = range(0, len(index), -(-len(index) // _MOST_TICKS))
    labels = [short(text, 12) for text in index[list(ticks)].astype(str)]
    slanted = axis.axis_name == "x" and sum(map(len, labels)) > 24
    axis.set_ticks(
        ticks, labels, parse_math=False, **({"rotation": 45, "ha": "right"} if slanted else {})
    )
    return np.arange(len(index))
