"""Parquet files, streamed a batch of rows at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from pyarrow.parquet import ParquetFile

from dask_svecchia.arrays import Floats
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import SAMPLE_ROWS, Pick, Table, convert_block, describe
from dask_svecchia.storage.runs import piece_rows


def open_parquet(place: Place, _: Options) -> Table:
    """Open a Parquet file, reading only its first rows."""
    with ParquetFile(place.path) as file:
        schema = file.schema_arrow
        top = next(file.iter_batches(SAMPLE_ROWS), schema.empty_table())
    # pandas stores its index last, where it would be taken for the output.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(len(schema)), key=lambda i: schema.names[i] not in index)
    names = [schema.names[i] for i in order]
    columns = tuple(
        describe(name.strip(), top.column(i).to_numpy(zero_copy_only=False), index=name in index)
        for i, name in zip(order, names, strict=True)
    )

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        wanted = [(names[pick.position], pick.coded) for pick in picks]
        distinct = list(dict(wanted))
        start = 0
        with ParquetFile(place.path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(piece_rows(4 * len(picks)), columns=distinct):
                values = ((n, batch[n].to_numpy(zero_copy_only=False), c) for n, c in wanted)
                yield (
                    convert_block(str(place), start, values) if picks else np.empty((len(batch), 0))
                )
                start += len(batch)

    return Table(str(place), columns, blocks, empty=not len(top))
