"""Zarr stores as tables, whether we wrote them or xarray did."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from dask_svecchia.errors import StoreError
from dask_svecchia.storage import schema
from dask_svecchia.storage.chunks import reporting_damage, strict_store
from dask_svecchia.storage.manifest import read_manifest, stored_kind
from dask_svecchia.storage.readers.labelled import OPENING, labelled_table
from dask_svecchia.storage.readers.table import Table


def open_zarr(path: Path) -> Table:
    """A Zarr store, which tasks read for themselves."""
    manifest = read_manifest(path, "runs", schema.RUNS_VERSION) if stored_kind(path) else {}
    with reporting_damage(path):
        # Ours are read by their consolidated metadata, so that a lost array is missed.
        root = zarr.open(str(path), mode="r", use_consolidated=None if manifest else False)
        if not (isinstance(root, zarr.Group) and all(map(_has_dimensions, root.array_values()))):
            raise StoreError(
                f"{path} holds a bare Zarr array, or one whose dimensions have no names; save the "
                "runs as an xarray Dataset with x(run, input) and y(run, output)."
            )
    # xarray carries the manifest over to an edited copy, but may not consolidate that.
    ours = root.metadata.consolidated_metadata is not None and bool(manifest)
    opener = _Opener(str(path.resolve()), ours, path.stat().st_mtime_ns)
    table = labelled_table(str(path), opener, ordered=False)
    cautions = tuple(str(manifest.get("cautions", "")).splitlines())
    return replace(table, named=bool(manifest.get("named", True)), cautions=cautions)


@dataclass(frozen=True)
class _Opener:
    path: str
    ours: bool
    written: int  # so that no cache takes a new store for an earlier one at the same path

    @contextmanager
    def __call__(self) -> Iterator[xr.Dataset]:
        store: Any = strict_store(self.path) if self.ours else self.path
        options: dict[str, Any] = {"consolidated": self.ours, "chunks": None, **OPENING}
        with (
            reporting_damage(self.path),
            xr.open_zarr(store, zarr_format=3 if self.ours else None, **options) as dataset,
        ):
            yield dataset


def _has_dimensions(array: "zarr.Array[Any]") -> bool:
    names = getattr(array.metadata, "dimension_names", None)  # format 2 has xarray's attribute
    return not array.ndim or bool(names) or "_ARRAY_DIMENSIONS" in array.attrs
