"""Plain HDF5 files, and MATLAB's of version 7.3, which are read a slice at a time."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import h5py
import numpy as np

from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.arrays import Array, Contents, arrays_table, group_called
from dask_svecchia.storage.readers.hdf5_values import Decoded
from dask_svecchia.storage.readers.matlab import NOT_AN_ARRAY
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Table

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_COLUMN_NAMES = ("columns", "column_names", "names")


def open_hdf5(file: Place, options: Options) -> Table:
    """Open the data sets of a file, in whatever groups they lie."""
    return arrays_table(str(file), partial(_opened, file, options.sheet), options, ordered=False)


def has_dimensions(file: Place) -> bool:
    """Whether an HDF5 file is NetCDF."""
    with h5py.File(file.path) as root:
        own = (name for name in root if isinstance(root.get(name, getlink=True), h5py.HardLink))
        scales = (root[name].attrs for name in own)
        return "_NCProperties" in root.attrs or any("DIMENSION_LIST" in each for each in scales)


@contextmanager
def _opened(file: Place, sheet: str | int | None) -> Iterator[Contents]:
    with h5py.File(file.path) as root:
        chosen = "/" if sheet is None else f"/{group_called(sheet)}/"
        yield dict(_walk(file, root, "", chosen, frozenset()))


def _child(file: Place, group: h5py.Group, name: str, chosen: str) -> Any:
    """An object, or why it cannot be had; or None for a link to one that is read anyway."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        target = f"{link.filename}:{link.path}"
        if file.remote:
            return f"it is a link to {target}, which is not followed from a URL"
    elif isinstance(link, h5py.SoftLink):
        target = posixpath.join(group.name, link.path)
    else:
        return group[name]
    try:
        item = group[name]
    except (KeyError, OSError, RuntimeError):
        return f"it is a link to {target}, which is missing"
    here = file.path.samefile(group.file.filename)
    repeats = isinstance(link, h5py.SoftLink) and here and f"{target}/".startswith(chosen)
    return None if repeats else item


def _walk(
    file: Place, group: h5py.Group, prefix: str, chosen: str, above: frozenset[Any]
) -> Iterator[tuple[str, Array | str]]:
    if "pandas_type" in group.attrs:
        raise InputError(
            f"{file} was written by pandas, which keeps pickles in it; read it with "
            "pandas.read_hdf and pass the frame, or save that as Parquet."
        )
    for name in group:
        path, item = prefix + name, _child(file, group, name, chosen)
        if isinstance(item, str):
            yield path, item
        if not isinstance(item, h5py.Group | h5py.Dataset) or name in ("#refs#", "#subsystem#"):
            continue
        kind = _matlab_class(item)
        if isinstance(item, h5py.Group):
            if kind not in ("", "struct"):
                yield path, NOT_AN_ARRAY
            elif item.id not in (seen := above | {group.id}):
                yield from _walk(file, item, f"{path}/", chosen, seen)
        elif item.shape is None or "MATLAB_empty" in item.attrs:
            continue
        elif kind == "char":
            yield path, np.array(_rows_of_text(item))
        elif h5py.check_ref_dtype(item.dtype):
            yield path, _cells(item)
        elif kind:
            yield path, _Transposed(item) if kind.startswith(_MATLAB_NUMBERS) else NOT_AN_ARRAY
        else:
            yield path, Decoded.of(item, path, str(file))
            for key in item.attrs.keys() & _COLUMN_NAMES:
                yield f"{path}/{name} {key}", np.asarray(item.attrs[key])


def _rows_of_text(item: h5py.Dataset) -> list[str]:
    """A MATLAB char matrix, whose rows are padded to one length."""
    codes = np.atleast_2d(item[...]).T
    wide = codes.dtype.itemsize > 2
    rows = codes.reshape(len(codes), -1).astype("<u4" if wide else "<u2")
    encoding = "utf-32-le" if wide else "utf-16-le"
    return [row.tobytes().decode(encoding, "replace").rstrip(" \0") for row in rows]


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _cells(item: h5py.Dataset) -> Array | str:
    """A MATLAB cell array, or a field of a struct array, if each cell is a text or a number."""
    values: list[Any] = []
    for reference in np.ravel(item[...].T):
        cell = item.file[reference]
        if "MATLAB_empty" in cell.attrs:
            values.append(np.nan)
        elif _matlab_class(cell) == "char" and len(rows := _rows_of_text(cell)) == 1:
            values.append(rows[0])
        elif _matlab_class(cell).startswith(_MATLAB_NUMBERS) and getattr(cell, "size", 0) == 1:
            values.append(cell[...].item())
        else:
            return NOT_AN_ARRAY
    return np.array(values, object).reshape(item.shape[::-1])


@dataclass(frozen=True)
class _Transposed:
    """An array as MATLAB shows it, which is with its axes reversed."""

    stored: h5py.Dataset

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape[::-1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        return self.stored[(..., *key[::-1])].T
