"""Where files are: on this machine, or at a URL that fsspec can read."""

import glob
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

from dask_svecchia.errors import InputError, StoreError, SvecchiaError

Name: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = Name | Iterable[Name]

ZARR_ROOTS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")
"""A Zarr store has one of these files."""

# pathlib turns the two slashes of a URL into one. A single letter is a drive.
_URL = re.compile(r"((?:\w+::)*[A-Za-z][\w+.-]+):(//?)(.*)", re.DOTALL)
_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)


@dataclass(frozen=True)
class Place:
    """A file or a folder, which may not exist. It prints as its name."""

    name: str
    remote: bool = False

    @classmethod
    def of(cls, given: Name) -> "Place":
        """Tell a URL from a path, and expand `~`.

        >>> Place.of("s3://bucket/runs.csv").remote, Place.of("file:///runs.csv").remote
        (True, False)
        """
        if isinstance(given, Place):
            return given
        name = os.fspath(given)
        if match := _URL.fullmatch(name):
            from fsspec import available_protocols

            scheme, slashes, rest = match.groups()
            if scheme in ("file", "local"):
                name = unquote(rest if slashes == "//" else "/" + rest)
            elif slashes == "//" or scheme in available_protocols():
                return cls(f"{scheme}://{rest.rstrip('/')}", remote=True)
        return cls(str(Path(os.path.expanduser(name))))  # noqa: PTH111, as Path's can raise

    def __fspath__(self) -> str:
        return self.name

    __str__ = __fspath__

    def __truediv__(self, part: str) -> "Place":
        if not self.remote:
            return Place(str(Path(self.name, part)))
        inner = self.name.removesuffix(self._outer)
        return Place(f"{inner}/{part}{self._outer}", remote=True)

    @property
    def address(self) -> str:
        """A name that holds in any working folder."""
        return self.name if self.remote else str(Path(self.name).resolve())

    @property
    def private(self) -> bool:
        """Whether no other process can read it."""
        return self.remote and "memory://" in self.name

    @property
    def path(self) -> Path:
        """The file on this machine. That at a URL is copied here, for as long as this lasts."""
        return self._copy if self.remote else Path(self.name)

    def exists(self) -> bool:
        if not self.remote:
            return Path(self.name).exists()
        # A web server need not answer for a folder at all.
        return self._ask("exists") or (self._web and any((self / n).is_file() for n in ZARR_ROOTS))

    def can_be_listed(self) -> bool:
        """Whether the files of a folder can be found without knowing their names."""
        return not self._web or self._ask("exists")

    def check_access(self) -> None:
        """Raise if a server refuses or fails, which fsspec reports as a file that is not there."""
        for place in (self, *(self / name for name in ZARR_ROOTS)) if self._web else ():
            try:
                place._ask("info")
            except FileNotFoundError as error:
                cause = error.__cause__
                if cause and getattr(cause, "status", None) not in _ABSENT:
                    raise unreachable(self, cause) from cause

    def is_file(self) -> bool:
        if not self.remote:
            return Path(self.name).is_file()
        # A web server answers for a folder with a page of links.
        return self._ask("isfile") and self._ask("info").get("mimetype") != "text/html"

    def size(self) -> int:
        """The bytes of a file, or of all the files in a local folder."""
        if self.remote:
            return (self._ask("size") or 0) if self.is_file() else 0
        return sum(
            file.path.stat().st_size for file in ([self] if self.is_file() else self.files())
        )

    def read_bytes(self) -> bytes:
        return self._ask("cat_file") if self.remote else Path(self.name).read_bytes()

    def files(self) -> list["Place"]:
        """Every file below a folder, in natural order."""
        if self.remote:
            return self._listed("find")
        return _sorted(Place(str(path)) for path in Path(self.name).rglob("*") if path.is_file())

    def matches(self) -> list["Place"]:
        """This place if it exists, and otherwise those that it matches as a pattern."""
        if self.exists():
            return [self]
        if self.remote:
            return self._listed("glob") if glob.has_magic(self.name) else []
        # Path.glob takes no absolute pattern.
        return _sorted(map(Place, glob.glob(self.name, recursive=True)))  # noqa: PTH207

    @property
    def _web(self) -> bool:
        return self.name.startswith(("http://", "https://"))

    @property
    def _outer(self) -> str:
        """What follows the path: a web query, or the end of `zip://runs.csv::all.zip`."""
        if self._web:
            return "".join(self.name.partition("?")[1:])
        inner, link, outer = self.name.partition("::")
        return link + outer if "://" in inner else ""

    @cached_property
    def _copy(self) -> Path:
        copy = Path(tempfile.mkdtemp(prefix="svecchia-"), "copy")
        weakref.finalize(self, remove_folder, copy.parent, os.getpid())
        with self._reached() as (system, path):
            system.get_file(path, str(copy))
        return copy

    def _ask(self, method: str) -> Any:
        with self._reached() as (system, path):
            return getattr(system, method)(path)

    def _listed(self, method: str) -> list["Place"]:
        with self._reached() as (system, path):
            names = map(system.unstrip_protocol, getattr(system, method)(path))
            outer = self._outer if "::" in self._outer else ""
            return _sorted(Place(name + outer, remote=True) for name in names)

    @contextmanager
    def _reached(self) -> Iterator[tuple[Any, str]]:
        from fsspec.core import url_to_fs

        try:
            yield url_to_fs(self.name)
        except (SvecchiaError, FileNotFoundError):
            raise
        except Exception as error:  # each file system has errors of its own
            raise unreachable(self, error) from error


def unreachable(place: Name, error: BaseException) -> StoreError:
    """For what a file system raised, other than that there is no such file."""
    status = getattr(error, "status", None)
    if isinstance(status, int) and status >= HTTPStatus.BAD_REQUEST:
        from http.client import responses

        cause = f"the server answered {status} {responses.get(status, '')}".strip()
        remedy = "check the URL, and the credentials in fsspec's configuration"
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.TOO_MANY_REQUESTS:
            remedy = "try again later"
    else:
        cause = " ".join(str(error).split()) or type(error).__name__
        remedy = "check the URL, your access to it, and that fsspec's package for it is installed"
    return StoreError(f"Cannot read {place} ({cause}); {remedy}.")


def local_path(given: Name) -> Path:
    """A path to write, with `~` expanded. Raises StoreError for a URL."""
    place = Place.of(given)
    if place.remote:
        raise StoreError(
            f"Cannot use {place} here: at a URL nothing can be replaced in one step, so a failure "
            "would leave a part; give a local path, and copy the result there."
        )
    return place.path


def expand_paths(paths: Paths) -> list[Place]:
    """What paths, URLs and glob patterns name. Matches come in order, `run2` before `run10`."""
    found = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not (matches := Place.of(given).matches()):
            Place.of(given).check_access()
            raise StoreError(f"There is no file at {given}; check the path.")
        found += matches
    if not found:
        raise InputError("No file was given; pass at least one path.")
    return found


def remove_folder(folder: Path, owner: int) -> None:
    """Remove a temporary folder that the process `owner` made. A forked child leaves it alone."""
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _sorted(places: Iterable[Place]) -> list[Place]:
    def natural(place: Place) -> list[str | int]:
        return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", place.name))]

    return sorted(places, key=natural)
