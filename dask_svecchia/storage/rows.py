"""References to consecutive rows, which a writer loads one at a time."""

import itertools
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.runs import Dataset, Piece, Runs
from dask_svecchia.storage.scratch import Arrays


class Chunk(Protocol):
    """A picklable reference to some consecutive rows of named arrays."""

    @property
    def size(self) -> int:
        """The number of rows."""

    def load(self) -> Mapping[str, NDArray[Any]]:
        """The arrays."""


def with_queries(chunks: Sequence[Chunk], queries: Dataset) -> list[Chunk]:
    """Predictions of `queries`, beside the queries themselves."""
    return _beside(_cut_like(queries, chunks), chunks)


def with_failure(
    chunks: Sequence[Chunk], chance: Callable[[Floats], Floats], queries: Dataset
) -> list[Chunk]:
    """Predictions of `queries`, beside the chance that a run there fails."""
    chances = [Deferred(own.size, _failure, (chance, own)) for own in _cut_like(queries, chunks)]
    return _beside(chunks, chances)


def with_columns(chunks: Sequence[Chunk], columns: Mapping[str, NDArray[Any]]) -> list[Chunk]:
    """Each with its rows of whole columns, under the keys "kept NAME"."""
    edges = itertools.pairwise([0, *itertools.accumulate(chunk.size for chunk in chunks)])
    kept: list[Chunk] = [
        Deferred(b - a, dict, ({f"kept {name}": each[a:b] for name, each in columns.items()},))
        for a, b in edges
    ]
    return _beside(chunks, kept)


def even_chunks(dataset: Dataset, rows: int) -> list[Chunk]:
    """The runs in chunks of `rows`, whatever the sizes of the pieces."""
    edges = [0, *itertools.accumulate(piece.size for piece in dataset.pieces)]
    chunks: list[Chunk] = []
    for start in range(0, edges[-1], rows):
        stop = min(start + rows, edges[-1])
        touched = range(bisect_right(edges, start) - 1, bisect_right(edges, stop - 1))
        parts = [(dataset.pieces[i], max(0, start - edges[i]), stop - edges[i]) for i in touched]
        chunks.append(Deferred(stop - start, _joined, tuple(parts)))
    return chunks


def _cut_like(dataset: Dataset, chunks: Sequence[Chunk]) -> list[Chunk]:
    return even_chunks(dataset, chunks[0].size) if chunks else []


def _joined(*parts: tuple[Piece, int, int]) -> Arrays:
    """Rows `start` to `stop` of each of some pieces."""
    return Runs.join([p.load().take(slice(start, stop)) for p, start, stop in parts]).arrays()


def _beside(first: Sequence[Chunk], second: Sequence[Chunk]) -> list[Chunk]:
    return [Deferred(a.size, _both, (a, b)) for a, b in zip(first, second, strict=True)]


def _both(first: Chunk, second: Chunk) -> Arrays:
    return {**first.load(), **second.load()}


def _failure(chance: Callable[[Floats], Floats], queries: Chunk) -> Arrays:
    return {"failure": chance(queries.load()["x"])}
