"""Find the files that a user means, and open each by its content, whatever it is called."""

import glob
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, StoreError, SvecchiaError
from dask_svecchia.storage.readers.dialect import TextOptions
from dask_svecchia.storage.readers.table import Pick, Table

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def expand_paths(paths: Paths) -> list[Path]:
    """The files named by paths and glob patterns. Matches come in order, `run2` before `run10`."""
    found = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(given).expanduser()
        # Path.glob takes no absolute pattern.
        matches = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
        if not matches:
            raise StoreError(f"There is no file at {given}; check the path.")
        found += [Path(match) for match in sorted(matches, key=_natural)]
    if not found:
        raise InputError("No file was given; pass at least one path.")
    return found


def open_table(path: Path, options: TextOptions) -> Table:
    """Open a file or a store of any supported format."""
    with _reporting_failure(path):
        table = _open(path, options)

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        with _reporting_failure(path):
            yield from table.blocks(picks)

    return replace(table, blocks=blocks)


def _open(path: Path, options: TextOptions) -> Table:
    # Each reader is imported only when needed, since its library takes long to load.
    if any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
        from dask_svecchia.storage.readers.stores import open_zarr

        return open_zarr(path)
    if not path.is_file():
        raise InputError(
            f"{path} is neither a regular file nor a Zarr store; name the files to read, as in "
            "'folder/*.csv'."
        )
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"PAR1\x15"):
        from dask_svecchia.storage.readers.parquet import open_parquet

        return open_parquet(path)
    if magic.startswith(b"\x93NUMPY"):
        from dask_svecchia.storage.readers.npy import open_npy

        return open_npy(path)
    if magic.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        from dask_svecchia.storage.readers.labelled import open_netcdf

        return open_netcdf(path, "scipy" if magic.startswith(b"CDF") else "h5netcdf")
    from dask_svecchia.storage.readers.text import open_text

    return open_text(path, options)


def _natural(name: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


@contextmanager
def _reporting_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except SvecchiaError:
        raise
    except (OSError, EOFError, LookupError, ValueError, zlib.error) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise StoreError(
            f"Cannot read {path} ({cause}); check that it is readable and was copied whole."
        ) from error
