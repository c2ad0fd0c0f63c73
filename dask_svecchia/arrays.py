"""Names for the array types that pass between modules."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def within(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """`np.clip`, whose own overhead is most of the cost for one query."""
    return np.minimum(np.maximum(values, low), high)


def spans(total: int, most: int) -> list[slice]:
    """Cut `range(total)` into the fewest near-equal slices of at most `most` items.

    >>> spans(10, 4)
    [slice(0, 3, None), slice(3, 6, None), slice(6, 10, None)]
    """
    count = -(-total // most)
    return [slice(total * i // count, total * (i + 1) // count) for i in range(count)]


def root_mean_square(values: Floats) -> float:
    """Without squares, which could overflow."""
    return math.hypot(*values.tolist()) / math.sqrt(len(values))


def whitened(x: Floats) -> Floats:
    """Points in units of their own spread, in every direction in which they have any."""
    varies = np.ptp(x, axis=0) > 0
    scaled = (x - x.mean(axis=0))[:, varies] / x[:, varies].std(axis=0)
    white, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.ascontiguousarray(white[:, sizes > 1e-9 * sizes[0]])
