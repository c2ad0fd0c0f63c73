"""Check, before any work, that a cluster's workers see the driver's files."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution.executor import Executor

if TYPE_CHECKING:
    from distributed import Client

_passed: WeakKeyDictionary["Client", set[Path]] = WeakKeyDictionary()


def check_work_folder(executor: Executor, folder: Path) -> None:
    """Refuse a folder for intermediate files that some worker cannot see or write."""
    _check_folder(executor, folder, "the work folder", "choose a work_dir (--work-dir)")


def check_output_folder(executor: Executor, folder: Path) -> None:
    """Likewise one for results, which need not exist yet."""
    _check_folder(executor, folder, "the output's folder", "choose an output")


def check_store(executor: Executor, store: Path) -> None:
    """Refuse a store or file that the driver can read and some worker cannot."""
    if _is_due(executor, store := store.absolute()) and not _reading(store):
        remedy = "move it to a file system that every worker shares, at the same path"
        _ask(executor, store, partial(_reading, store), "the data in", remedy)


def _check_folder(executor: Executor, folder: Path, role: str, remedy: str) -> None:
    """A folder of the same name on a node's own disk must not pass, so it is marked."""
    folder = folder.absolute()
    if not _is_due(executor, folder):
        return
    nearest = next(each for each in (folder, *folder.parents) if each.is_dir())
    try:
        marker = tempfile.TemporaryDirectory(
            prefix=".svecchia-check-", dir=nearest, ignore_cleanup_errors=True
        )
    except OSError:  # the driver's own first write will say why
        return
    with marker as marked:
        remedy += " on a file system that every worker shares, at the same path"
        _ask(executor, folder, partial(_writing, Path(marked)), role, remedy)


def _is_due(executor: Executor, path: Path) -> bool:
    return executor.client is not None and path not in _passed.get(executor.client, ())


def _ask(executor: Executor, path: Path, probe: Callable[[], str], role: str, remedy: str) -> None:
    """One task waits for a first worker, and then all that are there are asked."""
    client = executor.client
    assert client is not None
    faults = {"A worker": executor.map(_called, [probe])[0]}
    with suppress(ValueError, OSError):  # a scheduler's owner may have blocked this
        answers = client.run(probe, on_error="ignore")
        faults = {f"The worker at {worker}": fault for worker, fault in answers.items()} | faults
    for worker, fault in faults.items():
        if fault:
            raise ClusterError(f"{worker} {fault} {role} {path}; {remedy}.")
    _passed.setdefault(client, set()).add(path)


def _called(probe: Callable[[], str]) -> str:
    return probe()


def _writing(marked: Path) -> str:
    try:
        with tempfile.NamedTemporaryFile(dir=marked):
            return ""
    except (FileNotFoundError, NotADirectoryError):
        return "cannot see"
    except OSError as error:
        return f"cannot write ({error.strerror}) in"


def _reading(store: Path) -> str:
    try:
        if store.is_file():
            store.open("rb").close()
            return ""
        return "" if any(store.iterdir()) else "cannot see"
    except (FileNotFoundError, NotADirectoryError):
        return "cannot see"
    except OSError as error:
        return f"cannot read ({error.strerror})"
