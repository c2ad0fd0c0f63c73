"""A study's folder, from which a killed run goes on."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.errors import StoreError
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.places import local_path
from dask_svecchia.studies.resuming.ledger import Ledger, Result
from dask_svecchia.studies.resuming.sources import digest
from dask_svecchia.studies.sampling.stages import State

FILES = ("draws.csv", "summary.csv", "predictions.csv", "next.csv", "report.html")
"""What may be made from a finished state, and is removed if that goes."""

WAVES = "waves.json"

_STATE = "particles.npz"
_VERSION, _METHOD = 1, 1


class Checkpoint(NamedTuple):
    state: State | None  # the last that was saved
    save: Callable[[State], None]


def ledger_of(folder: str | Path, kind: str) -> Ledger:
    return Ledger(local_path(folder), kind, _VERSION)


@contextmanager
def checkpoint_in(
    folder: str | Path | None, kind: str, recipe: Mapping[str, Any], overwrite: bool
) -> Iterator[Checkpoint]:
    """Hold the folder, if there is one. A state from another `recipe` is never used."""
    if folder is None:
        yield Checkpoint(None, lambda _: None)
        return
    ledger = ledger_of(folder, kind)
    path = ledger.folder / _STATE

    def save(state: State) -> None:
        with replacing(path, "page") as file:
            np.savez(file, **state._asdict())

    with ledger.held(overwrite, None):
        parts = {_STATE: Result("the particles", digest(recipe), _METHOD)}
        ledger.begin(parts, [*FILES, WAVES], recipe, overwrite)
        yield Checkpoint(_read(path) if path.exists() else None, save)


def _read(path: Path) -> State:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = [stored[name] for name in State._fields]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise StoreError(f"{path} is damaged ({error}); remove it to start again.") from None
    return State(*(array if array.ndim else array.item() for array in arrays))
