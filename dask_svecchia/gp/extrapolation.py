"""Which queries lie outside the training box."""

import warnings
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.errors import EmulatorWarning
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage.runs import Dataset, Piece


def shortfall(runs: int) -> float:
    """How far a design of so many runs may stop short of its bounds, as a share of its width."""
    return 0.01 + 10 / max(runs, 50)


def outside(x: Floats, box: Floats, margin: float = 0.0) -> Mask:
    """Which rows lie beyond the (inputs, 2) `box` by more than this share of its width."""
    low, high = box.T
    slack = margin * (high - low)
    return np.asarray(((x < low - slack) | (x > high + slack)).any(axis=1))


def count(box: Floats, queries: Dataset, executor: Executor) -> int:
    """How many queries are outside."""
    executor = executor.local if queries.in_memory else executor
    return sum(executor.map(partial(_count, box, 0.0), queries.pieces))


def warn(box: Floats, runs: int, queries: Dataset) -> None:
    """Warn if any query is farther out than more runs of the same design would be."""
    if any(_count(box, shortfall(runs), piece) for piece in queries.pieces):
        total = sum(_count(box, 0.0, piece) for piece in queries.pieces)
        warnings.warn(
            f"{total:,} of {queries.size:,} queries lie outside the training box, so their "
            "predictions are extrapolated; outside(X) says which.",
            EmulatorWarning,
            stacklevel=4,
        )


def _count(box: Floats, margin: float, piece: Piece) -> int:
    return int(outside(piece.load().x, box, margin).sum())
