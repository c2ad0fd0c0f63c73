"""Shift curves so that a feature which moves from run to run stands still, and shift them back."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads a submodule when it is first used
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.fields.checks import Check
from dask_svecchia.fields.source import Source
from dask_svecchia.model.codec import stored

_FEWEST_CELLS, _MOST_CELLS, _MOST_NUMBERS = 24, 2048, 2**24
_FINE = 0.005  # a held-out error, as a share of the spread, that is not worth a second fit
_SMOOTHINGS = (0.0, 0.005, 0.02)  # as shares of the cells
_PROMISING = 0.7  # the share of `_roughness` that aligned curves must come below to be tried
_TRIED = 200  # runs


@stored("alignment")
@dataclass(frozen=True, eq=False)
class Alignment:
    """A curve is the `background` plus a shape, moved by its shift along the `axis`."""

    axis: Floats  # rising
    background: Floats
    smoothing: float  # in cells, of the slopes by which a feature is found
    grid: Floats  # even; where shapes are kept, as distances from the feature
    lost: Floats  # along that, the error of shifting a curve there and back

    @classmethod
    @serial_blas()
    def of(cls, curves: Floats, template: xr.DataArray) -> "Alignment | None":
        """That under which the curves compress best, if they gain much by any."""
        axis, some = _axis(template), curves[:: -(-len(curves) // _TRIED)]
        best, least = None, _PROMISING * _roughness(some)
        for background in (np.zeros(len(axis)), np.median(some, axis=0)):
            for share in _SMOOTHINGS:
                tried = cls(axis, background, share * len(axis), axis, axis)._spanning(some)
                if (left := _roughness(tried.shapes(some)[0]) * tried._stretch) < least:
                    best, least = tried, left
        return best and best._spanning(curves)._measured(curves)

    def shapes(self, curves: Floats) -> tuple[Floats, Floats]:
        """Those of some curves, which go on level past their ends; and their shifts."""
        shapes, shifts = np.full((len(curves), len(self.grid)), np.nan), self.shifts(curves)
        for run in np.flatnonzero(np.isfinite(shifts)):
            spline = scipy.interpolate.CubicSpline(self.axis, curves[run] - self.background)
            shapes[run] = spline(np.clip(self.grid + shifts[run], *self.axis[[0, -1]]))
        return shapes, shifts

    def shifts(self, curves: Floats) -> Floats:
        """The centre of each one's steepest slopes, which moves smoothly as the curve changes."""
        own = curves - self.background
        if self.smoothing:
            own = scipy.ndimage.gaussian_filter1d(own, self.smoothing, mode="nearest")
        slopes = np.diff(own) / np.diff(self.axis)
        weights = (slopes / (abs(slopes).max(axis=1, keepdims=True) + 1e-300)) ** 4 + 1e-30
        weights *= np.diff(self.axis)
        return np.asarray(weights @ (self.axis[1:] + self.axis[:-1]) / 2 / weights.sum(axis=1))

    def moved(self, shapes: Floats, shifts: Floats) -> Floats:
        """(n, ..., cells) from (n, ..., grid) and (n,), by cubic splines. It adds no background."""
        knots = scipy.ndimage.spline_filter1d(shapes, mode="mirror")
        knots = np.pad(knots, [(0, 0)] * (shapes.ndim - 1) + [(1, 2)], "reflect")
        at = np.expand_dims(self._places(shifts), tuple(range(1, shapes.ndim - 1)))
        left, u = at.astype(int), at % 1
        weights = (1 - u) ** 3, 4 + u * u * (3 * u - 6), 1 + 3 * u * (1 + u - u * u), u**3
        parts = (w * np.take_along_axis(knots, left + k, -1) for k, w in enumerate(weights))
        return np.asarray(sum(parts) / 6)

    @property
    def step(self) -> float:
        return float(self.grid[1] - self.grid[0])

    @property
    def _stretch(self) -> float:
        """What makes a norm over the grid comparable with one over the axis."""
        return float(np.sqrt(self.step / np.diff(self.axis).mean()))

    def _spanning(self, curves: Floats) -> "Alignment":
        """With a grid that holds all of each of these curves."""
        shifts, gaps = self.shifts(curves), np.diff(self.axis)
        low, high = self.axis[0] - np.nanmax(shifts), self.axis[-1] - np.nanmin(shifts)
        grid = np.linspace(low, high, round((high - low) / max(gaps.min(), gaps.mean() / 2)) + 1)
        return replace(self, grid=grid)

    def _measured(self, curves: Floats) -> "Alignment":
        """With what is `lost` of these curves."""
        shapes, shifts = self.shapes(curves)
        squares = (self.moved(shapes, shifts) + self.background - curves).ravel() ** 2
        at, size = np.rint(self._places(shifts)).astype(int).ravel(), len(self.grid)
        mean = np.bincount(at, squares, size) / np.maximum(np.bincount(at, minlength=size), 1)
        return replace(self, lost=np.sqrt(scipy.ndimage.maximum_filter1d(mean, 3)))

    def _places(self, shifts: Floats) -> Floats:
        """Of the cells on the grid."""
        at = (self.axis - shifts[:, None] - self.grid[0]) / self.step
        return np.asarray(np.clip(at, 0, len(self.grid) - 1))


def can_align(source: Source, plain: Check) -> bool:
    """Whether the fields are curves that fit in memory, and that `plain` components find hard."""
    cells, facts = source.template.size, plain.facts()
    curves = source.template.ndim == 1 and _FEWEST_CELLS <= cells <= _MOST_CELLS
    return (
        curves and cells * source.size <= _MOST_NUMBERS and facts["rmse"] > _FINE * facts["spread"]
    )


def _axis(template: xr.DataArray) -> Floats:
    """The curves' coordinate, made to rise; or else their positions."""
    index = template.indexes.get(template.dims[0])
    if index is not None and index.dtype.kind in "fiumM" and index.is_unique:
        axis = np.asarray(index - index[0]).astype(float)
        if (np.diff(axis) > 0).all() or (np.diff(axis) < 0).all():
            return abs(axis)
    return np.arange(template.size, dtype=float)


def _roughness(curves: Floats) -> float:
    """The sum of the principal components' sizes, which is least where a few hold everything."""
    return float(np.linalg.norm(curves - curves.mean(axis=0), "nuc"))
