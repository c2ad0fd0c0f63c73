"""Columns of the queries that are copied beside their predictions."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.errors import InputError
from dask_svecchia.storage.memory import is_paths
from dask_svecchia.storage.readers.cells import POINT, is_missing
from dask_svecchia.storage.readers.folders import open_all
from dask_svecchia.storage.readers.names import Names, find_columns, heading, matches
from dask_svecchia.storage.readers.objects import column_labels, is_a, unpack
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Table
from dask_svecchia.storage.readers.verbatim import Verbatim, verbatim
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.tables import PLAIN_NUMBER, is_text_table

Columns = dict[str, NDArray[Any]]

_WHOLE = re.compile(r"0|-?[1-9]\d{0,18}")


def kept_from(
    X: Any, keep: Names | Mapping[str, Any], queries: Dataset, out: str | Path
) -> Columns:
    """The named columns of a file or a frame, whole; or those that `keep` holds itself."""
    if isinstance(keep, Mapping) or not keep:
        columns = {str(name): _array(values) for name, values in dict(keep).items()}  # type: ignore[arg-type]
    elif is_paths(X):
        columns = kept_in(open_all(X, Options()), keep, queries, out)
    else:
        frame = X.to_dataframe().reset_index() if is_a(X, "xarray", "Dataset") else unpack(X, "X")
        if not (is_a(frame, "pandas", "DataFrame") and (names := column_labels(frame))):
            raise InputError(
                "keep names columns of a file or a DataFrame; pass the queries as one."
            )
        columns = {names[k]: _array(frame.iloc[:, k]) for k in find_columns(heading(names), keep)}
    for name, values in columns.items():
        if values.shape != (queries.size,):
            raise InputError(
                f"keep has shape {values.shape} for {name!r}; give each query a value."
            )
        if values.dtype.kind not in "biuf":
            texts = [
                "" if cell is None or cell != cell else str(cell) for cell in values.astype(object)
            ]
            columns[name] = np.array(texts, object)
    return columns


def kept_in(table: Table, names: Names, queries: Dataset, out: str | Path) -> Columns:
    """Columns as they were written. They become numbers only where that loses nothing.

    A format with types, as `out` may have, also gets as numbers those that the model read so.
    """
    positions = [*dict.fromkeys(find_columns(table, names))]
    levelled = {category.input for category in queries.categories}
    quantities = [name for k, name in enumerate(queries.inputs) if k not in levelled]
    inputs = {i for name in quantities for i in matches(table, name)}
    plain = is_text_table(out) and table.notation and table.notation.decimal == "."
    return {
        table.columns[i].name: _typed(column, table, i, is_text_table(out))
        for i, column in zip(
            positions, verbatim(table, positions, () if plain else inputs), strict=True
        )
    }


def _typed(column: Verbatim, table: Table, position: int, as_text: bool) -> NDArray[Any]:
    texts, described = column.texts, table.columns[position]
    if texts is None or not (table.notation or described.stored in "biu"):
        return column.cells()
    if all(_WHOLE.fullmatch(text) and abs(int(text)) < 2**63 for text in texts):
        return np.array(texts, np.int64)[column.values]
    if described.stored == "b" and {*texts} <= {"True", "False"}:
        return np.equal(texts, "True")[column.values]
    if as_text or not described.fittable or not _exact(texts):
        return column.cells()
    return np.array([*map(POINT.parse, texts)], float)[column.values]


def _exact(texts: Collection[str]) -> bool:
    """Whether each is missing or is the shortest text of its number, and no two are one number."""
    given = [text for text in texts if not is_missing(text)]
    if not all(map(PLAIN_NUMBER.fullmatch, given)):
        return False
    shortest = [repr(float(text)) for text in given]
    same = (full in (text, f"{text}.0") for text, full in zip(given, shortest, strict=True))
    return all(same) and len({*shortest}) == len(given) > 0


def _array(values: Any) -> NDArray[Any]:
    """pandas would make floats of whole numbers with gaps, which rounds a long id."""
    if is_a(values, "pandas", "Series") and values.dtype.kind != "f" and values.hasnans:
        return values.astype(object).where(values.notna(), None).to_numpy()
    return np.asarray(values)
