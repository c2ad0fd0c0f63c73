"""Simulator runs: a block of them in memory, and a data set of references to such blocks."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.scratch import Parcel, Scratch

PIECE_BYTES = 2**25
"""About how much of a data set one task reads at a time."""


def piece_rows(columns: int) -> int:
    """How many rows of `columns` numbers make one piece."""
    return max(1, PIECE_BYTES // (8 * (columns + 1)))


class Runs(NamedTuple):
    """Runs in memory. Queries are runs with no outputs."""

    x: Floats  # (n, inputs)
    y: Floats  # (n, outputs)
    row: Integers  # (n,) each run's position in the whole data set, from 0
    noise: Floats | None = None  # (n, outputs) known noise variances
    group: Integers | None = None  # (n,) runs with equal codes are held out together

    def take(self, which: Integers | Mask | slice) -> "Runs":
        """The runs picked by an index, a mask or a slice."""
        return Runs(**{name: array[which] for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The fields that are present, by name."""
        return {name: array for name, array in self._asdict().items() if array is not None}

    def checksum(self) -> int:
        """Of the values in this machine's form, and of which fields there are."""
        total = zlib.crc32(" ".join(arrays := self.arrays()).encode())
        for array in arrays.values():
            total = zlib.crc32(np.ascontiguousarray(array).ravel().data, total)
        return total

    @staticmethod
    def join(parts: Sequence["Runs"]) -> "Runs":
        """`parts`, one after another."""
        if len(parts) == 1:
            return parts[0]
        names = parts[0].arrays()
        return Runs(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})


class Piece(Protocol):
    """A reference to some runs. It is hashable, and small to pickle unless they are in memory."""

    @property
    def size(self) -> int:
        """The number of runs."""

    def load(self) -> Runs:
        """The runs. Callers must not write to the arrays."""


@dataclass(frozen=True)
class ScratchPiece:
    """Runs in scratch storage."""

    parcel: Parcel
    size: int

    @classmethod
    def of(cls, runs: Runs, scratch: Scratch) -> "ScratchPiece":
        return cls(scratch.put(runs.arrays()), len(runs.row))

    def load(self) -> Runs:
        return Runs(**self.parcel.get())


@dataclass(frozen=True)
class Dataset:
    """Named columns of runs, cut into pieces that tasks read one at a time.

    As opened, the pieces hold consecutive rows in order. Once partitioned, each is a cell.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    pieces: tuple[Piece, ...]
    in_memory: bool = True  # False if any piece is a reference to disk
    named: bool = True  # False if the names were made up, so columns match by position
    notes: tuple[str, ...] = ()  # what a user should know of how the data were read
    cautions: tuple[str, ...] = ()  # doubts about the columns, which a fit keeps as warnings
    shelf: Scratch | None = field(default=None, compare=False)  # keeps the pieces' files alive
    shuffled: bool = False  # the rows are in an order that their owner cannot have again
    categories: tuple[Category, ...] = ()
    lacking: tuple[int, ...] = ()  # categories that queries did not give, and are averaged over
    surmises: tuple[str, ...] = ()  # what else was assumed of queries, which deserves a warning
    stores: tuple[Path, ...] = field(default=(), compare=False)  # that tasks read for themselves
    chosen: bool = False  # the user named the inputs, so none is doubted
    commensurate: bool = False  # the outputs' errors add up, so the widest output matters most

    @property
    def size(self) -> int:
        """The number of runs."""
        return sum(piece.size for piece in self.pieces)

    def load(self) -> Runs:
        """Every run at once, for data known to be small."""
        if not self.pieces:
            x, y = np.empty((0, len(self.inputs))), np.empty((0, len(self.outputs)))
            return Runs(x, y, np.empty(0, np.int64))
        return Runs.join([piece.load() for piece in self.pieces])
