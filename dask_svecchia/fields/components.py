"""Principal components from a few passes over blocks of runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import FAN_IN, Executor
from dask_svecchia.fields.source import FieldBlock
from dask_svecchia.progress import stage

EXACT_CELLS = 2048
"""Up to so many cells the whole covariance is formed. Past it, a subspace is iterated."""

SPARE = 16
"""Extra directions in that subspace, which speed its convergence."""

_MOST_LEVERAGE = 0.9  # a run past it has a component to itself, and says little of the others
_MOST_PASSES = 12
_SETTLED = 1e-6  # of the variance left out, the share by which a pass must lower it to go on


@dataclass(frozen=True, eq=False)
class CellMoments:
    """Of each cell, over the runs in which it is finite."""

    count: Floats
    mean: Floats
    squares: Floats  # about the mean
    runs: int  # those with any finite cell

    @classmethod
    def of(cls, block: FieldBlock) -> "CellMoments":
        values = block.load()
        finite = np.isfinite(values)
        count = finite.sum(axis=0, dtype=float)
        # Measured from one of its own values, a constant cell has no variance at all.
        origin = np.where(count > 0, values[finite.argmax(axis=0), np.arange(len(count))], 0.0)
        offsets = np.where(finite, values, origin)
        offsets -= origin
        shift = offsets.sum(axis=0) / np.maximum(count, 1)
        np.subtract(offsets, shift, out=offsets, where=finite)
        squares = np.einsum("ij,ij->j", offsets, offsets)
        return cls(count, origin + shift, squares, int(finite.any(axis=1).sum()))

    def __add__(self, other: "CellMoments") -> "CellMoments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return CellMoments(count, self.mean + gap * share, squares, self.runs + other.runs)


class Centring(NamedTuple):
    """Picks the cells that take part, centres them and scales them."""

    cells: Integers
    mean: Floats
    scale: Floats

    def __call__(self, block: FieldBlock) -> tuple[Floats, Mask]:
        """The runs that have all those cells, and which they are."""
        values = block.load().take(self.cells, axis=1)
        whole = np.asarray(np.isfinite(values).all(axis=1))
        values = values if whole.all() else values[whole]
        values -= self.mean
        values /= self.scale
        return values, whole


def total(
    function: Callable[[FieldBlock], Any],
    blocks: Sequence[FieldBlock],
    executor: Executor,
    label: str,
) -> Any:
    """The sum over blocks. Locally, each subtree is finished before the next holds any memory."""
    with stage(label, len(blocks)) as advance:

        def subtree(part: Sequence[FieldBlock]) -> Any:
            if executor.remote or len(part) <= FAN_IN:
                result = executor.sum(function, part)
                for _ in part:
                    advance()
                return result
            size = FAN_IN
            while size * FAN_IN < len(part):
                size *= FAN_IN
            return reduce(add, (subtree(part[i : i + size]) for i in range(0, len(part), size)))

        return subtree(blocks)


def leading(
    blocks: Sequence[FieldBlock], centring: Centring, most: int, trace: float, executor: Executor
) -> tuple[Floats, Floats]:
    """The `most` largest eigenvalues of YᵀY, whose trace is given, and (cells, most) vectors."""
    cells, label = len(centring.cells), "Finding components"
    if cells <= max(EXACT_CELLS, most + SPARE):
        product = total(partial(_product, centring, None), blocks, executor, label)
        values, vectors = eigh(product, subset_by_index=(cells - most, cells - 1))
    else:
        image, before = np.random.default_rng(0).standard_normal((cells, most + SPARE)), -np.inf
        for _ in range(_MOST_PASSES):
            space = np.linalg.qr(image)[0]
            image = total(partial(_product, centring, space), blocks, executor, label)
            values, turn = eigh(space.T @ image, subset_by_index=(SPARE, SPARE + most - 1))
            if values.sum() - before <= _SETTLED * (trace - values.sum()) + 1e-13 * trace:
                break
            before = values.sum()
        vectors = space @ turn
    vectors *= np.sign(vectors[abs(vectors).argmax(axis=0), np.arange(most)])
    return values[::-1], vectors[:, ::-1]


def project(
    centring: Centring, vectors: Floats, spread: Floats | None, runs: int, block: FieldBlock
) -> tuple[Floats, Floats]:
    """Each run's scores, and each cell's sum of squared residuals.

    Given the scores' sums of squares, the runs are those that shaped the components, and their
    residuals are smaller than a new run's would be. Each is then divided by one less its leverage,
    as in leave-one-out regression on the scores.
    """
    values, whole = centring(block)
    scores = np.full((len(whole), vectors.shape[1]), np.nan)
    scores[whole] = found = values @ vectors
    values -= found @ vectors.T
    if spread is not None:
        values /= 1 - leverage(found, spread, runs)[:, None]
    return scores, np.einsum("ij,ij->j", values, values)


def leverage(scores: Floats, spread: Floats, runs: int) -> Floats:
    """Of some of so many runs, whose scores have these sums of squares."""
    return np.minimum(1 / runs + (scores**2 / spread).sum(axis=1), _MOST_LEVERAGE)


def refuse_gaps(blocks: Sequence[FieldBlock], position: int, cell: str) -> None:
    """Name the first run that has some values but lacks this cell."""
    start = 0
    for block in blocks:
        finite = np.isfinite(block.load())
        if (lacking := finite.any(axis=1) & ~finite[:, position]).any():
            raise InputError(
                f"Run {start + lacking.argmax()} (counting from 0) has no finite value at {cell}, "
                "where other runs do. An emulator with drop_failed=True (--drop-failed) uses the "
                "rest of such runs, and mask_gaps=True (--mask-gaps) masks such cells in every run."
            )
        start += len(finite)


def _product(centring: Centring, space: Floats | None, block: FieldBlock) -> Floats:
    values = centring(block)[0]
    return values.T @ (values if space is None else values @ space)
