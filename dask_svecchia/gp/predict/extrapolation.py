"""Which queries lie outside the training box."""

import warnings
from functools import partial
from itertools import compress
from textwrap import shorten

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import EmulatorWarning
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.storage.runs import Dataset, Piece


def shortfall(runs: int) -> float:
    """How far a design of so many runs may stop short of its bounds, as a share of its width."""
    return 0.01 + 10 / max(runs, 50)


def outside(x: Floats, box: Floats, margin: float = 0.0) -> Mask:
    """Which rows lie beyond the (inputs, 2) `box` by more than this share of its width."""
    return np.asarray(_beyond(x, box, margin).any(axis=1))


def count(box: Floats, queries: Dataset, executor: Executor) -> tuple[int, tuple[str, ...]]:
    """How many queries are outside, and in which inputs."""
    executor = executor.local if queries.in_memory else executor
    found = executor.map(partial(_count, box, 0.0), queries.pieces)
    total, *each = sum(found, np.zeros(1 + len(box), int))
    return int(total), tuple(compress(queries.inputs, each))


def warn(box: Floats, runs: int, queries: Dataset) -> None:
    """Warn if any query is farther out than more runs of the same design would be."""
    if any(_count(box, shortfall(runs), piece)[0] for piece in queries.pieces):
        total, inputs = count(box, queries, INLINE)
        warnings.warn(
            f"{total:,} of {queries.size:,} queries lie outside the training box, in "
            f"{shorten(', '.join(inputs), 200)}, so their predictions are extrapolated; "
            "outside(X) says which.",
            EmulatorWarning,
            stacklevel=4,
        )


def _beyond(x: Floats, box: Floats, margin: float) -> Mask:
    low, high = box.T
    slack = margin * (high - low)
    return np.asarray((x < low - slack) | (x > high + slack))


def _count(box: Floats, margin: float, piece: Piece) -> Integers:
    """The rows that are outside at all, and then those outside in each input."""
    beyond = _beyond(piece.load().x, box, margin)
    return np.append(beyond.any(axis=1).sum(), beyond.sum(axis=0))
