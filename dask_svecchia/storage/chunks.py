"""Zarr arrays with every chunk written and checksummed, so that damage is never read as data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import ArrayLike, NDArray
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dask_svecchia.errors import StoreError, SvecchiaError
from dask_svecchia.storage.places import Name, Place, unreachable
from dask_svecchia.storage.schema import Variable


def create_array(
    store_path: str | Path, variable: Variable, shape: Sequence[int], chunk_rows: int | None = None
) -> None:
    """Add an unwritten array to a store, in chunks of `chunk_rows` whole rows (default: all)."""
    chunks = [max(1, length) for length in shape]
    if chunk_rows is not None:
        chunks[0] = max(1, min(chunk_rows, shape[0]))
    zarr.create_array(
        str(store_path),
        name=variable.name,
        shape=tuple(shape),
        chunks=tuple(chunks),
        dtype=variable.dtype,
        fill_value=np.nan if variable.dtype.startswith("float") else None,
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
        dimension_names=variable.dimensions,
        attributes={"long_name": variable.meaning},
    )


def write_rows(store_path: str | Path, name: str, start: int, values: NDArray[Any]) -> None:
    """Write `values` from row `start` on. Writers that run at once must not share a chunk."""
    array = zarr.open_array(str(store_path), path=name, mode="r+", zarr_format=3)
    # Zarr would skip a chunk of fill values, which could not then be told from a lost one.
    complete = array.with_config({"write_empty_chunks": True})
    complete[slice(start, start + len(values)) if values.ndim else ...] = values


def write_array(store_path: str | Path, variable: Variable, values: ArrayLike) -> None:
    """Add a small array to a store, as one chunk."""
    array = np.asarray(values, object if variable.dtype == "str" else variable.dtype)
    create_array(store_path, variable, array.shape)
    write_rows(store_path, variable.name, 0, array)


def read_array(store_path: Name, name: str, rows: slice | None = None) -> NDArray[Any]:
    """Some leading rows (default: all) of an array that we wrote.

    Raises
    ------
    StoreError
        If the array, or a chunk of those rows, is missing, truncated or corrupt.
    """
    with reporting_damage(store_path):
        array = zarr.open_array(strict_store(store_path), path=name, mode="r", zarr_format=3)
        return np.asarray(array[... if rows is None else rows])


def open_store(store_path: Name) -> Store:
    """A read-only store at a path or a URL."""
    place = Place.of(store_path)
    if place.remote:
        return FsspecStore.from_url(place.name, read_only=True)
    return LocalStore(place.path, read_only=True)


def strict_store(store_path: Name) -> Store:
    """A read-only store in which a missing chunk is an error, not fill values."""
    return _StrictStore(open_store(store_path))


@contextmanager
def reporting_damage(store_path: Name) -> Iterator[None]:
    """Turn what Zarr and its codecs raise for a damaged store into a `StoreError`."""
    try:
        yield
    except SvecchiaError:
        raise
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise _unreadable(store_path, " ".join(str(error).split())) from error
    except Exception as error:
        if type(error).__module__.startswith("aiohttp"):  # a web server refused or failed
            raise unreachable(store_path, error) from error
        raise


class _StrictStore(WrapperStore[Store]):
    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        value = await super().get(key, *args, **kwargs)
        if value is None:
            cause = f"{key} is missing"
            if root := getattr(self._store, "root", None):
                raise _unreadable(root, cause)
            raise _damaged(str(self._store), cause)
        return value


def _unreadable(store_path: Name, cause: str) -> StoreError:
    if "://" not in str(store_path) and not Place.of(store_path).exists():
        return StoreError(
            f"There is no {store_path} for this process; keep it in place, on a file system that "
            "every worker shares."
        )
    return _damaged(store_path, cause)


def _damaged(store_path: Name, cause: str) -> StoreError:
    return StoreError(f"{store_path} is damaged ({cause}); copy or write it again.")
