"""Columns of the queries that are copied beside their predictions."""

import math
import re
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.errors import InputError
from dask_svecchia.storage.memory import is_paths
from dask_svecchia.storage.readers.folders import open_all
from dask_svecchia.storage.readers.names import Names, find_columns, heading
from dask_svecchia.storage.readers.objects import column_labels, is_a, unpack
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Pick
from dask_svecchia.storage.readers.vocabulary import Vocabulary

Columns = dict[str, NDArray[Any]]

_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")


def kept_from(X: Any, keep: Names | Mapping[str, Any], rows: int) -> Columns:
    """The named columns of a file or a frame, whole; or those that `keep` holds itself."""
    if isinstance(keep, Mapping) or not keep:
        columns = {str(name): np.asarray(values) for name, values in dict(keep).items()}  # type: ignore[arg-type]
    elif is_paths(X):
        columns = kept_in_files(X, keep)
    else:
        frame = X.to_dataframe().reset_index() if is_a(X, "xarray", "Dataset") else unpack(X, "X")
        if not (is_a(frame, "pandas", "DataFrame") and (names := column_labels(frame))):
            raise InputError(
                "keep names columns of a file or a DataFrame; pass the queries as one."
            )
        columns = {
            names[k]: frame.iloc[:, k].to_numpy() for k in find_columns(heading(names), keep)
        }
    for name, values in columns.items():
        if values.shape != (rows,):
            raise InputError(
                f"keep has shape {values.shape} for {name!r}; give each query a value."
            )
        if values.dtype.kind not in "biuf":
            texts = [
                "" if cell is None or cell != cell else str(cell) for cell in values.astype(object)
            ]
            columns[name] = np.array(texts, object)
    return columns


def kept_in_files(paths: Any, names: Names, file_column: str | None = None, **text: Any) -> Columns:
    """Text stays as it was written, and so do ids unless all are plain whole numbers."""
    table = open_all(paths, Options(**text), file_column)
    chosen = [(i, table.columns[i]) for i in dict.fromkeys(find_columns(table, names))]
    read = {
        i: Vocabulary(uuid.uuid4().hex, most=math.inf)
        for i, c in chosen
        if c.worded or not c.fittable
    }
    picks = [Pick(i, read.get(i, False)) for i, _ in chosen]
    values, columns = np.vstack([np.empty((0, len(picks))), *table.blocks(picks)]).T, {}
    for (i, column), codes in zip(chosen, values, strict=True):
        columns[column.name] = codes
        if i in read:
            whole = all(map(_WHOLE.fullmatch, labels := [*read[i].codes]))
            columns[column.name] = np.array(labels, np.int64 if whole else object)[
                codes.astype(int)
            ]
    return columns
