"""Write columns as CSV, TSV or Parquet, a batch of rows at a time."""

import csv
import gzip
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dask_svecchia.errors import InputError, SvecchiaError
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.cells import guard_cell, guard_name
from dask_svecchia.storage.readers.formats import open_table
from dask_svecchia.storage.readers.options import Options

Batch = Sequence[Any]
"""Some rows, as one NumPy or Arrow array for each column."""

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".csv.gz": ",", ".tsv.gz": "\t"}
_PARQUET = ".parquet"

PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def table_suffix(path: str | Path) -> str:
    """The ending of `path` that decides its format. Raises InputError if it has none."""
    suffixes = (*_DELIMITERS, _PARQUET)
    for suffix in suffixes:
        if Path(path).name.lower().endswith(suffix):
            return suffix
    raise InputError(
        f"The name {path} does not tell a format that can be written; end it with "
        f"{', '.join(suffixes)} or, for runs and predictions, .zarr."
    )


def is_text_table(path: str | Path) -> bool:
    """Whether `path` names a format in which every cell is text."""
    return Path(path).name.lower().endswith(tuple(_DELIMITERS))


def column_names(path: Path) -> list[str]:
    """The names in an existing table; none if the file is not a table with names."""
    try:
        table = open_table(Place.of(path), Options())
    except SvecchiaError:
        return []
    return [column.name for column in table.columns] if table.named else []


def write_batches(path: Path, names: Sequence[str], batches: Iterable[Batch]) -> None:
    """Write a new table. Floats are written with the digits that read back exactly."""
    suffix = table_suffix(path)
    if suffix == _PARQUET:
        _write_parquet(path, names, batches)
    else:
        _write_text(path, names, batches, suffix)


def _write_parquet(path: Path, names: Sequence[str], batches: Iterable[Batch]) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    tables = (pa.table(list(batch), names=names) for batch in batches)
    first = next(tables, pa.schema([(name, pa.float64()) for name in names]).empty_table())
    with ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_text(path: Path, names: Sequence[str], batches: Iterable[Batch], suffix: str) -> None:
    import pyarrow as pa
    from pyarrow.csv import WriteOptions, write_csv

    def guarded(values: Any) -> Any:
        if type(values) is np.ndarray and values.dtype == float:
            buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
            return pa.Array.from_buffers(pa.float64(), len(values), buffers)  # without pandas
        column = pa.array(values)
        if column.type not in (pa.string(), pa.large_string()):
            return column
        return pa.array([text and guard_cell(text) for text in column.to_pylist()], column.type)

    def bare(column: Any) -> bool:
        """Arrow quotes all text or none, and some programs take a quoted number for text."""
        text = column.type in (pa.string(), pa.large_string())
        return not text or all(PLAIN_NUMBER.fullmatch(c or "") for c in column.unique().to_pylist())

    delimiter = _DELIMITERS[suffix]
    header = io.StringIO()
    csv.writer(header, delimiter=delimiter, lineterminator="\n").writerow(map(guard_name, names))
    # Digits of floats hardly compress better at gzip's slower levels.
    with gzip.open(path, "wb", 1) if suffix.endswith(".gz") else path.open("wb") as file:
        file.write(header.getvalue().encode())
        for batch in batches:
            table = pa.table(list(map(guarded, batch)), names=names)
            style = "none" if all(map(bare, table.columns)) else "needed"
            write_csv(
                table,
                file,
                WriteOptions(include_header=False, delimiter=delimiter, quoting_style=style),
            )
