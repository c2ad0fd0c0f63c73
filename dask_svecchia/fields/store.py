"""The Zarr store of a model of fields, but for its components' processes."""

from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from zarr.codecs import BloscCodec, Crc32cCodec

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.fields.alignment import Alignment
from dask_svecchia.fields.checks import Kept
from dask_svecchia.fields.modes import Basis
from dask_svecchia.model.codec import decode, encode
from dask_svecchia.storage.chunks import reporting_damage, strict_store
from dask_svecchia.storage.manifest import read_manifest, write_manifest
from dask_svecchia.storage.places import Name, Place
from dask_svecchia.storage.readers.conventions import with_dates

VERSION = 1
BASIS, MODEL, KEPT = "basis", "model", "kept"
"""The folders of a store of fields. Those of the first release have no kept fields."""

SHAPES, SHIFTS = "shapes", "shifts"
"""Those of aligned curves: a store of fields, and a model."""

_PARTS = [part.name for part in fields(Basis)]
_PREFIX = "basis_"  # so that no coordinate of the user's has the name of a part


class StoredFields(NamedTuple):
    settings: dict[str, Any]  # the `FieldEmulator`'s own
    basis: Basis
    kept: Kept | None
    bounds: tuple[float | None, float | None] | None  # of every cell
    alignment: Alignment | None


def write_fields(store: Path, stored: StoredFields) -> None:
    """Finish a store that has been begun. Coordinates and attributes are kept."""
    settings, basis, kept, bounds, alignment = stored
    write_basis(store, basis)
    if kept:
        arrays = {name: (("kept_run", "cell")[: a.ndim], a) for name, a in kept._asdict().items()}
        write_dataset(store / KEPT, xr.Dataset(arrays), compute=True)
    entries = {"settings": settings, "kept": bool(kept), "bounds": encode(bounds)}
    entries |= {"known_noise": basis.noise_variance is not None, "alignment": encode(alignment)}
    write_manifest(store, "fields", VERSION, **entries)


def read_fields(path: Name) -> StoredFields:
    """Damage is an error."""
    manifest, place, kept = read_manifest(path, "fields", VERSION), Place.of(path), None
    if not isinstance(manifest.get("settings"), dict):
        raise StoreError(f"{path} has a damaged manifest; copy or fit it again.")
    basis = read_basis(place, bool(manifest.get("known_noise")))
    if manifest.get("kept"):
        with reporting_damage(place / KEPT):
            dataset = _read(place / KEPT)
            kept = Kept(*(dataset[name].to_numpy() for name in Kept._fields))
    bounds, alignment = (decode(manifest.get(key)) for key in ("bounds", "alignment"))
    return StoredFields(manifest["settings"], basis, kept, bounds, alignment)


def write_basis(store: Path, basis: Basis) -> None:
    parts = {part: getattr(basis, part) for part in _PARTS}
    dataset = xr.Dataset({_PREFIX + part: a for part, a in parts.items() if a is not None})
    write_dataset(store / BASIS, dataset.assign_attrs(name=str(basis.mean.name)), compute=True)


def read_basis(store: Place, known_noise: bool) -> Basis:
    with reporting_damage(store / BASIS):
        dataset = _read(store / BASIS)
        parts = _PARTS if known_noise else _PARTS[:-1]
        return Basis(*(dataset[_PREFIX + part].rename(dataset.attrs["name"]) for part in parts))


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
