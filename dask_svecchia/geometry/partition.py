"""Cut a data set into cells of nearby runs: the top levels of the partitioned KD-tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.kernels.tree import tree_order
from dask_svecchia.storage.runs import Dataset, Piece, Runs, ScratchPiece, piece_rows
from dask_svecchia.storage.scratch import DiskScratch, Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of, regrouped

CELL_ROWS = 2**18
"""The most runs that are ordered by exact maximin, and about the most in a cell."""

_SAMPLE_PER_CELL = 256

_copies: WeakKeyDictionary["Cells", "Cells"] = WeakKeyDictionary()


class Metric(Protocol):
    """A map from raw inputs to the space in which distances are taken."""

    def __call__(self, x: Floats) -> Floats: ...

    @property
    def monotone(self) -> bool:
        """Whether each coordinate is a rising function of one input, so boxes map to boxes."""


@dataclass(frozen=True, eq=False)
class Cells:
    """A data set whose pieces are cells, and the raw bounding box of each."""

    dataset: Dataset
    low: Floats  # (cells, inputs)
    high: Floats
    seen: tuple[int, ...] = ()  # what `partition` was asked to count in each

    @classmethod
    def single(cls, runs: Runs, like: Dataset, scratch: Scratch) -> "Cells":
        """`runs` as the only cell of a data set with the columns of `like`."""
        return _assemble(like, [_cell(runs, scratch)], scratch)

    def moved_to(self, scratch: Scratch) -> "Cells":
        """These cells where workers can see them: on disk already, or copied beside `scratch`.

        The copy is made once, and lasts as long as they do.
        """
        if not (scratch.work_dir and self.dataset.in_memory):
            return self
        copy = _copies.get(self)
        folder = copy and copy.dataset.shelf and copy.dataset.shelf.work_dir
        if not (copy and folder and folder.parent == scratch.work_dir.parent and folder.is_dir()):
            own = DiskScratch(scratch.work_dir.parent)
            cells = [_cell(piece.load(), own) for piece in self.dataset.pieces]
            copy = _copies[self] = _assemble(self.dataset, cells, own)
        return copy

    def boxes(self, metric: Metric, executor: Executor) -> tuple[Floats, Floats]:
        """Boxes that hold the cells in the space of `metric`."""
        if metric.monotone:
            low, high = metric(self.low), metric(self.high)
        elif len(self.low) == 1:  # a lone cell is always visited
            low = np.full_like(metric(self.low), -np.inf)
            return low, -low
        else:
            low, high = np.swapaxes(executor.scan(partial(_box, metric), self.dataset.pieces), 0, 1)
        slack = 1e-12 * np.maximum(abs(low), abs(high))  # a warp is monotone only to rounding
        return low - slack, high + slack


def cell_rows(columns: int, most: int | None = None) -> int:
    """About how many runs of so many columns make a cell, unless `most` says."""
    return most or min(CELL_ROWS, piece_rows(columns))


def partition(
    dataset: Dataset,
    metric: Metric,
    rows: int,
    executor: Executor,
    scratch: Scratch,
    *,
    prepare: Callable[[Runs], Runs],
    sort: bool = False,
    sample: Runs | None = None,
    look: Callable[[Runs], int] | None = None,
) -> Cells:
    """Copy `dataset` to `scratch` as cells of about `rows` runs that are compact under `metric`.

    Each piece first passes through `prepare`, which must leave only finite inputs. A cell's runs
    are in row order, or with `sort` in tree order. How the data were cut into pieces has no effect.
    A `spread_sample` spares a pass, as does `look`, which counts something in each of many cells.
    """
    count = -(-dataset.size // rows)
    if count <= 1:
        runs = prepare(dataset.load())
        runs = runs.take(tree_order(metric(runs.x)) if sort else np.argsort(runs.row))
        return Cells.single(runs, dataset, scratch)
    if sample is None:
        sample = Runs.join(
            executor.scan(partial(_draw, prepare, rows), dataset.pieces, "Sampling runs")
        )
    cut = _Cut.of(metric(sample.x[np.argsort(sample.row)]), count)
    with scratch.section() as spilled, scratch.section() as merged:
        spill = partial(_spill, prepare, metric, cut, spilled)
        first = executor.scan(spill, dataset.pieces, "Sorting into cells")
        if (spills := regrouped(first, executor, merged)) is not first:
            spilled.clear()
        gather = partial(_gather, metric if sort else None, look, scratch)
        cells, seen = zip(*executor.scan(gather, buckets_of(spills), "Writing cells"), strict=True)
    return replace(_assemble(dataset, cells, scratch), seen=seen if look else ())


def spread_sample(runs: Runs, rows: int) -> Runs:
    """Enough of the runs, drawn by their row, to cut them all into cells of so many."""
    return runs.take(scramble(runs.row) <= min(1.0, _SAMPLE_PER_CELL / rows) * 2.0**64)


def scramble(codes: Integers) -> Integers:
    """A one-to-one mixing of 64-bit integers, after which each bit looks random."""
    mixed = codes.astype(np.uint64)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


@dataclass(frozen=True)
class _Cut:
    """A node that divides `count` cells in two, or a cell if it has no sides."""

    count: int
    axis: int = 0
    value: float = 0.0
    sides: tuple["_Cut", ...] = ()

    @classmethod
    def of(cls, sample: Floats, count: int) -> "_Cut":
        if count == 1 or len(sample) < 2 or not np.ptp(sample, axis=0).any():
            return cls(1)
        axis = int(np.argmax(np.where(np.ptp(sample, axis=0) > 0, sample.var(axis=0), -1)))
        values, counts = np.unique(sample[:, axis], return_counts=True)
        share = count // 2 / count
        last = np.argmin(abs(np.cumsum(counts[:-1]) - share * len(sample)))
        value = (values[last] + values[last + 1]) / 2  # between runs, so repeats stay together
        below = sample[:, axis] <= value
        first = int(np.clip(round(count * below.mean()), 1, count - 1))
        sides = cls.of(sample[below], first), cls.of(sample[~below], count - first)
        return cls(sides[0].count + sides[1].count, axis, value, sides)

    def label(self, z: Floats, rows: Integers, first: int, out: Integers) -> None:
        if not self.sides:
            out[rows] = first
        elif len(rows):
            below = z[rows, self.axis] <= self.value
            self.sides[0].label(z, rows[below], first, out)
            self.sides[1].label(z, rows[~below], first + self.sides[0].count, out)


def _draw(prepare: Callable[[Runs], Runs], rows: int, piece: Piece) -> Runs:
    return spread_sample(prepare(piece.load()), rows)


def _spill(
    prepare: Callable[[Runs], Runs], metric: Metric, cut: _Cut, scratch: Scratch, piece: Piece
) -> Spill:
    runs = prepare(piece.load())
    labels = np.empty(len(runs.row), np.int32)
    cut.label(metric(runs.x), np.arange(len(labels)), 0, labels)
    return Spill.of(runs.arrays(), labels, scratch)


def _gather(
    metric: Metric | None, look: Callable[[Runs], int] | None, scratch: Scratch, bucket: Bucket
) -> tuple[tuple[Piece, Floats, Floats], int]:
    runs = Runs(**bucket.load(by="row"))
    cell = _cell(runs if metric is None else runs.take(tree_order(metric(runs.x))), scratch)
    return cell, look(runs) if look else 0


def _cell(runs: Runs, scratch: Scratch) -> tuple[Piece, Floats, Floats]:
    return ScratchPiece.of(runs, scratch), *bounds(runs.x)


def bounds(points: Floats) -> tuple[Floats, Floats]:
    """The least and greatest of each column; infinite and reversed if there are no rows."""
    columns = np.ascontiguousarray(points.T)  # NumPy reduces short rows slowly
    return columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)


def _box(metric: Metric, piece: Piece) -> tuple[Floats, Floats]:
    return bounds(metric(piece.load().x))


def _assemble(
    like: Dataset, cells: Sequence[tuple[Piece, Floats, Floats]], scratch: Scratch
) -> Cells:
    pieces, low, high = zip(*cells, strict=True)
    dataset = replace(like, pieces=pieces, in_memory=not scratch.on_disk, shelf=scratch, stores=())
    return Cells(dataset, np.array(low), np.array(high))
