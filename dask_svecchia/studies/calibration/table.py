"""The table of observations as the user gave it, whose faults are told by row."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError, warn
from dask_svecchia.limits import MOST_OBSERVATIONS
from dask_svecchia.predict.queries import checked
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.datasets import open_outputs
from dask_svecchia.storage.memory import is_plain
from dask_svecchia.storage.places import expand_paths
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.readers.cells import POINT, Notation
from dask_svecchia.storage.readers.comments import COMMENTED_OUT
from dask_svecchia.storage.readers.conventions import with_dates
from dask_svecchia.storage.readers.folders import open_all
from dask_svecchia.storage.readers.formats import open_labelled, reporting_failure
from dask_svecchia.storage.readers.names import fold
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import ROW_LABELS
from dask_svecchia.storage.readers.verbatim import verbatim

TextOptions: TypeAlias = Mapping[str, Any] | None
"""The `encoding`, `delimiter`, `decimal`, `header` or `sheet` of a file, as in `open_runs`."""

_TEXT_OPTIONS = ("encoding", "delimiter", "decimal", "header", "sheet")
_ALSO_NAMED = 5


@dataclass(frozen=True, eq=False)
class Sheet:
    """Some rows of the table. The frame's index is their place in the whole, from 0."""

    frame: pd.DataFrame
    lines: Mapping[int, int]  # each row's line, if the table is a text file or a sheet
    notation: Notation = POINT
    notes: tuple[str, ...] = ()  # of how the file was read

    @classmethod
    def of(cls, observations: Any, text_options: TextOptions = None) -> "Sheet":
        """From a DataFrame, a dictionary of columns, an xarray Dataset, or a file."""
        if isinstance(observations, Sheet):
            return observations
        if isinstance(observations, str | os.PathLike):
            return _read(observations, _checked(text_options))
        if isinstance(observations, xr.Dataset):
            observations = _rows_of(observations)
        if not isinstance(observations, pd.DataFrame | Mapping | list):
            raise InputError(
                f"observations is a {type(observations).__name__}; pass a DataFrame or a file with "
                "the columns output, value and std, or an xarray Dataset of value and std."
            )
        try:
            frame = pd.DataFrame(observations)
        except ValueError as error:
            raise InputError(f"The observations are not a table ({error}).") from None
        _check_size(len(frame))
        labels = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(labels) if labels else frame
        return cls(frame.reset_index(drop=True).rename(columns=str), {})

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: Mask | Integers) -> "Sheet":
        return replace(self, frame=self.frame.iloc[rows])

    def find(self, name: str) -> str | None:
        """The column of this name: exactly, or else but for letter case and stray spaces."""
        columns = list(self.frame.columns)
        found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
        if len(found) > 1:
            raise InputError(f"The observations have two columns called {name!r}; remove one.")
        return found[0] if found else None

    def texts(self, column: str) -> list[str]:
        return ["" if pd.isna(cell) else str(cell).strip() for cell in self.frame[column]]

    def numbers(self, column: str) -> Floats:
        """A column, with NaN in its empty cells."""
        if self.frame[column].dtype.kind in "biuf":
            return self.frame[column].to_numpy(float, copy=True, na_value=np.nan)
        cells = self.texts(column)
        values = [self.notation.parse(cell) for cell in cells]
        if (bad := np.array([value is None for value in values])).any():
            self.refuse(bad, f"has the {column} {cells[bad.argmax()][:40]!r}", "write a number")
        return np.array(values, float)

    def refuse(self, bad: Mask, fault: str, remedy: str) -> None:
        """Raise, if any row is `bad`. The `fault` is that of the first."""
        if bad.any():
            raise InputError(self._sentence(bad, fault, remedy))

    def warn(self, bad: Mask, fault: str, remedy: str) -> None:
        if bad.any():
            warn(self._sentence(bad, fault, remedy))

    def _sentence(self, bad: Mask, fault: str, remedy: str) -> str:
        first, *rest = self.frame.index[bad].tolist()
        about = "counting from 0"
        about += f"; line {self.lines[first]} of the file" if self.lines else ""
        if (column := self.find("output")) and (name := self.take(bad).texts(column)[0]):
            about += f"; output {name[:60]!r}"
        listed = ", ".join(map(str, rest[:_ALSO_NAMED]))
        listed += f" and {len(rest) - _ALSO_NAMED:,} more" * (len(rest) > _ALSO_NAMED)
        others = f" Likewise row{'s' * (len(rest) > 1)} {listed}." if rest else ""
        return f"Row {first} of the observations ({about}) {fault}; {remedy}.{others}"


