"""Move rows between tasks: each producer spills its rows by bucket, and consumers gather.

With many producers and many buckets, that is a small read for every pair. `regrouped` then puts a
level between them, so that reads are few and large.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Integers, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage.runs import PIECE_BYTES
from dask_svecchia.storage.scratch import Arrays, Parcel, Scratch

DIRECT_READS = 20_000
"""A shuffle of up to so many reads needs no level between."""

_MERGED_BYTES = 3 * PIECE_BYTES  # about what a task of that level holds


@dataclass(frozen=True)
class Bucket:
    """References to the rows of one bucket."""

    parts: tuple[tuple[Parcel, int, int], ...]
    record: np.dtype[Any]

    @property
    def size(self) -> int:
        return sum(stop - start for _, start, stop in self.parts)

    def load(self, by: str) -> dict[str, NDArray[Any]]:
        """The rows, sorted by the array `by`, so that it does not matter who produced which."""
        parts = [parcel.get(slice(start, stop))["rows"] for parcel, start, stop in self.parts]
        rows = np.concatenate(parts).view(self.record)
        del parts
        order = np.argsort(rows[by], kind="stable")
        return {name: rows[name][order] for name in self.record.names or ()}


@dataclass(frozen=True)
class Spill:
    """One producer's rows, sorted by bucket. A row is one record, so a bucket's take one read."""

    parcel: Parcel
    record: np.dtype[Any]
    buckets: Integers
    edges: Integers

    @classmethod
    def of(cls, arrays: Arrays, buckets: Integers, scratch: Scratch) -> "Spill":
        """Put each row of `arrays` in its bucket."""
        record = np.dtype([(name, array.dtype, array.shape[1:]) for name, array in arrays.items()])
        order = np.argsort(
            buckets.astype(np.min_scalar_type(buckets.max(initial=0))), kind="stable"
        )
        rows = np.empty(len(order), record)
        for name, array in arrays.items():
            rows[name] = array.take(order, axis=0)
        return cls._put(rows.view(f"V{record.itemsize}"), record, np.bincount(buckets), scratch)

    @classmethod
    def _put(cls, rows: NDArray[Any], record: Any, counts: Integers, scratch: Scratch) -> "Spill":
        used = np.flatnonzero(counts).astype(np.int32)
        edges = np.append(0, np.cumsum(counts[used])).astype(np.min_scalar_type(len(rows)))
        return cls(scratch.put({"rows": rows}), record, used, edges)

    @property
    def nbytes(self) -> int:
        return int(self.edges[-1] - self.edges[0]) * self.record.itemsize

    def between(self, first: int, stop: int) -> "Spill":
        """Its rows in some consecutive buckets."""
        i, j = np.searchsorted(self.buckets, [first, stop])
        return Spill(self.parcel, self.record, self.buckets[i:j], self.edges[i : j + 1])


def buckets_of(spills: Sequence[Spill]) -> list[Bucket]:
    """The buckets that have rows, in order."""
    parts: dict[int, list[tuple[Parcel, int, int]]] = {}
    for spill in spills:
        for bucket, ends in zip(
            spill.buckets.tolist(), pairwise(spill.edges.tolist()), strict=True
        ):
            parts.setdefault(bucket, []).append((spill.parcel, *ends))
    return [Bucket(tuple(parts[bucket]), spills[0].record) for bucket in sorted(parts)]


def regrouped(spills: Sequence[Spill], executor: Executor, scratch: Scratch) -> Sequence[Spill]:
    """The same rows in spills that take fewer reads to gather, if that is worth a pass."""
    if not (scratch.on_disk and (merges := plan_merges(spills))):
        return spills
    return executor.scan(partial(_merge, scratch), merges, "Regrouping")


def plan_merges(spills: Sequence[Spill]) -> list[list[Spill]]:
    """For each task of a level between, its parts of some spills; none if there is no need.

    P spills into B buckets take P B reads. If each task takes a slice of the buckets from G spills,
    and holds as much as k of them, they take P G / k + P B / G, which is least at G = √(k B).
    """
    if (reads := sum(len(spill.buckets) for spill in spills)) <= DIRECT_READS:
        return []
    held = _MERGED_BYTES * len(spills) / sum(spill.nbytes for spill in spills)
    merges, together = [], math.ceil(math.sqrt(held * reads / len(spills)))
    for group in (spills[span] for span in spans(len(spills), together)):
        sizes = np.concatenate([np.diff(each.edges) for each in group]) * float(
            group[0].record.itemsize
        )
        totals = np.cumsum(np.bincount(np.concatenate([each.buckets for each in group]), sizes))
        count = math.ceil(totals[-1] / _MERGED_BYTES) if len(totals) else 0
        cuts = [np.searchsorted(totals, totals[-1] * k / count, "right") for k in range(count)]
        for ends in pairwise(sorted({*cuts, len(totals)})):
            merges.append([part for each in group if (part := each.between(*ends)).nbytes])
    after = sum(
        len(parts) + len({b for p in parts for b in p.buckets.tolist()}) for parts in merges
    )
    return merges if 2 * after < reads else []


def _merge(scratch: Scratch, parts: Sequence[Spill]) -> Spill:
    counts = np.zeros((len(parts), 1 + max(int(part.buckets[-1]) for part in parts)), np.int64)
    for own, part in zip(counts, parts, strict=True):
        own[part.buckets] = np.diff(part.edges)
    starts = (np.cumsum(counts.T) - counts.T.ravel()).reshape(-1, len(parts)).T
    rows = np.empty(counts.sum(), f"V{parts[0].record.itemsize}")
    for own, part in zip(starts, parts, strict=True):
        edges = part.edges.astype(np.int64)
        read = part.parcel.get(slice(edges[0], edges[-1]))["rows"]
        for start, (i, j) in zip(own[part.buckets], pairwise(edges - edges[0]), strict=True):
            rows[start : start + j - i] = read[i:j]
    return Spill._put(rows, parts[0].record, counts.sum(axis=0), scratch)
