"""Plain HDF5 files, and MATLAB's of version 7.3, which are read a slice at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import h5py
import numpy as np

from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.arrays import Array, Contents, arrays_table
from dask_svecchia.storage.readers.matlab import NOT_AN_ARRAY
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Table

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_COLUMN_NAMES = ("columns", "column_names", "names")


def open_hdf5(file: Place, options: Options) -> Table:
    """Open the data sets of a file, in whatever groups they lie."""
    return arrays_table(str(file), partial(_opened, file), options, ordered=False)


def has_dimensions(file: Place) -> bool:
    """Whether an HDF5 file is NetCDF."""
    with h5py.File(file.path) as root:
        scales = (item.attrs for _, item in _children(root))
        return "_NCProperties" in root.attrs or any("DIMENSION_LIST" in each for each in scales)


@contextmanager
def _opened(file: Place) -> Iterator[Contents]:
    with h5py.File(file.path) as root:
        yield dict(_walk(file, root, frozenset()))


def _children(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Links are not followed: they repeat an array, or lead to another file."""
    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _walk(
    file: Place, group: h5py.Group, above: frozenset[Any]
) -> Iterator[tuple[str, Array | str]]:
    if "pandas_type" in group.attrs:
        raise InputError(
            f"{file} was written by pandas, which keeps pickles in it; read it with "
            "pandas.read_hdf and pass the frame, or save that as Parquet."
        )
    for name, item in _children(group):
        path, kind = item.name.lstrip("/"), _matlab_class(item)
        if name in ("#refs#", "#subsystem#") or item.id in above or isinstance(item, h5py.Datatype):
            continue
        if isinstance(item, h5py.Group):
            if kind in ("", "struct"):
                yield from _walk(file, item, above | {group.id})
            else:
                yield path, NOT_AN_ARRAY
        elif item.shape is None or "MATLAB_empty" in item.attrs or kind == "char":
            continue
        elif h5py.check_ref_dtype(item.dtype):
            yield path, _cells(item)
        elif kind:
            yield path, _Transposed(item) if kind.startswith(_MATLAB_NUMBERS) else NOT_AN_ARRAY
        else:
            yield path, item
            for key in item.attrs.keys() & _COLUMN_NAMES:
                yield f"{path}/{name} {key}", np.asarray(item.attrs[key])


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _cells(item: h5py.Dataset) -> Array | str:
    """A MATLAB cell array, or a field of a struct array, if each cell is a text or a number."""
    values: list[Any] = []
    for reference in np.ravel(item[...].T):
        cell = item.file[reference]
        if _matlab_class(cell) == "char":
            values.append(cell[...].astype("<u2").tobytes().decode("utf-16-le"))
        elif "MATLAB_empty" in cell.attrs:
            values.append(np.nan)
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
