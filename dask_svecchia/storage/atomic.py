"""Outputs that appear whole or not at all, and never in the place of something else."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from dask_svecchia.errors import StoreError, SvecchiaError
from dask_svecchia.storage.manifest import stored_kind
from dask_svecchia.storage.places import Name, Place, local_path

Kind = Literal["model", "fields", "classifier", "distilled", "runs", "predictions", "table", "page"]
Recognizer = Callable[[Path], bool]

_PLAIN_FILES = ("table", "page")
_PARTIAL = ".svecchia-partial-"


def check_destination(
    path: str | Path,
    kind: Kind,
    *,
    overwrite: bool = False,
    recognize: Recognizer | None = None,
    sources: Iterable[Name] = (),
) -> None:
    """Refuse an output path that cannot or must not be written. Call this before long work.

    Parameters
    ----------
    path : path
    kind : {"model", "fields", "classifier", "distilled", "runs", "predictions", "table", "page"}
        The first six are Zarr stores, and may replace one of ours of the same kind. The
        others are plain files, and may replace a plain file.
    overwrite : bool
        Also replace any other file, or a store of ours of another kind. A folder that we did
        not write is never replaced, unless it is empty.
    recognize : callable, optional
        Given the plain file at `path`, says whether it is an earlier output of the same sort.
    sources : iterable of paths
        What the caller reads. These are never written over or into, even with `overwrite`.

    Raises
    ------
    StoreError
    """
    target = Path(os.path.realpath(local_path(path)))
    with _reporting_failure(path):
        for source in (each for each in map(Place.of, sources) if not each.remote):
            place = source.path.resolve()
            if target.is_relative_to(place) or place.is_relative_to(target):
                raise StoreError(
                    f"Writing {path} would change {source}, which is an input; choose another path."
                )
        folder = next(parent for parent in (*target.parents, target) if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise StoreError(
                f"Cannot write {path}: {folder} is not a writable folder; choose another path."
            )
        obstacle = _obstacle(target, kind, recognize) if target.exists() else None
    if obstacle and not overwrite:
        raise StoreError(
            f"{path} already holds {obstacle}; check the order of the arguments, choose another "
            "path, or pass overwrite=True (--overwrite) to replace it."
        )


@contextmanager
def replacing(
    path: str | Path, kind: Kind, *, overwrite: bool = False, recognize: Recognizer | None = None
) -> Iterator[Path]:
    """Give a temporary path to write, and move it to `path` if the block succeeds.

    The temporary path is absolute, does not exist yet, and has the same name as `path`, in a
    hidden folder beside it. After an error or an interrupt that folder is gone, and whatever
    was at `path` is as it was. The arguments are those of `check_destination`.
    """
    check_destination(path, kind, overwrite=overwrite, recognize=recognize)
    target = Path(os.path.realpath(local_path(path)))
    with _reporting_failure(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=_PARTIAL, dir=target.parent))
        new = scratch / local_path(path).name
        earlier = scratch / f"{new.name}.earlier"
        try:
            yield new
            # Writing can take hours, in which something else may have been put there.
            check_destination(path, kind, overwrite=overwrite, recognize=recognize)
            if target.exists() and (target.is_dir() or new.is_dir()):
                target.rename(earlier)  # only a file can replace a file in one step
            new.replace(target)
        finally:
            if earlier.exists() and not target.exists():
                earlier.rename(target)
            shutil.rmtree(scratch, ignore_errors=True)


def clear_unfinished(target: Path) -> None:
    """Remove what a process that was killed had written of `target`, if it had replaced nothing."""
    for folder in target.parent.glob(f"{_PARTIAL}*"):
        with suppress(OSError):
            if [path.name for path in folder.iterdir()] == [target.name]:
                shutil.rmtree(folder)


def _obstacle(target: Path, kind: Kind, recognize: Recognizer | None) -> str | None:
    """What is at `target`, if only `overwrite` may replace it."""
    plain = kind in _PLAIN_FILES
    if target.is_file():
        if not plain:
            return f"a file, not a {kind} store"
        if recognize is None or target.stat().st_size == 0 or recognize(target):
            return None
        return "a file that does not look like an earlier output of this kind"
    if found := stored_kind(target):
        return None if found == kind else f"a {found} store"
    if not plain and target.is_dir() and target != Path.cwd() and not any(target.iterdir()):
        return None
    raise StoreError(
        f"{target} is a {'folder' if target.is_dir() else 'device'} that svecchia did not write, "
        "so it is never replaced; choose another path, or remove it yourself."
    )


@contextmanager
def _reporting_failure(path: str | Path) -> Iterator[None]:
    try:
        yield
    except SvecchiaError:
        raise
    except OSError as error:
        raise StoreError(
            f"Cannot write {path} ({error.strerror or error}); make room or choose another "
            "path. Anything that was there is unchanged."
        ) from error
