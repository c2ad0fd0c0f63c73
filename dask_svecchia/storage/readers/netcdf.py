"""NetCDF files of every version. xarray gives the labels, and the netCDF library the values."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray, NetCDF4DataStore
from xarray.core import indexing

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.conventions import LIMITS, NAT, PACKING, marks_nat
from dask_svecchia.storage.readers.labelled import OPENING, labelled_table
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Table

_APPLIED = (*LIMITS, *PACKING, "_FillValue", "missing_value")
_SMALL = 2**20
_EXACT = 2**53  # floats round whole numbers past this


def open_netcdf(file: Place, options: Options) -> Table:
    """A NetCDF file, which only this process reads."""
    _check_whole(file.path)
    opener = partial(_open, file, group := _group(file, options.sheet))
    table = labelled_table(str(file), opener)
    others = [each for each in _groups(file) if each and not group] * (options.sheet is None)
    note = f"Left out the groups {others} of {file}; choose one with sheet (--sheet)."
    return replace(table, windows=None, notes=table.notes + (note,) * bool(others))


def open_dataset(file: Place, sheet: str | int | None = None) -> xr.Dataset:
    """The file's variables, lazily, unpacked and with NaN in every missing cell."""
    _check_whole(file.path)
    return _open(file, _group(file, sheet))


def _open(file: Place, group: str | None) -> xr.Dataset:
    store = NetCDF4DataStore.open(str(file.path.resolve()), group=group)
    numeric = [
        name
        for name, variable in store.ds.variables.items()
        if getattr(variable.datatype, "kind", "O") in "iuf"
        and variable.ndim
        and name not in store.ds.dimensions
    ]
    as_stored = dict.fromkeys(numeric, False)
    labelled = xr.open_dataset(store, cache=False, mask_and_scale=as_stored, **OPENING)
    variables = {}
    for name in numeric:
        raw = labelled.variables[name]
        values = indexing.LazilyIndexedArray(_Values(file, store, name, raw.shape))
        attrs = {key: value for key, value in raw.attrs.items() if key not in _APPLIED}
        kept = {k: v for k, v in raw.encoding.items() if k in ("source", "preferred_chunks")}
        variables[name] = xr.Variable(raw.dims, values, attrs, kept)
    dataset = labelled.assign(variables)
    dataset.set_close(store.close)
    return dataset


class _Values(BackendArray):
    """A variable as the netCDF library reads it, which knows every way to mark a missing cell."""

    def __init__(self, file: Place, store: NetCDF4DataStore, name: str, shape: Any) -> None:
        self.file = file  # keeps the local copy of a URL
        self.store, self.name, self.shape, self.dtype = store, name, shape, np.dtype(np.float64)

    def __getitem__(self, key: Any) -> Floats:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        variable = self.store.ds.variables[self.name]
        with self.store.lock:
            variable.set_auto_maskandscale(True)
            values, timed = (
                np.ma.asarray(variable[key]),
                marks_nat(variable.dtype, variable.__dict__),
            )
        values = np.ma.masked_equal(values, NAT) if timed else values
        floats = np.ma.filled(values.astype(np.float64), np.nan)
        ids = len(self.shape) == 1 and values.dtype.kind in "iu" and not timed
        return (
            np.array(values.tolist(), object) if ids and (abs(floats) >= _EXACT).any() else floats
        )


def _groups(file: Place) -> list[str]:
    """Those that have variables. The name of the root is empty."""

    def filled(group: Any) -> list[str]:
        below = [path for child in group.groups.values() for path in filled(child)]
        return [group.path.strip("/")] * bool(group.variables) + below

    with netCDF4.Dataset(file.path.resolve()) as root:
        return filled(root)


def _group(file: Place, sheet: str | int | None) -> str | None:
    """The group that was asked for, or else the only one with variables if the root has none."""
    groups = _groups(file)
    if sheet is None and (len(groups) < 2 or "" in groups):
        return groups[0] or None if groups else None
    if sheet is None or str(sheet).strip("/") not in groups:
        named = [group for group in groups if group]
        cause = "has several groups" if sheet is None else f"has no group {sheet!r}"
        raise InputError(f"{file} {cause}; choose among {named} with sheet (--sheet).")
    return str(sheet).strip("/") or None


def _check_whole(path: Path) -> None:
    """The library reads zeros past the end of a classic file, but not past that of a buffer."""
    content = np.memmap(path, mode="r")
    if bytes(content[:3]) != b"CDF":
        return
    try:
        if len(content) > _SMALL:
            whole = _last_values(content) is not None
        else:  # it reads a header in blocks, which may pass the end of a small file that is whole
            zeros, ones = (bytes(content) + byte * _SMALL for byte in (b"\0", b"\xff"))
            whole = _last_values(zeros) == _last_values(ones)
    except (OSError, RuntimeError):
        whole = False
    if not whole:
        raise EOFError("it is cut short")


def _last_values(content: Any) -> list[bytes]:
    with netCDF4.Dataset("buffer", memory=content) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        variables = (v for v in dataset.variables.values() if v.size)
        return [np.asarray(v[(-1,) * v.ndim or ...]).tobytes() for v in variables]
