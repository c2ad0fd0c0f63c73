"""A work folder that outlives a run that fails, so that the next can go on from it."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dask_svecchia.errors import StoreError
from dask_svecchia.execution.locks import locked

_LOCK = ".held-"

logger = logging.getLogger("dask_svecchia")


@contextmanager
def claimed(folder: Path) -> Iterator[Path | None]:
    """`folder`, for this run alone; or None if another has it, or it cannot be made.

    It is removed if the block succeeds, or leaves it empty.
    """
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Its name can be foretold, so in a shared place another user may have made it.
            if folder.is_symlink() or (os.name == "posix" and folder.stat().st_uid != os.getuid()):
                raise StoreError(f"{folder} is another user's")
            stack.callback(_remove_if_empty, folder)
            stack.enter_context(locked(folder, _LOCK, f"another run is using {folder}"))
        except (OSError, StoreError) as error:
            logger.info("This run cannot be resumed if it is stopped: %s.", str(error).rstrip("."))
        else:
            yield folder
            empty(folder)
            return
    yield None


def empty(folder: Path, but: frozenset[str] = frozenset()) -> None:
    """Remove what a folder holds, but for its lock and these names."""
    with suppress(OSError):
        for path in folder.iterdir():
            if path.name in but or path.name.startswith(_LOCK):
                continue
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
