"""Large files, whose parts are read and put in scratch storage by tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage.readers.table import FilePart, Pick, Window
from dask_svecchia.storage.readers.vocabulary import Vocabulary
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.storage.scratch import Parcel, Scratch

LARGE_BYTES = 2**24
"""Files of less than this, all together, are read as one stream."""

Recoding = tuple[tuple[int, tuple[float, ...]], ...]  # for some columns, each code's replacement


class Parsed(NamedTuple):
    """The rows of all the parts."""

    windows: list[Window]
    low: Floats  # of each column, or NaN if it has any
    high: Floats
    files: list[tuple[str, int]]  # each one's rows


class _Read(NamedTuple):
    blocks: list[tuple[Parcel, int]]
    low: Floats
    high: Floats
    levels: dict[int, list[str]]  # of the columns of text, in the order of this part's codes


@dataclass(frozen=True)
class _ParsedRows:
    """Consecutive rows, of one block or more."""

    slices: tuple[tuple[Parcel, int, int, Recoding], ...]

    @property
    def size(self) -> int:
        return sum(stop - start for _, start, stop, _ in self.slices)

    def read(self) -> Floats:
        block, at = np.concatenate([p.get(slice(i, j))["rows"] for p, i, j, _ in self.slices]), 0
        for _, start, stop, recoding in self.slices:
            rows, at = block[at : at + stop - start], at + stop - start
            for k, codes in recoding:
                rows[:, k] = np.array([*codes, np.nan])[
                    np.nan_to_num(rows[:, k], nan=-1).astype(int)
                ]
        return block


def parsed(parts: Sequence[FilePart], executor: Executor, scratch: Scratch) -> Parsed | None:
    """None if the files are small, or if any part cannot be read on its own.

    Reading them as one stream then gives the rows all the same, or an error that names its line.
    """
    if sum(part.nbytes for part in parts) < LARGE_BYTES:
        return None
    executor = executor if scratch.on_disk else executor.local
    found = executor.map(partial(_read, scratch), parts, "Reading")
    if len(reads := [each for each in found if each is not None]) < len(parts):
        return None
    rows, files = piece_rows(len(parts[0].picks)), dict[str, int]()
    windows: list[list[tuple[Parcel, int, int, Recoding]]] = []
    room = 0
    for part, read in zip(parts, reads, strict=True):
        coders = {
            k: pick.coded for k, pick in enumerate(part.picks) if isinstance(pick.coded, Vocabulary)
        }
        recoding = tuple((k, tuple(map(coder.code, read.levels[k]))) for k, coder in coders.items())
        files[part.source] = files.get(part.source, 0) + sum(size for _, size in read.blocks)
        for parcel, size in read.blocks:
            start = 0
            while start < size:
                if not room:
                    windows, room = [*windows, []], rows
                stop = min(size, start + room)
                windows[-1].append((parcel, start, stop, recoding))
                start, room = stop, room - (stop - start)
    low, high = np.min([r.low for r in reads], axis=0), np.max([r.high for r in reads], axis=0)
    return Parsed([_ParsedRows(tuple(each)) for each in windows], low, high, [*files.items()])


def _read(scratch: Scratch, part: FilePart) -> _Read | None:
    texts = {
        k: replace(c, codes={}) for k, (_, c) in enumerate(part.picks) if isinstance(c, Vocabulary)
    }
    picks = [Pick(position, texts.get(k, coded)) for k, (position, coded) in enumerate(part.picks)]
    blocks, low, high = [], np.full(len(picks), np.inf), np.full(len(picks), -np.inf)
    try:
        for block in filter(len, part.blocks(picks)):
            blocks.append((scratch.put({"rows": block}), len(block)))
            low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
    except Exception:  # the stream will say why, unless it is only that this worker lacks the file
        return None
    return _Read(blocks, low, high, {k: [*each.codes] for k, each in texts.items()})
