"""MATLAB's files before version 7.3, which are loaded whole."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from dask_svecchia.limits import check_unpacked
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.arrays import Array, arrays_table
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Table

NOT_AN_ARRAY = "it is a table, an object, a sparse matrix or nested cells (try table2array or full)"

_COMPRESSED = 15


def open_mat(file: Place, options: Options) -> Table:
    """Open the arrays of a file, and those in its structs."""
    from scipy.io import loadmat

    check_unpacked(_unpacked_size(file.path), file)
    variables = loadmat(file.path, appendmat=False).items()
    contents = dict(
        pair
        for name, value in variables
        if not name.startswith("__")
        for pair in _walk(name, value)
    )
    return arrays_table(str(file), lambda: nullcontext(contents), options, ordered=False)


def _unpacked_size(path: Path) -> int:
    """The sum of what each variable's tag declares. SciPy tells only the outermost shapes."""
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while header := file.read(tag.size):
            kind, size = tag.unpack(header)
            end = file.tell() + size
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            total += size
            file.seek(end)
    return total


def _walk(path: str, value: Any) -> Iterator[tuple[str, Array | str]]:
    if type(value) is not np.ndarray:
        yield path, NOT_AN_ARRAY
    elif value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _walk(f"{path}/{field}", inner)
    elif value.dtype.kind == "O":  # cells, or a field of a struct array
        if all(
            type(c) is np.ndarray and c.size <= 1 and c.dtype.kind in "biufU" for c in value.flat
        ):
            cells = [cell.item() if cell.size else np.nan for cell in value.flat]
            yield path, np.array(cells, object).reshape(value.shape)
        else:
            yield path, NOT_AN_ARRAY
    elif value.shape not in ((0,), (0, 0)):
        yield path, value
