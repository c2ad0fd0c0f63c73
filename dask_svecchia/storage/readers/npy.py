"""NumPy's .npy files. They are mapped, never unpickled."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.table import (
    SAMPLE_ROWS,
    Pick,
    Table,
    convert_block,
    describe,
    made_up_names,
)
from dask_svecchia.storage.runs import piece_rows


def open_npy(path: Path) -> Table:
    """Open a vector, a matrix with a row for each run, or a vector of named records."""
    array = _map(path)
    size, fields, top = len(array), array.dtype.names, _columns(array[:SAMPLE_ROWS])
    names = fields or made_up_names(len(top))

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        for rows in spans(size, piece_rows(len(names))):
            # Mapping afresh lets go of the pages already read, which count as memory in use.
            values = _columns(_map(path)[rows])
            yield convert_block(str(path), rows.start, ((names[i], values[i], c) for i, c in picks))

    return Table(str(path), tuple(map(describe, names, top)), blocks, named=fields is not None)


def _map(path: Path) -> NDArray[Any]:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError:
        raise InputError(
            f"{path} is cut short, or holds Python objects, which are never unpickled; save it "
            "again as an array of floats."
        ) from None
    fields = [array.dtype[name] for name in array.dtype.names or ()]
    if array.ndim not in ((1,) if fields else (1, 2)) or any(field.shape for field in fields):
        raise InputError(
            f"{path} holds an array of shape {array.shape} that is not a table; save one with a "
            "row for each run and one number in each column."
        )
    return array


def _columns(array: NDArray[Any]) -> list[NDArray[Any]]:
    if array.dtype.names:
        return [array[name] for name in array.dtype.names]
    return [array] if array.ndim == 1 else list(array.T)
