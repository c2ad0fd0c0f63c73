"""Parquet files, streamed a batch of rows at a time, or shared out by their groups of rows."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow.parquet import ParquetFile

from dask_svecchia.arrays import Floats
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import (
    SAMPLE_ROWS,
    Coding,
    Column,
    FilePart,
    Pick,
    Table,
    convert_block,
    describe,
)
from dask_svecchia.storage.runs import PIECE_BYTES, piece_rows


class _Range(NamedTuple):
    """A named `RangeIndex` of pandas."""

    name: str
    first: int
    step: int

    def __str__(self) -> str:
        return self.name

    def values(self, start: int, rows: int) -> NDArray[np.int64]:
        return self.first + self.step * np.arange(start, start + rows)


def open_parquet(place: Place, _: Options) -> Table:
    """Open a Parquet file, reading only its first rows."""
    with ParquetFile(place.path) as file:
        schema = file.schema_arrow
        top = next(file.iter_batches(SAMPLE_ROWS), schema.empty_table())
        sizes = [file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)]
        counts = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
    # pandas stores its index last, where it would be taken for the output.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(len(schema)), key=lambda i: schema.names[i] not in index)
    # One that rises by even steps is kept only as its first value and its step.
    ranges = [
        _Range(str(each["name"]), each["start"], each["step"])
        for each in index
        if isinstance(each, dict)
        and each["name"] not in (None, *schema.names)
        and len(range(each["start"], each["stop"], each["step"])) == sum(counts)
    ]
    names: list[str | _Range] = [*ranges, *(schema.names[i] for i in order)]
    columns = (
        *(describe(r.name.strip(), r.values(0, len(top)), index=True) for r in ranges),
        *(_described(schema.names[i], top.column(i), schema.names[i] in index) for i in order),
    )

    def parts(picks: Sequence[Pick]) -> list[FilePart]:
        turns = np.cumsum([0, *sizes[:-1]]) // PIECE_BYTES
        groups = (np.flatnonzero(turns == turn).tolist() for turn in np.unique(turns[: len(sizes)]))
        read = partial(_blocks, str(place), place.path, names)
        return [
            FilePart(
                str(place), sum(sizes[k] for k in g), partial(read, g, sum(counts[: g[0]])), picks
            )
            for g in groups
        ]

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        return _blocks(str(place), place.path, names, None, 0, picks)

    return Table(str(place), columns, blocks, parts=parts, empty=not len(top))


def _described(name: str, top: Any, index: bool) -> Column:
    column = describe(name.strip(), top.to_numpy(zero_copy_only=False), index=index)
    return column._replace(stored="i") if pa.types.is_integer(top.type) else column


def _values(batch: Any, name: str | _Range, start: int, coded: Coding) -> NDArray[Any]:
    if isinstance(name, _Range):
        return name.values(start, len(batch))
    if coded and batch[name].null_count and pa.types.is_integer(batch[name].type):
        return np.array(batch[name].to_pylist(), object)  # floats would round a long id
    return np.asarray(batch[name].to_numpy(zero_copy_only=False))


def _blocks(
    source: str,
    path: Path,
    names: Sequence[str | _Range],
    groups: list[int] | None,
    start: int,
    picks: Sequence[Pick],
) -> Iterator[Floats]:
    """Of some groups of rows, which begin at the row `start`, or of all."""
    wanted = [(names[pick.position], pick.coded) for pick in picks]
    distinct = [name for name in dict(wanted) if isinstance(name, str)]
    with ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
        rows = piece_rows(4 * len(picks))
        for batch in file.iter_batches(rows, groups, distinct, use_threads=groups is None):
            values = ((str(n), _values(batch, n, start, c), c) for n, c in wanted)
            yield convert_block(source, start, values) if picks else np.empty((len(batch), 0))
            start += len(batch)
