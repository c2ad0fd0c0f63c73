"""The runs that one output is fitted to: which they are, and their extent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.storage.runs import Runs


@dataclass(frozen=True)
class Selection:
    """One output of the runs that did not fail and that `keep` allows. A fold is such a mask."""

    output: int
    keep: Callable[[Runs], Mask] | None = None
    failed_values: tuple[float, ...] = ()  # outputs that stand for a failure
    level: tuple[int, float] | None = None  # the input that is a fidelity, and its one value
    dropped: tuple[int, ...] = ()  # the rows of wild runs

    def __call__(self, runs: Runs) -> Runs:
        return finite(self.column(runs), self.mask(runs))

    def mask(self, runs: Runs) -> Mask | None:
        """Which are meant, whether or not they failed; None for all."""
        masks = [] if self.keep is None else [self.keep(runs)]
        if self.level is not None:
            masks.append(runs.x[:, self.level[0]] == self.level[1])
        if self.dropped:
            masks.append(~np.isin(runs.row, self.dropped))
        return reduce(np.logical_and, masks) if masks else None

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
