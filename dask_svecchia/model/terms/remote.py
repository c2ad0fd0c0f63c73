"""The error of a query that lies much farther from the runs than any held-out run did."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.model.codec import stored
from dask_svecchia.model.footprint import Footprint
from dask_svecchia.model.terms.term import Effect, Frame, SharedError, Term

_REACH = 0.3  # of the unit box; so far past what was tested, the runs say little
_STEP = 1e-6


@stored("remote")
@dataclass(frozen=True, eq=False)
class Remote(Term):
    """A deviation that rises from 0 to `size` as a query leaves the region that the runs vouch for.

    A smooth process extrapolates with confidence, and only runs could show that it is right.
    """

    footprint: Footprint  # which says how inputs are placed in the unit box
    points: Floats  # some runs, placed so
    radius: float  # the region lies within this distance of them,
    box: Floats  # and within these (2, inputs) ends
    levels: tuple[tuple[int, Floats], ...]  # each category, and the codes that have runs
    size: float
    fidelity: tuple[int, float] | None = None  # its input, and the level that the runs have

    measured = precautionary = True

    def far(self, x: Floats) -> Mask:
        """Which points lie outside the region, of those at its fidelity."""
        own = x[:, self.fidelity[0]] == self.fidelity[1] if self.fidelity else True
        return np.asarray((self.deviation(x) > 0) & own)

    def deviation(self, x: Floats) -> Floats:
        u = self.footprint.unit(x)
        outside = np.linalg.norm(u - np.clip(u, *self.box), axis=1)
        varies = self.footprint.views[0].inputs
        nearest = np.sqrt(self._tree.nearest(u.take(varies, axis=1), 1)[1][:, 0])
        share = np.tanh(np.maximum(nearest - self.radius, outside) / _REACH)
        for k, codes in self.levels:
            share[~np.isin(x[:, k], codes)] = 1.0
        return np.asarray(self.size * share)

    def at(self, frame: Frame, x: Floats, place: Floats) -> Effect:
        return Effect(variance=self.deviation(x) ** 2)

    def variance_gradient(self, frame: Frame, x: Floats, place: Floats) -> Floats:
        gradient = np.zeros_like(x)
        for k in self.footprint.views[0].inputs:
            step = _STEP * self.footprint.span * (np.arange(x.shape[1]) == k)
            rise = self.deviation(x + step) ** 2 - self.deviation(x - step) ** 2
            gradient[:, k] = rise / (2 * step[k])
        return gradient

    def shared_errors(
        self, frame: Frame, x: Floats, place: Floats, variance: Floats
    ) -> Sequence[SharedError]:
        return [SharedError(self.deviation(x))]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points.take(self.footprint.views[0].inputs, axis=1))

    def __getstate__(self) -> dict[str, object]:
        """Without the tree, since a copy would lose the alignment that its kernels need."""
        return {name: value for name, value in vars(self).items() if name != "_tree"}
