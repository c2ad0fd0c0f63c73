"""Intermediate arrays, held in memory or put in a work folder that every worker can see."""

import math
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.errors import StoreError
from dask_svecchia.storage.places import local_path, remove_folder

Arrays = Mapping[str, NDArray[Any]]

WORK_PREFIX = ".svecchia-work-"


class Parcel(Protocol):
    """Named arrays that were put in scratch storage."""

    def get(self, rows: slice = ...) -> dict[str, NDArray[Any]]:
        """The same leading rows of every array."""


@dataclass(frozen=True, eq=False)
class _HeldParcel:
    arrays: Arrays

    def get(self, rows: slice = slice(None)) -> dict[str, NDArray[Any]]:
        return {name: array[rows] for name, array in self.arrays.items()}


@dataclass(frozen=True)
class _FileParcel:
    path: str
    layout: tuple[tuple[str, str, tuple[int, ...], int], ...]  # name, dtype, shape, offset

    def get(self, rows: slice = slice(None)) -> dict[str, NDArray[Any]]:
        arrays = {}
        try:
            with Path(self.path).open("rb") as file:
                for name, dtype, shape, offset in self.layout:
                    start, stop, _ = rows.indices(shape[0])
                    array = arrays[name] = np.empty((stop - start, *shape[1:]), dtype)
                    if array.size:
                        file.seek(offset + start * array.strides[0])
                        if file.readinto(array.data.cast("B")) != array.nbytes:
                            raise StoreError(f"The work file {self.path} is cut short; run again.")
        except FileNotFoundError:
            raise StoreError(
                f"The work file {self.path} is missing; choose a work_dir (--work-dir) "
                "that every worker can see and that nothing else cleans."
            ) from None
        return arrays


class Scratch:
    """Where intermediate arrays go. This one keeps them in memory."""

    on_disk = False
    work_dir: Path | None = None  # where a folder can go that the same processes see

    def put(self, arrays: Arrays) -> Parcel:
        """Keep `arrays`, and give a reference that a task can carry."""
        return _HeldParcel(arrays)

    def section(self) -> "Scratch":
        """Scratch storage of the same kind inside this one, which can be cleared on its own."""
        return self

    def clear(self) -> None:
        """Discard everything that was put here."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()


class DiskScratch(Scratch):
    """A new folder inside `parent` (by default the temporary folder).

    The folder is removed by `clear`, or once the object that made it is collected. Copies sent
    to workers write to it but never remove it by being collected.
    """

    on_disk = True

    def __init__(self, parent: str | Path | None = None) -> None:
        parent = None if parent is None else local_path(parent)
        try:
            if parent is not None:
                parent.mkdir(parents=True, exist_ok=True)
            self.folder = Path(tempfile.mkdtemp(prefix=WORK_PREFIX, dir=parent)).resolve()
        except OSError as error:
            raise StoreError(
                f"Cannot make a work folder in {parent or tempfile.gettempdir()} "
                f"({error.strerror}); choose another work_dir (--work-dir)."
            ) from None
        self.work_dir = self.folder
        _removals[self] = weakref.finalize(self, remove_folder, self.folder, os.getpid())

    def put(self, arrays: Arrays) -> Parcel:
        # A fresh name each time, so a task that runs twice never writes over a file being read.
        path = self.folder / uuid.uuid4().hex
        layout = []
        try:
            with path.open("xb") as file:
                for name, array in arrays.items():
                    layout.append((name, array.dtype.str, array.shape, file.tell()))
                    file.write(np.ascontiguousarray(array).data)
        except OSError as error:
            raise StoreError(
                f"Cannot write to the work folder {self.folder} ({error.strerror}); choose a "
                "work_dir (--work-dir) that has room and that every worker can see."
            ) from None
        return _FileParcel(str(path), tuple(layout))

    def describe(self, parcel: Parcel) -> tuple[str, Any]:
        """One that was put here, as the plain arguments of `parcel`."""
        assert isinstance(parcel, _FileParcel)
        return Path(parcel.path).name, parcel.layout

    def parcel(self, name: str, layout: Any) -> Parcel:
        """One that an earlier process put here. It is an error if its file is not whole."""
        path, (_, dtype, shape, offset) = self.folder / name, layout[-1]
        size = offset + np.dtype(dtype).itemsize * math.prod(shape)
        if not path.is_file() or path.stat().st_size != size:
            raise StoreError(f"The work file {path} is missing or cut short.")
        return _FileParcel(str(path), layout)

    def spare(self) -> None:
        """Leave the folder behind, for a later process to `take_over`."""
        _removals[self].detach()

    def take_over(self, folder: Path) -> None:
        """Make the files of a folder beside this one, which is still empty, its own."""
        with suppress(OSError):
            self.folder.rmdir()
            folder.rename(self.folder)
        self.folder.mkdir(mode=0o700, exist_ok=True)

    def section(self) -> "DiskScratch":
        return DiskScratch(self.folder)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


MEMORY = Scratch()

# Apart from their owners, which are pickled.
_removals: weakref.WeakKeyDictionary[DiskScratch, Any] = weakref.WeakKeyDictionary()
