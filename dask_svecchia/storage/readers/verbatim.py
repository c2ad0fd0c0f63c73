"""Whole columns of a table as they were written, for what is copied or is read as text."""

import math
import uuid
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.storage.readers.cells import unguard_cell
from dask_svecchia.storage.readers.table import Pick, Table
from dask_svecchia.storage.readers.vocabulary import Vocabulary


class Verbatim(NamedTuple):
    """One column. Row i holds `texts[values[i]]`, or the number `values[i]` if there are none."""

    values: NDArray[Any]
    texts: list[str] | None

    def cells(self) -> NDArray[Any]:
        return self.values if self.texts is None else np.array(self.texts, object)[self.values]


class _Spellings(Vocabulary):
    def __call__(self, cell: str) -> float:
        return self.code(unguard_cell(cell))


def verbatim(
    table: Table,
    positions: Sequence[int],
    numbers: Collection[int] = (),
    check: Callable[[int], None] = lambda _: None,
) -> list[Verbatim]:
    """Some columns as text, but for the `numbers` and those that the file stores as floats.

    `check` is told of the rows so far, and may raise.
    """
    read = {
        i: _Spellings(uuid.uuid4().hex, most=math.inf)
        for i in positions
        if i not in numbers and table.columns[i].stored != "f"
    }
    blocks, rows = [np.empty((0, len(positions)))], 0
    for block in table.blocks([Pick(i, read.get(i, False)) for i in positions]):
        check(rows := rows + len(block))
        blocks.append(block)
    return [
        Verbatim(values.astype(int), [*read[i].codes]) if i in read else Verbatim(values, None)
        for i, values in zip(positions, np.vstack(blocks).T, strict=True)
    ]
