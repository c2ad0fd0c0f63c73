"""Pareto fronts of costs, each of which is to be small."""

from dataclasses import dataclass

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.geometry.kdtree import KDTree

_MOST_CORNERS = {2: 256, 3: 48}  # of a front whose improvement is measured


def undominated(costs: Floats) -> Integers:
    """The rows that no other row equals or betters in every column, by rising first column.

    >>> undominated(np.array([[2.0, 1], [1, 2], [2, 2], [1, 2]])).tolist()
    [1, 0]
    """
    left, kept = np.lexsort(costs.T[::-1]), []
    while len(left):
        kept.append(left[0])
        left = left[(costs[left] < costs[left[0]]).any(axis=1)]
    return np.array(kept, int)


def spread_over(costs: Floats, count: int) -> Integers:
    """So many rows of a front: its ends, and then each the farthest from those before."""
    ends = np.unique(costs.argmin(axis=0))
    if len(costs) <= max(count, len(ends)):
        return np.arange(len(costs))
    unit = np.ascontiguousarray(costs / (np.ptp(costs, axis=0) + 1e-300))
    near = np.square(unit[:, None] - unit[ends]).sum(axis=2).min(axis=1)
    more = KDTree(unit).farthest_first(near, max(count - len(ends), 0))[0]
    return np.unique(np.concatenate([ends, more]))


@dataclass(frozen=True, eq=False)
class Unclaimed:
    """Boxes that fill all that lies below a reference point and that a front does not dominate.

    A new point's gain in hypervolume is the part of them above it. If its costs are independent,
    the expected gain in a box is a product (Emmerich, Deutz and Klinkenberg 2011).
    """

    edges: list[Floats]  # for each cost, from −∞
    low: Integers  # (boxes, costs) places among those
    high: Integers

    @classmethod
    def of(cls, front: Floats, reference: Floats) -> "Unclaimed":
        front = front[(front < reference).all(axis=1)]
        if len(front) > (most := _MOST_CORNERS[len(reference)]):
            front = front[spread_over(front, most)]
        boxes = np.array(_boxes(front, reference))
        found = [np.unique(each, return_inverse=True) for each in np.moveaxis(boxes, 1, 0)]
        low, high = np.stack([places.reshape(-1, 2) for _, places in found], axis=1).transpose(
            2, 0, 1
        )
        return cls([edges for edges, _ in found], low, high)

    def expected_gain(self, nodes: list[Floats], weights: Floats) -> Floats:
        """Of points that have each cost at each of its (n, nodes) with these chances."""
        found = []
        for rows in spans(len(nodes[0]), 256):
            product = 1.0
            for k, (edges, own) in enumerate(zip(self.edges, nodes, strict=True)):
                short = np.einsum(
                    "nek,k->ne", np.maximum(edges[:, None] - own[rows, None], 0), weights
                )
                product = product * (short[:, self.high[:, k]] - short[:, self.low[:, k]])
            found.append(np.sum(product, axis=1))
        return np.concatenate(found)


def hypervolume(costs: Floats) -> float:
    """Of all that lies below zero and that some row betters.

    >>> hypervolume(np.array([[-2.0, -1], [-1, -2], [1, -5]]))
    3.0
    """
    costs = costs[(costs < 0).all(axis=1)]
    if costs.shape[1] == 1:
        return float(-costs.min(initial=0))
    costs = costs[undominated(costs)]
    widths = np.diff(costs[:, 0], append=0)
    if costs.shape[1] == 2:
        return float(widths @ -costs[:, 1])
    return float(sum(width * hypervolume(costs[: k + 1, 1:]) for k, width in enumerate(widths)))


def _boxes(front: Floats, reference: Floats) -> list[list[tuple[float, float]]]:
    """In slices along the first cost, in each of which only the points before it count."""
    if len(reference) == 1:
        return [[(-np.inf, front.min(initial=reference[0]))]]
    front = front[undominated(front)]
    edges = [-np.inf, *front[:, 0], reference[0]]
    return [
        [(edges[k], edges[k + 1]), *rest]
        for k in range(len(front) + 1)
        for rest in _boxes(front[:k, 1:], reference[1:])
    ]
