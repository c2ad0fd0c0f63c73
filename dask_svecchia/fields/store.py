"""Zarr stores of a basis, and of predicted fields."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.codecs import BloscCodec, Crc32cCodec

from dask_svecchia.errors import InputError
from dask_svecchia.fields.checks import Kept
from dask_svecchia.fields.modes import Basis
from dask_svecchia.storage.chunks import reporting_damage, strict_store
from dask_svecchia.storage.places import Name
from dask_svecchia.storage.readers.conventions import with_dates

VERSION = 1
BASIS, MODEL, KEPT = "basis", "model", "kept"
"""The folders of a store of fields. Those of the first release have no kept fields."""

_PARTS = [part.name for part in fields(Basis)]
_PREFIX = "basis_"  # so that no coordinate of the user's has the name of a part


def write_basis(store: Path, basis: Basis) -> None:
    """Write a new store, coordinates and attributes included."""
    dataset = xr.Dataset({_PREFIX + part: getattr(basis, part) for part in _PARTS})
    write_dataset(store, dataset.assign_attrs(name=str(basis.mean.name)), compute=True)


def read_basis(store: Name) -> Basis:
    """What `write_basis` wrote. Damage is an error."""
    with reporting_damage(store):
        dataset = _read(store)
        return Basis(*(dataset[_PREFIX + part].rename(dataset.attrs["name"]) for part in _PARTS))


def write_kept(store: Path, kept: Kept) -> None:
    arrays = {name: (("kept_run", "cell")[: a.ndim], a) for name, a in kept._asdict().items()}
    write_dataset(store, xr.Dataset(arrays), compute=True)


def read_kept(store: Name) -> Kept:
    with reporting_damage(store):
        dataset = _read(store)
        return Kept(*(dataset[name].to_numpy() for name in Kept._fields))


def _read(store: Name) -> xr.Dataset:
    options: dict[str, Any] = {"consolidated": False, "chunks": None, "zarr_format": 3}
    with xr.open_zarr(strict_store(store), decode_times=False, **options) as opened:
        return with_dates(opened.load()).drop_encoding()


def write_dataset(store: Path, dataset: xr.Dataset, compute: Any) -> Any:
    """Write every chunk with a checksum. Without `compute`, give the task that writes lazy ones."""
    # Zarr's format has strings of any length, but not NumPy's of a fixed one.
    text = {n: c.astype(object) for n, c in dataset.coords.items() if c.dtype.kind in "US"}
    dataset = dataset.assign_coords(text).drop_encoding()
    compressors = [BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()]
    try:
        return dataset.to_zarr(
            store,
            mode="w-",
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
            encoding={name: {"compressors": compressors} for name in dataset.variables},
            compute=compute,
        )
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"The fields' labels cannot be stored ({str(error).splitlines()[0]}); give them plain "
            "coordinates and attributes."
        ) from error
