"""A study's folder, from which a killed run goes on."""

import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_svecchia.errors import StoreError
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.writers import write_table
from dask_svecchia.studies.resuming.ledger import Ledger, Result
from dask_svecchia.studies.resuming.sources import digest
from dask_svecchia.studies.sampling.population import Snapshot
from dask_svecchia.studies.sampling.stages import State, Underway

FILES = (
    *("draws.csv", "summary.csv", "levels.csv", "modes.csv"),
    *("predictions.csv", "next.csv", "report.html"),
)
"""What may be made from a finished state, and is removed if that goes."""

WAVES = "waves.json"

_STATE, _MOVES = "particles.npz", "moves.npz"
_VERSION, _METHOD = 1, 1


class Checkpoint(NamedTuple):
    state: State | None  # the last that was saved
    save: Callable[[State], None]
    underway: Underway | None = None


@dataclass(frozen=True)
class _MovesFile:
    """The moves so far of the stage that follows the last state."""

    path: Path
    recipe: str

    def load(self, stage: int) -> Snapshot | None:
        if not self.path.exists():
            return None
        arrays = _read(self.path)
        return arrays if arrays.get("stamp") == f"{self.recipe} {stage}" else None

    def save(self, stage: int, arrays: Snapshot) -> None:
        with replacing(self.path, "page") as file:
            np.savez(file, stamp=f"{self.recipe} {stage}", **arrays)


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

    moves = _MovesFile(ledger.folder / _MOVES, digest(recipe, _METHOD))

    def save(state: State) -> None:
        with replacing(path, "page") as file:
            np.savez(file, **state._asdict())
        moves.path.unlink(missing_ok=True)

    with ledger.held(overwrite, None):
        parts = {_STATE: Result("the particles", digest(recipe), _METHOD)}
        ledger.begin(parts, [*FILES, WAVES], recipe, overwrite)
        state = State(**_read(path, State._fields)) if path.exists() else None
        yield Checkpoint(state, save, moves)


def write_tables(tables: Mapping[str, pd.DataFrame], folder: str | Path, overwrite: bool) -> None:
    """Each as NAME.csv. Levels and modes are written only if there are any."""
    for name, table in tables.items():
        path = local_path(folder) / f"{name}.csv"
        if name in ("levels", "modes") and not len(table):
            path.unlink(missing_ok=True)  # of fewer draws
        else:
            write_table(table, path, overwrite or name == "summary")  # whose columns may change


def _read(path: Path, names: Sequence[str] = ()) -> dict[str, Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in names or stored}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise StoreError(f"{path} is damaged ({error}); remove it to start again.") from None
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}
