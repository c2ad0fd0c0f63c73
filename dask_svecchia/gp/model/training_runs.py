"""The runs that one output is fitted to: which they are, their extent, and samples of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import bounds
from dask_svecchia.storage.runs import Dataset, Piece, Runs

_LARGEST = 1e150


@dataclass(frozen=True)
class Selection:
    """One output of the runs that did not fail and that `keep` allows. A fold is such a mask."""

    output: int
    keep: Callable[[Runs], Mask] | None = None
    failed_values: tuple[float, ...] = ()  # outputs that stand for a failure
    level: tuple[int, float] | None = None  # the input that is a fidelity, and its one value

    def __call__(self, runs: Runs) -> Runs:
        return finite(self.column(runs), self.mask(runs))

    def mask(self, runs: Runs) -> Mask | None:
        """Which are meant, whether or not they failed; None for all."""
        mask = None if self.keep is None else self.keep(runs)
        if self.level is None:
            return mask
        return np.asarray(
            (runs.x[:, self.level[0]] == self.level[1]) & (True if mask is None else mask)
        )

    def moved(self, x: Floats) -> Floats:
        """Points moved to its level."""
        if self.level is None:
            return x
        return np.where(np.arange(x.shape[1]) == self.level[0], self.level[1], x)

    def narrowed(self, keep: Callable[[Runs], Mask]) -> "Selection":
        """Those of its runs that `keep` allows too."""
        return replace(self, keep=keep if self.keep is None else partial(_both, self.keep, keep))

    def column(self, runs: Runs) -> Runs:
        """Every run, with this output alone."""
        one = slice(self.output, self.output + 1)
        y = without_values(runs.y[:, one], self.failed_values)
        return runs._replace(y=y, noise=None if runs.noise is None else runs.noise[:, one])


def _both(first: Callable[[Runs], Mask], second: Callable[[Runs], Mask], runs: Runs) -> Mask:
    return first(runs) & second(runs)


def without_values(y: Floats, values: tuple[float, ...]) -> Floats:
    """With NaN for these values, which may have been stored in single precision."""
    for value in values:
        y = np.where(abs(y - value) <= 1e-7 * abs(value), np.nan, y)
    return y


def finite(runs: Runs, mask: Mask | None = None, *, inputs_only: bool = False) -> Runs:
    """The runs in `mask` whose numbers are all finite."""
    for array in [runs.x] if inputs_only else [runs.x, runs.y, runs.noise]:
        if array is not None and not (good := np.isfinite(array)).all():
            mask = np.asarray(good.all(axis=1) & (True if mask is None else mask))
    return runs if mask is None else runs.take(mask)


def refuse_failed(runs: Runs, columns: tuple[str, ...], remedy: str) -> None:
    """Name the first value, of inputs, outputs and noise in turn, that is not finite."""
    arrays = [array for array in (runs.x, runs.y, runs.noise) if array is not None]
    if not all(np.isfinite(array).all() for array in arrays):
        values = np.hstack(arrays)
        i, j = np.argwhere(~np.isfinite(values))[0]
        what = "NaN or empty" if np.isnan(values[i, j]) else "infinity"
        raise InputError(
            f"Row {runs.row[i]} (counting from 0), column {columns[j]!r}, is {what}; {remedy}."
        )


class Extent(NamedTuple):
    """What one pass over a selection finds. The output is the last column."""

    counts: Integers  # usable runs in each piece
    failed: int
    low: Floats
    high: Floats

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def span(self) -> Floats:
        """High less low; for a constant column, its size or else 1."""
        flat = np.where(self.low != 0, abs(self.low), 1.0)
        return np.where(self.varies, self.high - self.low, flat)

    @property
    def varies(self) -> Mask:
        """Whether each column changes by more than rounding."""
        return self.high - self.low > 4 * np.spacing(np.maximum(abs(self.low), abs(self.high)))


def scan(dataset: Dataset, selection: Selection, drop_failed: bool, executor: Executor) -> Extent:
    """Check and measure the selected runs."""
    name = dataset.outputs[selection.output]
    columns = (*dataset.inputs, name, f"noise of {name}")
    label = "Reading runs" if len(dataset.pieces) > 1 else None
    parts = executor.map(partial(_scan, selection, columns, drop_failed), dataset.pieces, label)
    for part in parts:
        if isinstance(part, InputError):  # the earliest, whichever task finished first
            raise part
    counts, failed, low, high = zip(*(p for p in parts if isinstance(p, tuple)), strict=True)
    extent = Extent(np.array(counts), sum(failed), np.min(low, axis=0), np.max(high, axis=0))
    if not extent.size:
        raise InputError(f"No run has finite inputs and a finite {name!r}; check the data.")
    sizes = np.maximum(abs(extent.low), abs(extent.high))
    if (wild := (sizes > _LARGEST) | (extent.span < 1 / _LARGEST)).any():
        raise InputError(
            f"Column {columns[np.argmax(wild)]!r} reaches {sizes[np.argmax(wild)]:.3g}, whose "
            "square a double cannot hold; rescale it, or name a fill value in failed_values "
            "(--failed-values)."
        )
    return extent


def draw(
    dataset: Dataset, selection: Selection, extent: Extent, size: int, seed: int, executor: Executor
) -> Runs:
    """Up to `size` runs in random order, the same however the data are cut into pieces."""
    ranks = np.random.default_rng(seed).choice(extent.size, min(size, extent.size), replace=False)
    order = np.argsort(ranks)
    starts = np.cumsum(extent.counts) - extent.counts
    shares = np.split(ranks[order], np.searchsorted(ranks[order], starts[1:]))
    wanted = [
        (piece, share - start)
        for piece, share, start in zip(dataset.pieces, shares, starts, strict=True)
        if len(share)
    ]
    return Runs.join(executor.map(partial(_pick, selection), wanted)).take(np.argsort(order))


def _scan(
    selection: Selection, columns: tuple[str, ...], drop_failed: bool, piece: Piece
) -> tuple[int, int, Floats, Floats] | InputError:
    runs = piece.load()
    runs = selection.column(runs if (mask := selection.mask(runs)) is None else runs.take(mask))
    good = finite(runs)
    try:
        if len(good.row) < len(runs.row) and not drop_failed:
            remedy = "mend it, or leave out failed runs with drop_failed=True (--drop-failed)"
            refuse_failed(runs, columns, remedy)
        if good.noise is not None and (good.noise < 0).any():
            row = good.row[np.argmax(good.noise < 0)]
            raise InputError(f"Row {row} (counting from 0) has a negative noise variance; mend it.")
    except InputError as error:
        return error
    low, high = (np.concatenate(ends) for ends in zip(bounds(good.x), bounds(good.y), strict=True))
    return len(good.row), len(runs.row) - len(good.row), low, high


def _pick(selection: Selection, wanted: tuple[Piece, Integers]) -> Runs:
    return selection(wanted[0].load()).take(wanted[1])
