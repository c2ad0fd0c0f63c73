"""References to consecutive rows, which a writer loads one at a time."""

import itertools
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.storage.runs import Dataset, Piece, Runs


class Chunk(Protocol):
    """A picklable reference to some consecutive rows of named arrays."""

    @property
    def size(self) -> int:
        """The number of rows."""

    def load(self) -> Mapping[str, NDArray[Any]]:
        """The arrays."""


@dataclass(frozen=True)
class _RunsChunk:
    """Rows `start` to `stop` of each of some pieces."""

    parts: tuple[tuple[Piece, int, int], ...]
    size: int

    def load(self) -> dict[str, NDArray[Any]]:
        return Runs.join([p.load().take(slice(a, b)) for p, a, b in self.parts]).arrays()


@dataclass(frozen=True)
class Beside:
    """The arrays of two chunks of the same rows."""

    first: Chunk
    second: Chunk

    @property
    def size(self) -> int:
        return self.first.size

    def load(self) -> dict[str, NDArray[Any]]:
        return {**self.first.load(), **self.second.load()}


@dataclass(frozen=True)
class _FailureChunk:
    chance: Callable[[Floats], Floats]
    queries: Chunk

    @property
    def size(self) -> int:
        return self.queries.size

    def load(self) -> dict[str, NDArray[Any]]:
        return {"failure": self.chance(self.queries.load()["x"])}


def with_failure(
    chunks: Sequence[Chunk], chance: Callable[[Floats], Floats], queries: Dataset
) -> list[Chunk]:
    """Predictions of `queries`, beside the chance that a run there fails."""
    rows = even_chunks(queries, chunks[0].size) if chunks else []
    return [
        Beside(chunk, _FailureChunk(chance, own)) for chunk, own in zip(chunks, rows, strict=True)
    ]


@dataclass(frozen=True)
class _Held:
    arrays: Mapping[str, NDArray[Any]]
    size: int

    def load(self) -> Mapping[str, NDArray[Any]]:
        return self.arrays


def with_columns(chunks: Sequence[Chunk], columns: Mapping[str, NDArray[Any]]) -> list[Chunk]:
    """Each with its rows of whole columns, under the keys "kept NAME"."""
    edges = itertools.pairwise([0, *itertools.accumulate(chunk.size for chunk in chunks)])
    return [
        Beside(chunk, _Held({f"kept {name}": each[a:b] for name, each in columns.items()}, b - a))
        for chunk, (a, b) in zip(chunks, edges, strict=True)
    ]


def even_chunks(dataset: Dataset, rows: int) -> list[Chunk]:
    """The runs in chunks of `rows`, whatever the sizes of the pieces."""
    edges = [0, *itertools.accumulate(piece.size for piece in dataset.pieces)]
    chunks: list[Chunk] = []
    for start in range(0, edges[-1], rows):
        stop = min(start + rows, edges[-1])
        touched = range(bisect_right(edges, start) - 1, bisect_right(edges, stop - 1))
        parts = [(dataset.pieces[i], max(0, start - edges[i]), stop - edges[i]) for i in touched]
        chunks.append(_RunsChunk(tuple(parts), stop - start))
    return chunks