def _rows_of(dataset: xr.Dataset) -> pd.DataFrame:
    if not dataset.dims:
        return pd.DataFrame(
            {name: [each.to_numpy()[()]] for name, each in dataset.variables.items()}
        )
    _check_size(math.prod(dataset.sizes.values()))
    return dataset.to_dataframe().reset_index()


def _check_size(rows: int) -> None:
    if rows > MOST_OBSERVATIONS:
        raise InputError(
            f"The observations have over {MOST_OBSERVATIONS:,} rows, which is the limit; average "
            "repeated measurements, or thin them."
        )


def _checked(text_options: TextOptions, known: Iterable[str] = _TEXT_OPTIONS) -> dict[str, Any]:
    """Those of the options that are `known`."""
    if unknown := [name for name in text_options or {} if name not in _TEXT_OPTIONS]:
        raise InputError(
            f"text_options has {unknown[0]!r}; choose among {', '.join(_TEXT_OPTIONS)}."
        )
    return {name: value for name, value in (text_options or {}).items() if name in known}


def _read(path: Any, given: Mapping[str, Any]) -> Sheet:
    place, *more = expand_paths(path)
    if more:
        raise InputError(f"{path} names several files; put the observations in one.")
    # An output may well be called "total".
    options = Options(**given, wanted=("value",), key="value", totals=False)
    if (dataset := open_labelled(place, options.sheet)) is not None:
        with dataset, reporting_failure(place):
            return Sheet.of(with_dates(dataset))
    table = open_all(place, options)
    if not any(fold(column.name) == "value" for column in table.columns):
        raise InputError(
            f"{table.source} has no column called value; give it a row for each measurement, "
            "under the names output, value and std."
        )
    unnamed = ROW_LABELS, "__index_level_"
    named = [i for i, column in enumerate(table.columns) if not column.name.startswith(unnamed)]
    frame = pd.DataFrame(
        dict(enumerate(each.cells() for each in verbatim(table, named, check=_check_size)))
    )
    frame.columns = [table.columns[i].name for i in named]
    notes = [*table.notes, *table.late_notes()]
    for note in (lost := [note for note in notes if note.startswith(COMMENTED_OUT)]):
        warn(note)
    kept = tuple(note for note in notes if note not in lost)
    return Sheet(frame, dict(enumerate(table.lines())), table.notation or POINT, kept)


def covariance_file(path: Any, sheet: str | int | None, text_options: TextOptions) -> Floats:
    """The matrix in a file. The observations' sheet and header say nothing of its own."""
    given = _checked(text_options, ("encoding", "delimiter", "decimal"))
    try:
        return open_outputs(path, sheet=sheet, **given).load().y
    except InputError as error:
        remedy = "covariance_sheet (--covariance-sheet)"
        raise InputError(str(error).replace("sheet (--sheet)", remedy)) from None


def covariance_of(covariance: Any, sheet: Sheet) -> Floats:
    """A checked matrix with a row and a column for each row of `sheet`."""
    try:
        matrix = np.array(covariance, float)
    except (TypeError, ValueError):
        raise InputError("covariance is not a matrix of numbers; pass one, or a file.") from None
    if matrix.shape != (len(sheet),) * 2:
        raise InputError(
            f"covariance has shape {matrix.shape}; give it a row and a column for each of the "
            f"{len(sheet):,} observations, in their order."
        )
    return matrix


def columns_of(
    T: Any,
    names: Sequence[str],
    constants: Mapping[str, float],
    categories: Sequence[Category] = (),
) -> Floats:
    """(n, names) from a table or a file with at least those columns, or an array of just them.

    Named columns may lack the `constants`.
    """
    if isinstance(T, Mapping) and not isinstance(T, xr.Dataset):
        T = pd.DataFrame({name: np.atleast_1d(values) for name, values in T.items()})
    if not names:
        return np.empty((len(T), 0))
    if is_plain(T):
        x = np.asarray(T, object if categories else float)
        T = x.reshape(-1, len(names)) if x.ndim == 1 and len(names) in (1, len(x)) else x
        if T.shape[1:] != (len(names),):
            raise InputError(f"T has shape {x.shape}; give it the columns {', '.join(names)}.")
    return checked(
        names,
        as_queries(
            T, names, by_name=True, constants=constants, warns=False, categories=categories
        ).load(),
    ).x
