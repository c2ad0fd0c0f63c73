"""From the user's inputs and output to the space in which the process is stationary."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.gp.model.warp import Warp

_FARTHEST = 1e30  # queries beyond this correlate with nothing, and their squares must not overflow


@dataclass(frozen=True, eq=False)
class InputMap:
    """Inputs go to the unit box, through a warp each, and through a linear map.

    With w the warped inputs, z = w (diag(1) + mixing) diag(scales). `mixing` may have more columns
    than there are inputs. An input with a scale of 0 has no coordinate of its own.
    """

    low: Floats
    span: Floats
    scales: Floats  # one over each range, in the unit box; 1 for the extra columns of `mixing`
    warp: Warp | None = None
    mixing: Floats | None = None

    def __call__(self, x: Floats) -> Floats:
        """The scaled coordinates z."""
        return self.project(self.warped(x))

    def unit(self, x: Floats) -> Floats:
        u = x - self.low
        u /= self.span
        return np.clip(u, -_FARTHEST, _FARTHEST, out=u)

    def warped(self, x: Floats) -> Floats:
        return self.unit(x) if self.warp is None else self.warp(self.unit(x))

    def project(self, w: Floats) -> Floats:
        if self.mixing is not None:  # not BLAS, whose rounding depends on the other rows
            return np.einsum("ij,jk->ik", w, self.matrix)
        whole = len(self.axes) == w.shape[1]
        return (w if whole else w.take(self.axes, axis=1)) * self.scales[self.axes]

    @cached_property
    def axes(self) -> Integers:
        """Which entries of `scales` give a coordinate. There is always at least one."""
        return np.flatnonzero(self.scales) if self.scales.any() else np.zeros(1, int)

    @cached_property
    def matrix(self) -> Floats:
        """The linear map from warped inputs to z."""
        full = np.eye(len(self.low), len(self.scales))
        full = full if self.mixing is None else full + self.mixing
        return np.ascontiguousarray((full * self.scales)[:, self.axes])

    @property
    def relevance(self) -> Floats:
        """How far z moves as each input crosses the training box."""
        return np.linalg.norm(self.matrix, axis=1)

    @property
    def monotone(self) -> bool:
        return self.mixing is None

    def metric(self, scaled: bool) -> "InputMap":
        """The space of order and neighbours: this map, or else the unit box alone."""
        return self if scaled else InputMap(self.low, self.span, np.ones(len(self.low)))

    def stretched(self, factor: float) -> "InputMap":
        """The same map with every distance multiplied by `factor`."""
        return replace(self, scales=self.scales * factor)

    def slope(self, x: Floats) -> Floats:
        """The derivative of each warped input by its raw one."""
        return (1.0 if self.warp is None else self.warp.slope(self.unit(x))) / self.span


@dataclass(frozen=True, eq=False)
class OutputMap:
    """The output goes through a warp of its own range, and is then centred and scaled."""

    low: float
    span: float
    centre: float
    scale: float
    warp: Warp | None = None

    def __call__(self, y: Floats) -> Floats:
        if self.warp is None:
            return (y - self.centre) / self.scale
        return (self.warp(self.unit(y)) * self.span + (self.low - self.centre)) / self.scale

    def unit(self, y: Floats) -> Floats:
        return (y - self.low) / self.span

    def inverse(self, t: Floats) -> Floats:
        if self.warp is None:
            return t * self.scale + self.centre
        unit = (t * self.scale + (self.centre - self.low)) / self.span
        return self.warp.inverse(unit) * self.span + self.low

    def slope(self, y: Floats) -> Floats:
        """dt/dy."""
        slope = np.ones_like(y) if self.warp is None else self.warp.slope(self.unit(y))
        return slope / self.scale
