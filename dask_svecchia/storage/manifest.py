"""The root attributes that mark a Zarr store as ours, and as complete."""

import json
import threading
import warnings
from pathlib import Path
from typing import Any

from dask_svecchia.errors import StoreError
from dask_svecchia.storage.places import ZARR_ROOTS, Name, Place

# One attribute for each entry, since xarray cannot carry a nested one over to NetCDF.
_PREFIX = "svecchia_"
_filtering = threading.Lock()  # all threads share the filters of warnings


def begin_store(store_path: str | Path, kind: str) -> None:
    """Create an empty store that is refused as incomplete until `write_manifest` is called."""
    import zarr

    zarr.create_group(str(store_path), zarr_format=3, attributes={f"{_PREFIX}kind": kind})


def write_manifest(store_path: str | Path, kind: str, version: int, **content: Any) -> None:
    """Declare a store complete. Call this once every chunk is written.

    Parameters
    ----------
    store_path : path
    kind : str
        What the store holds: "model", "runs" or "predictions".
    version : int
        The version of that kind's format.
    **content
        Anything else to keep, as JSON values.
    """
    import zarr

    root = zarr.open_group(str(store_path), mode="a", zarr_format=3)
    manifest = {**content, "kind": kind, "version": version}
    root.update_attributes({_PREFIX + key: value for key, value in manifest.items()})
    with _filtering, warnings.catch_warnings():
        # Zarr warns that this is an extension of its format; xarray warns when it is absent.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(str(store_path))


def stored_kind(store_path: Name) -> str | None:
    """The kind of store, complete or not, that we wrote at this path; None for anything else."""
    return _find(store_path).get("kind")


def read_manifest(store_path: Name, kind: str, newest_version: int) -> dict[str, Any]:
    """What `write_manifest` was given, with its "kind" and "version".

    Raises
    ------
    StoreError
        If the store is missing, not ours, of another kind, incomplete, or in a format later
        than `newest_version`.
    """
    manifest = _find(store_path)
    if not (manifest or Place.of(store_path).exists()):
        raise StoreError(f"There is no {kind} store at {store_path}; check the path.")
    if "kind" not in manifest:
        raise StoreError(
            f"{store_path} is not a {kind} store, or has lost its manifest; check the path, "
            "or write it again."
        )
    if manifest["kind"] != kind:
        raise StoreError(
            f"{store_path} is a {manifest['kind']} store, not a {kind} store; check the path "
            "and the order of the arguments."
        )
    if not isinstance(manifest.get("version"), int):
        raise StoreError(f"{store_path} is incomplete: its writing was cut short; write it again.")
    if manifest["version"] > newest_version:
        raise StoreError(
            f"{store_path} is in {kind} format {manifest['version']}, newer than the format "
            f"{newest_version} that this release reads; upgrade dask-svecchia."
        )
    return manifest


def _find(store_path: Name) -> dict[str, Any]:
    # Plain JSON, so that checking a destination does not wait for Zarr to be imported.
    try:
        metadata = json.loads((Place.of(store_path) / "zarr.json").read_bytes())
        attributes = dict(metadata["attributes"]).items()
        return {k.removeprefix(_PREFIX): v for k, v in attributes if k.startswith(_PREFIX)}
    except StoreError:
        if _is_another_kind(Place.of(store_path)):
            return {}
        raise
    except PermissionError:
        raise StoreError(f"{store_path} cannot be read; check its permissions.") from None
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _is_another_kind(place: Place) -> bool:
    """A file or a Zarr 2 store has no zarr.json, and some servers refuse what is not there."""
    return place.is_file() or any((place / name).is_file() for name in ZARR_ROOTS[1:])
