"""Exact maximin ordering and ordered nearest neighbours of points in memory."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.limits import check_memory

_BLOCK = 8192


def maximin_order(
    points: ArrayLike, *, after: ArrayLike | None = None, count: int | None = None
) -> Integers:
    """Order points so that each is the farthest from those before it.

    The order is exact and starts from the point nearest the centroid. Ties go to the lowest row.

    Parameters
    ----------
    points : (n, dims)
    after : (k, dims), optional
        Points that precede the whole order, which then starts from the farthest from them.
    count : int, optional
        Stop after so many points.

    Returns
    -------
    (n,) or (count,) rows of `points`

    Examples
    --------
    >>> maximin_order([[0.0], [1.0], [2.0], [3.0], [4.5]]).tolist()
    [2, 4, 0, 1, 3]
    """
    z = _as_points(points, "points")
    count = len(z) if count is None else min(_as_count(count, "count"), len(z))
    if not count:
        return np.empty(0, np.int64)
    tree = KDTree(z)
    earlier = z[:0] if after is None else _as_points(after, "after")
    if earlier.shape[1] != z.shape[1]:
        raise InputError(f"after has {earlier.shape[1]} columns but points has {z.shape[1]}.")
    if len(earlier):
        initial = np.empty(len(z))
        initial[tree.order] = KDTree(earlier).nearest(z[tree.order], 1)[1][:, 0]
    else:
        initial = from_centre(z)
    return tree.farthest_first(initial, count)[0]


def from_centre(points: Floats) -> Floats:
    """Initial distances under which an order starts from the point nearest the centroid."""
    initial = np.full(len(points), np.finfo(float).max)
    initial[np.argmin(np.square(points - points.mean(axis=0)).sum(axis=1))] = np.inf
    return initial


def ordered_neighbors(points: ArrayLike, m: int, *, executor: Executor = INLINE) -> Integers:
    """The `m` nearest earlier points of each point, exactly. Ties go to the earlier point.

    Parameters
    ----------
    points : (n, dims)
        Already in order.
    m : int
    executor : Executor, optional
        Its threads share the search.

    Returns
    -------
    (n, m) rows of `points`, nearest first, padded with -1

    Examples
    --------
    >>> ordered_neighbors([[2.0], [4.5], [0.0], [1.5]], 2).tolist()
    [[-1, -1], [0, -1], [0, 1], [0, 2]]
    """
    z, m = _as_points(points, "points"), _as_count(m, "m")
    check_memory(8 * len(z) * m, f"{m:,} neighbours of {len(z):,} points", "ask for fewer")
    near = np.full((len(z), m), -1, np.int64)
    tree, most = KDTree(z), min(m, len(z))

    def search(span: slice) -> None:
        rows = tree.order[span]
        near[rows, :most] = tree.nearest(z[rows], most, limits=rows)[0]

    executor.local.map(search, spans(len(z), _BLOCK))
    return near


def _as_points(points: ArrayLike, name: str) -> Floats:
    try:
        z = np.ascontiguousarray(np.asarray(points).astype(float, casting="same_kind", copy=False))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers.") from None
    if z.ndim != 2 or not z.shape[1]:
        raise InputError(f"{name} has shape {z.shape}; pass a row for each point, as (n, dims).")
    usable = np.abs(z) < 1e150  # beyond this, squared distances overflow
    if not usable.all():
        i, j = np.argwhere(~usable)[0]
        raise InputError(f"{name}[{i}, {j}] is {z[i, j]}; pass finite coordinates below 1e150.")
    return z


def _as_count(value: int, name: str) -> int:
    if not isinstance(value, numbers.Integral) or value < 0:
        raise InputError(f"{name} is {value!r}; pass a whole number, 0 or more.")
    return int(value)
