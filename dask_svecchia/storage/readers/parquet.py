"""Parquet files, streamed a batch of rows at a time, or shared out by their groups of rows."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from pyarrow.parquet import ParquetFile

from dask_svecchia.arrays import Floats
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import (
    SAMPLE_ROWS,
    FilePart,
    Pick,
    Table,
    convert_block,
    describe,
)
from dask_svecchia.storage.runs import PIECE_BYTES, piece_rows


def open_parquet(place: Place, _: Options) -> Table:
    """Open a Parquet file, reading only its first rows."""
    with ParquetFile(place.path) as file:
        schema = file.schema_arrow
        top = next(file.iter_batches(SAMPLE_ROWS), schema.empty_table())
        sizes = [file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)]
    # pandas stores its index last, where it would be taken for the output.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(len(schema)), key=lambda i: schema.names[i] not in index)
    names = [schema.names[i] for i in order]
    columns = tuple(
        describe(name.strip(), top.column(i).to_numpy(zero_copy_only=False), index=name in index)
        for i, name in zip(order, names, strict=True)
    )

    def parts(picks: Sequence[Pick]) -> list[FilePart]:
        turns = np.cumsum([0, *sizes[:-1]]) // PIECE_BYTES
        groups = (np.flatnonzero(turns == turn).tolist() for turn in np.unique(turns[: len(sizes)]))
        read = partial(_blocks, str(place), place.path, names)
        return [
            FilePart(str(place), sum(sizes[k] for k in g), partial(read, g), picks) for g in groups
        ]

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        return _blocks(str(place), place.path, names, None, picks)

    return Table(str(place), columns, blocks, parts=parts, empty=not len(top))


def _blocks(
    source: str, path: Path, names: Sequence[str], groups: list[int] | None, picks: Sequence[Pick]
) -> Iterator[Floats]:
    """Of some groups of rows, or of all."""
    wanted, start = [(names[pick.position], pick.coded) for pick in picks], 0
    with ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
        rows, distinct = piece_rows(4 * len(picks)), list(dict(wanted))
        for batch in file.iter_batches(rows, groups, distinct, use_threads=groups is None):
            values = ((n, batch[n].to_numpy(zero_copy_only=False), c) for n, c in wanted)
            yield convert_block(source, start, values) if picks else np.empty((len(batch), 0))
            start += len(batch)
