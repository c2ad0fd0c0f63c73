"""Where in their box the runs are, so that a query in an empty part of it can be told."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.kernels.covering import all_covered
from dask_svecchia.model.codec import stored

_USUAL = 0.9  # the quantile of the runs' distances to each other that counts as their spacing
_EMPTY = 6.0  # a ball with so many times the room is empty by chance once in a million
_FARTHER = 1.75  # and must be so many times as wide, since few designs are even
_STRONG = 0.1  # of the greatest relevance
_PROBES, _SIBLINGS = 500, 64
_FEW = 16  # so few queries are quicker to compare with the runs in turn than to search for


@stored("view")
@dataclass(frozen=True, eq=False)
class Projection:
    """The spacing of a sample of the runs, in the unit box of some inputs."""

    inputs: Integers
    radius: float
    room: float  # the logarithm of the volume within the box of a ball that reaches the next run

    @classmethod
    def of(cls, u: Floats, inputs: Integers, groups: Integers | None) -> "Projection":
        points, radii = spacings(u[:, inputs], groups, _PROBES)
        room = np.quantile(_room(points, radii), _USUAL)
        return cls(inputs, float(np.quantile(radii, _USUAL)), float(room))

    def far(self, u: Floats, tree: KDTree) -> Mask:
        """Whether the empty ball about each query is more than chance leaves among these runs."""
        points, least = u.take(self.inputs, axis=1), _FARTHER * self.radius
        radii = np.sqrt(tree.nearest(points, 1, enough=least**2)[1][:, 0])
        if np.count_nonzero(far := radii > least):
            far &= _room(points, radii) > self.room + np.log(_EMPTY)
        return far


def spacings(u: Floats, groups: Integers | None, most: int) -> tuple[Floats, Floats]:
    """At `most` distinct runs, each with its distance to the next that is in another group."""
    points, first = np.unique(u, axis=0, return_index=True)
    probes = np.arange(0, len(points), -(-len(points) // most))
    labels, count = (first, 2) if groups is None else (groups[first], _SIBLINGS)
    rows, squares = KDTree(points).nearest(points[probes], min(count, len(points)))
    other = labels[rows] != labels[probes, None]
    return points[probes], np.sqrt(np.where(other, squares, squares[:, -1:]).min(axis=1))


def _room(points: Floats, radii: Floats) -> Floats:
    """Roughly: a wall that is near cuts a ball as it would a cube of half the width."""
    half = np.maximum(radii[:, None], 1e-300) / 2
    return np.asarray(np.log(np.minimum(points, half) + np.minimum(1 - points, half)).sum(axis=1))


@stored("footprint")
@dataclass(frozen=True, eq=False)
class Footprint:
    """Gaps between the levels of an input do not count, since the intervals allow for them."""

    low: Floats
    span: Floats
    levelled: Integers  # the inputs that have levels
    levels: tuple[Floats, ...]
    views: tuple[Projection, ...]  # of all the inputs that vary, and of those that matter most

    @classmethod
    def of(
        cls,
        x: Floats,
        groups: Integers | None,
        box: tuple[Floats, Floats],
        levels: Mapping[int, Floats],
        relevance: Floats,
    ) -> "Footprint":
        """From a sample of the runs, their box as its corner and sides, and their levels' ends."""
        centres = tuple(ends.mean(axis=1) for ends in levels.values())
        bare = cls(*box, np.array(list(levels), int), centres, ())
        varies = np.ptp(x, axis=0) > 0
        strong = varies & (relevance > _STRONG * relevance.max())
        masks = [varies] if np.array_equal(varies, strong) else [varies, strong]
        views = (
            Projection.of(bare.unit(x), np.flatnonzero(mask), groups)
            for mask in masks
            if mask.any()
        )
        return cls(*box, bare.levelled, centres, tuple(views))

    def unit(self, x: Floats) -> Floats:
        """The nearest point of the box that is at the levels, in the unit box."""
        x = np.array(x, float, order="C")
        for k, levels in zip(self.levelled.tolist(), self.levels, strict=True):
            x[:, k] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, x[:, k])]
        return np.fmin(np.fmax((x - self.low) / self.span, 0), 1)

    def trees(self, x: Floats) -> list[KDTree]:
        """Some runs, ready to be searched in each view."""
        u = self.unit(x)
        return [KDTree(np.ascontiguousarray(u[:, view.inputs])) for view in self.views]

    def far(self, x: Floats, batches: Iterable[list[KDTree]]) -> Mask:
        """Which queries are, in some view, far from every batch of runs."""
        u, far = self.unit(x), np.ones((len(self.views), len(x)), bool)
        for trees in batches:
            for k, tree in enumerate(trees):
                far[k] &= self.views[k].far(u, tree)
            if not np.count_nonzero(far):
                return np.zeros(len(x), bool)
        return np.asarray(far.any(axis=0))


@dataclass(frozen=True, eq=False)
class Sampled:
    """A footprint with the sample of runs that it measured, ready to be searched."""

    footprint: Footprint
    x: Floats

    def far(self, x: Floats) -> Mask:
        if len(x) <= _FEW and all_covered(*self._cover, self.footprint.unit(x)):
            return np.zeros(len(x), bool)
        return self.footprint.far(x, [self._trees])

    @cached_property
    def _cover(self) -> tuple[Floats, Floats]:
        """The runs in random order, and weights that make each view's least gap 1."""
        views = self.footprint.views
        weights = np.zeros((len(views), self.x.shape[1]))
        for own, view in zip(weights, views, strict=True):
            own[view.inputs] = 1 / ((_FARTHER * view.radius) ** 2 + 1e-300)
        return np.random.default_rng(0).permutation(self.footprint.unit(self.x)), weights

    @cached_property
    def _trees(self) -> list[KDTree]:
        return self.footprint.trees(self.x)

    def __reduce__(self) -> tuple[type, tuple[Footprint, Floats]]:
        """Without the trees, since a copy would lose the alignment that their kernels need."""
        return Sampled, (self.footprint, self.x)
