"""The layout of a sweep's folder, and the file that holds one finished unit."""

import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import StoreError
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.studies.resuming.ledger import Ledger, file_name

SWEEP_VERSION = 1
SCORES_TABLE, SCORES_DATASET = "scores.csv", "scores.nc"
RELEVANCE_TABLE, REPORT = "relevance.csv", "report.html"

CHUNK_ROWS = 2**18
"""A unit keeps together its predictions for each so many rows of the data. It is in the format."""

CASE = ("row", "actual", "mean", "std", "standardized")
"""The first columns of a unit's sampled and worst runs. Their inputs follow."""


def ledger(folder: str | Path) -> Ledger:
    """The ledger of the sweep in `folder`, by a path that workers can use too."""
    return Ledger(local_path(folder).absolute(), "sweep", SWEEP_VERSION)


def predictions_name(dataset: str, setting: int) -> str:
    """Where the out-of-fold predictions of a data set go, under the setting with this number."""
    return f"predictions/{file_name(dataset)}.{setting}.zarr"


class Unit(NamedTuple):
    """One fit and its test: the least that a sweep saves."""

    dataset: str
    output: str
    setting: str
    fold: int
    file: str  # within the folder, and named by a digest of all that the unit depends on


@dataclass(frozen=True)
class UnitFile:
    """A NumPy archive without pickles, with one member of JSON."""

    path: Path

    def write(self, facts: Mapping[str, Any], arrays: Iterable[tuple[str, Floats]]) -> None:
        """Write it whole or not at all, holding one array at a time."""
        with replacing(self.path, "page") as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr("facts.json", json.dumps(facts))
            for name, array in arrays:
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, array, allow_pickle=False)

    def is_whole(self) -> bool:
        """Whether it is there, and every checksum holds."""
        try:
            with self._opened() as archive:
                return archive.testzip() is None and "facts.json" in archive.namelist()
        except StoreError:
            return False

    def facts(self) -> dict[str, Any]:
        with self._opened() as archive:
            return json.loads(archive.read("facts.json"))

    def array(self, name: str) -> Floats | None:
        with self._opened() as archive:
            if f"{name}.npy" not in archive.namelist():
                return None
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except (OSError, zipfile.BadZipFile, ValueError, KeyError, EOFError) as error:
            raise StoreError(
                f"{self.path} is missing or damaged; run the sweep again to redo it."
            ) from error


def chunk_name(row: int) -> str:
    """The array of a unit's (row, mean, std) that would hold this row."""
    return f"rows-{row // CHUNK_ROWS}"


@dataclass(frozen=True)
class OutOfFold:
    """Consecutive rows of the predictions, gathered from the units of each output."""

    units: Sequence[Sequence[UnitFile]]
    start: int
    size: int

    @classmethod
    def chunks(cls, units: Sequence[Sequence[UnitFile]], runs: int) -> list["OutOfFold"]:
        rows = min(CHUNK_ROWS, 2 ** (piece_rows(2 * len(units)).bit_length() - 1))
        return [cls(units, start, min(rows, runs - start)) for start in range(0, runs, rows)]

    def load(self) -> dict[str, Floats]:
        mean, std = np.full((2, self.size, len(self.units)), np.nan)
        for k, folds in enumerate(self.units):
            for unit in folds:
                if (table := unit.array(chunk_name(self.start))) is not None:
                    places = table[:, 0].astype(np.int64) - self.start
                    here = (places >= 0) & (places < self.size)
                    mean[places[here], k], std[places[here], k] = table[here, 1:].T
        return {"mean": mean, "std": std}
