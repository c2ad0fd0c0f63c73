"""The table of formats. A file is known by its content, whatever it is called."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, StoreError, SvecchiaError
from dask_svecchia.storage.places import ZARR_ROOTS, Place
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Pick, Table

if TYPE_CHECKING:
    import xarray as xr

_HDF5 = b"\x89HDF\r\n\x1a\n"


class Format(NamedTuple):
    """A kind of file, and the function of a module here that makes a `Table` of one."""

    holds: Callable[[Place, bytes], bool]  # given the file and its first bytes
    module: str  # imported only when needed, since its library takes long to load
    reader: str
    sheets: bool = False  # whether it has parts for `Options.sheet` to choose from


def _starts(*magic: bytes) -> Callable[[Place, bytes], bool]:
    return lambda _, head: head.startswith(magic)


def _zips(member: str) -> Callable[[Place, bytes], bool]:
    def holds(file: Place, head: bytes) -> bool:
        if not head.startswith(b"PK\x03\x04") or len(head) < 16:
            return False
        with zipfile.ZipFile(file.path) as archive:
            return any(name.endswith(member) for name in archive.namelist())

    return holds


def _is_hdf5(_: Place, head: bytes) -> bool:
    return any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


def _is_netcdf(file: Place, head: bytes) -> bool:
    if not head.startswith(_HDF5):
        return head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))
    from dask_svecchia.storage.readers.hdf5 import has_dimensions

    return has_dimensions(file)


def _is_matlab(_: Place, head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


ZARR = Format(lambda place, _: is_zarr(place), "stores", "open_zarr")
NETCDF = Format(_is_netcdf, "netcdf", "open_netcdf", sheets=True)
PARQUET = Format(_starts(b"PAR1\x15"), "parquet", "open_parquet")
FORMATS = (
    ZARR,
    NETCDF,
    PARQUET,
    Format(_starts(b"\x93NUMPY"), "npy", "open_npy"),
    Format(_zips(".npy"), "npy", "open_npz", sheets=True),
    Format(_zips("xl/workbook.xml"), "excel", "open_xlsx", sheets=True),
    Format(_starts(b"\xd0\xcf\x11\xe0"), "excel", "open_xls", sheets=True),
    Format(_is_hdf5, "hdf5", "open_hdf5", sheets=True),  # with MATLAB's files of version 7.3
    Format(_is_matlab, "matlab", "open_mat", sheets=True),
    Format(lambda place, _: place.is_file(), "text", "open_text"),
)
"""The first that holds a file reads it."""


def is_zarr(place: Place) -> bool:
    """Whether `place` is a Zarr store."""
    return any((place / name).is_file() for name in ZARR_ROOTS)


def format_of(place: Place) -> Format:
    """The format of a file or a store."""
    with reporting_failure(place):
        head = b""
        if not is_zarr(place) and place.is_file():
            with place.path.open("rb") as file:
                head = file.read(4096)
        for candidate in FORMATS:
            if candidate.holds(place, head):
                return candidate
    place.check_access()
    raise InputError(
        f"{place} is neither a regular file, a Zarr store nor a folder of Parquet files; name the "
        "files to read, as in 'folder/*.csv'."
    )


def open_table(place: Place, options: Options) -> Table:
    """Open a file or a store of any format."""
    kind = format_of(place)
    reader = getattr(import_module(f"{__package__}.{kind.module}"), kind.reader)
    with reporting_failure(place):
        table = reader(place, options)

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        with reporting_failure(place):
            yield from table.blocks(picks)

    unused = options.sheet is not None and not kind.sheets
    notes = (f"{place} has no sheets, so all of it was read.",) * unused
    return replace(table, blocks=blocks, notes=table.notes + notes)


def open_labelled(place: Place, sheet: str | int | None = None) -> "xr.Dataset | None":
    """A Zarr store or a NetCDF file as a lazy Dataset, with the values that its table has."""
    kind = format_of(place)
    if kind not in (ZARR, NETCDF):
        return None
    with reporting_failure(place):
        return import_module(f"{__package__}.{kind.module}").open_dataset(place, sheet)


@contextmanager
def reporting_failure(place: Place) -> Iterator[None]:
    """Turn whatever a library raises for a file into one line."""
    try:
        yield
    except (SvecchiaError, MemoryError):
        raise
    except Exception as error:  # a damaged file can make a library raise anything
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise StoreError(
            f"Cannot read {place} ({cause}); check that it is readable and was copied whole."
        ) from error
