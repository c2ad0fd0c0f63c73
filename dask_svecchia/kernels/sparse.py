"""Solves with a sparse unit triangular factor I − B, a stretch of its rows at a time.

Row i of a stretch belongs to `rows[i]` of the vectors, and B's entries in it are `weights` at
`columns`, from `starts[i]` to `starts[i + 1]`. `live` marks the rows of the vectors that are not
all zero, so that the others cost nothing.
"""

from typing import NamedTuple

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.kernels.compiler import kernel


class Stretch(NamedTuple):
    """Consecutive rows of B, in the order of conditioning."""

    rows: Integers
    starts: Integers
    columns: Integers
    weights: Floats


@kernel
def substitute(stretch: Stretch, vectors: Floats, live: Mask, transposed: bool) -> None:
    """Take one stretch of the solve with I − B, in place. Transposed, go from last to first."""
    rows, starts, columns, weights = stretch
    for step in range(len(rows)):
        i = len(rows) - 1 - step if transposed else step
        for at in range(starts[i], starts[i + 1]):
            source, target = (rows[i], columns[at]) if transposed else (columns[at], rows[i])
            if live[source]:
                live[target], weight = True, weights[at]
                into, taken = vectors[target], vectors[source]
                for k in range(len(into)):
                    into[k] += weight * taken[k]
