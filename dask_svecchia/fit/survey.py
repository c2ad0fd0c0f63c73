"""One pass over some runs that checks and measures them, and draws the samples that a fit needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import bounds, spread_sample
from dask_svecchia.model.training_runs import Extent, Selection, finite, refuse_failed
from dask_svecchia.storage.runs import Dataset, Piece, Runs

_LARGEST = 1e150


class _Seen(NamedTuple):
    """A selection's runs in one piece."""

    usable: int
    failed: int
    low: Floats
    high: Floats
    refusal: InputError | None  # of the first failed run
    fault: InputError | None  # whatever is to be done with those


@dataclass(frozen=True, eq=False)
class Survey:
    """Its sample is drawn in the hope that every run can be used, which spares a second pass."""

    dataset: Dataset
    seen: Mapping[Selection, Sequence[_Seen]]
    size: int
    seed: int
    hoped: Runs | None
    spread: Runs | None  # for `partition`
    checksums: tuple[int, ...]  # of each piece, if a sample was asked for

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        selections: Sequence[Selection],
        executor: Executor,
        size: int = 0,
        seed: int = 0,
        cell: int | None = None,
    ) -> "Survey":
        """With a sample of up to `size` runs, and with one to cut cells of so many runs by."""
        hopeful = size and any(each.keep is None and each.level is None for each in selections)
        counts = np.array([piece.size for piece in dataset.pieces])
        shares, back = _ranks(counts, size if hopeful else 0, seed)
        look = partial(_look, selections, dataset.inputs, dataset.outputs, cell, size > 0)
        label = "Reading runs" if len(dataset.pieces) > 1 else None
        found = executor.scan(look, [*zip(dataset.pieces, shares, strict=True)], label)
        seen, picked, spread, sums = zip(*found, strict=True)
        by_selection = dict(zip(selections, zip(*seen, strict=True), strict=True))
        hoped = Runs.join(picked).take(back) if hopeful else None
        cut_by = Runs.join(spread) if cell else None
        return cls(dataset, by_selection, size, seed, hoped, cut_by, sums)

    def extent(self, selection: Selection, drop_failed: bool) -> Extent:
        """Of the selected runs, if they pass the checks."""
        name = self.dataset.outputs[selection.output]
        for part in self.seen[selection]:
            if error := (None if drop_failed else part.refusal) or part.fault:
                raise error
        counts, failed, low, high, *_ = zip(*self.seen[selection], strict=True)
        extent = Extent(np.array(counts), sum(failed), np.min(low, axis=0), np.max(high, axis=0))
        if not extent.size:
            raise InputError(f"No run has finite inputs and a finite {name!r}; check the data.")
        sizes = np.maximum(abs(extent.low), abs(extent.high))
        if (wild := (sizes > _LARGEST) | (extent.span < 1 / _LARGEST)).any():
            raise InputError(
                f"Column {(*self.dataset.inputs, name)[np.argmax(wild)]!r} reaches "
                f"{sizes[np.argmax(wild)]:.3g}, whose square a double cannot hold; rescale it, or "
                "name a fill value in failed_values (--failed-values)."
            )
        return extent

    def sample(self, selection: Selection, extent: Extent, executor: Executor) -> Runs:
        """Some of those runs in random order, the same however the data are cut into pieces."""
        if self.hoped is not None and extent.size == self.dataset.size:
            return selection(self.hoped)
        shares, back = _ranks(extent.counts, self.size, self.seed)
        wanted = [pair for pair in zip(self.dataset.pieces, shares, strict=True) if len(pair[1])]
        return Runs.join(executor.scan(partial(_pick, selection), wanted)).take(back)


def scan(dataset: Dataset, selection: Selection, drop_failed: bool, executor: Executor) -> Extent:
    """Check and measure the selected runs."""
    return Survey.of(dataset, [selection], executor).extent(selection, drop_failed)


def _ranks(counts: Integers, size: int, seed: int) -> tuple[list[Integers], Integers]:
    """The places in each piece of up to `size` runs, and the order in which they were drawn."""
    total, starts = int(counts.sum()), np.cumsum(counts) - counts
    ranks = np.random.default_rng(seed).choice(total, min(size, total), replace=False)
    order = np.argsort(ranks)
    shares = np.split(ranks[order], np.searchsorted(ranks[order], starts[1:]))
    return [share - start for share, start in zip(shares, starts, strict=True)], np.argsort(order)


def _look(
    selections: Sequence[Selection],
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    cell: int | None,
    summed: bool,
    wanted: tuple[Piece, Integers],
) -> tuple[list[_Seen], Runs, Runs | None, int]:
    runs = wanted[0].load()
    seen = [_check(each, (*inputs, outputs[each.output]), runs) for each in selections]
    spread = finite(spread_sample(runs, cell), inputs_only=True) if cell else None
    return seen, runs.take(wanted[1]), spread, runs.checksum() if summed else 0


def _check(selection: Selection, columns: tuple[str, ...], runs: Runs) -> _Seen:
    runs = selection.column(runs if (mask := selection.mask(runs)) is None else runs.take(mask))
    good, refusal, fault = finite(runs), None, None
    if failed := len(runs.row) - len(good.row):
        remedy = "mend it, or leave out failed runs with drop_failed=True (--drop-failed)"
        try:
            refuse_failed(runs, (*columns, f"noise of {columns[-1]}"), remedy)
        except InputError as error:
            refusal = InputError(*error.args)  # without the traceback, which holds the runs
    if good.noise is not None and (good.noise < 0).any():
        row = good.row[np.argmax(good.noise < 0)]
        fault = InputError(f"Row {row} (counting from 0) has a negative noise variance; mend it.")
    low, high = (np.concatenate(ends) for ends in zip(bounds(good.x), bounds(good.y), strict=True))
    return _Seen(len(good.row), failed, low, high, refusal, fault)


def _pick(selection: Selection, wanted: tuple[Piece, Integers]) -> Runs:
    return selection(wanted[0].load()).take(wanted[1])
