"""Zarr stores as tables, whether we wrote them or xarray did."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from dask_svecchia.errors import StoreError
from dask_svecchia.storage import schema
from dask_svecchia.storage.chunks import open_store, reporting_damage, strict_store
from dask_svecchia.storage.manifest import read_manifest, stored_kind
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.conventions import decoded
from dask_svecchia.storage.readers.labelled import OPENING, labelled_table
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Table


def open_zarr(place: Place, _: Options) -> Table:
    """A Zarr store, which tasks read for themselves."""
    manifest = read_manifest(place, "runs", schema.RUNS_VERSION) if stored_kind(place) else {}
    opener = _Opener.of(place, bool(manifest))
    table = labelled_table(str(place), opener, ordered=False)
    note = (
        f"Read zeros in {place} as data, though 0 is the fill value of {list(opener.zero_filled)}."
    )
    return replace(
        table,
        windows=None if place.private else table.windows,
        stores=() if place.remote else (place.path.absolute(),),
        notes=table.notes + (note,) * bool(opener.zero_filled),
        named=bool(manifest.get("named", True)),
        chosen=bool(manifest.get("chosen")),
        cautions=tuple(str(manifest.get("cautions", "")).splitlines()),
    )


def open_dataset(place: Place, _: str | int | None = None) -> xr.Dataset:
    """The store's variables, lazily."""
    return _Opener.of(place, False).open()


@dataclass(frozen=True)
class _Opener:
    address: str
    consolidated: bool
    complete: bool  # every chunk was written
    zero_filled: tuple[str, ...]
    written: Any  # so that no cache takes a new store for an earlier one at the same path

    @classmethod
    def of(cls, place: Place, has_manifest: bool) -> "_Opener":
        with reporting_damage(place):
            # The consolidated metadata show a lost array, and a web server lists no others.
            listed = None if has_manifest or place.remote else False
            root = zarr.open(open_store(place), mode="r", use_consolidated=listed)
            consolidated = getattr(root.metadata, "consolidated_metadata", None) is not None
            arrays = None
            if isinstance(root, zarr.Group):
                arrays = dict(root.arrays()) if consolidated or place.can_be_listed() else {}
        if arrays == {} and place.remote and not consolidated:
            raise StoreError(
                f"The server of {place} lists no arrays and the store has no consolidated "
                "metadata, so they cannot be found; run zarr.consolidate_metadata on it."
            )
        if arrays is None or not all(map(_has_dimensions, arrays.values())):
            raise StoreError(
                f"{place} holds a bare Zarr array, or one whose dimensions have no names; save the "
                "runs as an xarray Dataset with x(run, input) and y(run, output)."
            )
        return cls(
            place.address,
            consolidated,
            has_manifest and consolidated and all(map(_as_we_write, arrays.values())),
            tuple(sorted(name for name, array in arrays.items() if _zero_filled(array))),
            uuid.uuid4().hex if place.remote else place.path.stat().st_mtime_ns,
        )

    def open(self) -> xr.Dataset:
        dataset = xr.open_zarr(
            (strict_store if self.complete else open_store)(self.address),
            zarr_format=3 if self.complete else None,
            consolidated=self.consolidated,
            chunks=None,
            mask_and_scale=dict.fromkeys(self.zero_filled, False),  # type: ignore[arg-type]
            **OPENING,
        )
        for name in self.zero_filled:
            variable = dataset.variables[name]
            variable.attrs.pop("_FillValue", None)
            if "missing_value" in variable.attrs:
                dataset[name] = decoded(variable, decode_times=False)
        return dataset

    @contextmanager
    def __call__(self) -> Iterator[xr.Dataset]:
        with reporting_damage(self.address), self.open() as dataset:
            yield dataset


def _has_dimensions(array: "zarr.Array[Any]") -> bool:
    names = getattr(array.metadata, "dimension_names", None)  # format 2 has xarray's attribute
    return not array.ndim or bool(names) or "_ARRAY_DIMENSIONS" in array.attrs


def _as_we_write(array: "zarr.Array[Any]") -> bool:
    """xarray carries our manifest over to a copy, but omits chunks that hold only fill values."""
    checked = any(isinstance(codec, Crc32cCodec) for codec in array.compressors)
    return checked and "_FillValue" not in array.attrs


def _zero_filled(array: "zarr.Array[Any]") -> bool:
    """Whether xarray would mask Zarr 2's default fill value. In packed integers 0 is a mark."""
    packed = "scale_factor" in array.attrs or "add_offset" in array.attrs
    return array.metadata.zarr_format == 2 and array.fill_value == 0 and not packed
