"""Move rows between tasks: each producer spills its rows by bucket, and consumers gather."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Integers
from dask_svecchia.storage.shelf import Arrays, Parcel, Shelf


@dataclass(frozen=True)
class Bucket:
    """References to the rows of one bucket."""

    parts: tuple[tuple[Parcel, int, int], ...]

    @property
    def size(self) -> int:
        return sum(stop - start for _, start, stop in self.parts)

    def load(self, by: str) -> dict[str, NDArray[Any]]:
        """The rows, sorted by the array `by`, so that it does not matter who produced which."""
        parts = [parcel.get(slice(start, stop)) for parcel, start, stop in self.parts]
        order = np.argsort(np.concatenate([part[by] for part in parts]), kind="stable")
        return {n: np.concatenate([part.pop(n) for part in parts])[order] for n in list(parts[0])}


@dataclass(frozen=True)
class Spill:
    """One producer's rows, sorted by bucket."""

    parcel: Parcel
    buckets: Integers
    edges: Integers

    @classmethod
    def of(cls, arrays: Arrays, buckets: Integers, shelf: Shelf) -> "Spill":
        """Put each row of `arrays` in its bucket."""
        order = np.argsort(buckets, kind="stable")
        used, starts = np.unique(buckets[order], return_index=True)
        parcel = shelf.put({name: array[order] for name, array in arrays.items()})
        return cls(parcel, used, np.append(starts, len(order)))


def buckets_of(spills: Sequence[Spill]) -> list[Bucket]:
    """The buckets that have rows, in order."""
    parts: dict[int, list[tuple[Parcel, int, int]]] = {}
    for spill in spills:
        edges = spill.edges.tolist()
        for bucket, start, stop in zip(spill.buckets.tolist(), edges, edges[1:], strict=False):
            parts.setdefault(bucket, []).append((spill.parcel, start, stop))
    return [Bucket(tuple(parts[bucket])) for bucket in sorted(parts)]
