"""The table of observations as the user gave it, whose faults are told by row."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError, warn
from dask_svecchia.predict.queries import checked
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.datasets import open_outputs
from dask_svecchia.storage.memory import is_plain
from dask_svecchia.storage.places import Place, expand_paths
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.readers.cells import POINT, Notation, is_missing
from dask_svecchia.storage.readers.conventions import with_dates
from dask_svecchia.storage.readers.dialect import detect_delimiter, detect_notation, split
from dask_svecchia.storage.readers.formats import format_of, open_labelled
from dask_svecchia.storage.readers.lines import detect_encoding, read_lines
from dask_svecchia.storage.readers.names import fold

_ALSO_NAMED = 5


@dataclass(frozen=True, eq=False)
class Sheet:
    """Some rows of the table. The frame's index is their place in the whole, from 0."""

    frame: pd.DataFrame
    lines: Mapping[int, int]  # each row's line, if the table is a text file
    notation: Notation = POINT

    @classmethod
    def of(cls, observations: Any) -> "Sheet":
        """From a DataFrame, a dictionary of columns, an xarray Dataset, or a file."""
        if isinstance(observations, Sheet):
            return observations
        if isinstance(observations, str | os.PathLike):
            return _read(observations)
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
    return dataset.to_dataframe().reset_index()


def _read(path: Any) -> Sheet:
    place, *more = expand_paths(path)
    if more:
        raise InputError(f"{path} names several files; put the observations in one.")
    if (dataset := open_labelled(place)) is not None:
        with dataset:
            return Sheet.of(with_dates(dataset))
    match format_of(place).module:
        case "text":
            return _read_text(place)
        case "parquet":
            return Sheet.of(pd.read_parquet(place.path))
        case "excel":
            return Sheet.of(pd.read_excel(place.path).dropna(how="all"))
    raise InputError(
        f"Observations cannot be read from a file like {place}; save them as text, Excel, Parquet "
        "or NetCDF."
    )


def _read_text(place: Place) -> Sheet:
    """The readers of runs give numbers alone, and here the names in the cells matter."""
    lines = [line for line in read_lines(place, detect_encoding(place)) if not line.comment]
    delimiter = detect_delimiter(lines) if lines else ","
    rows = [(line.number, split(line.text, delimiter)) for line in lines]
    start = next((i for i, (_, cells) in enumerate(rows) if "value" in map(fold, cells)), None)
    if start is None:
        raise InputError(
            f"{place} has no column called value; give it a row for each measurement, under the "
            "names output, value and std."
        )
    (_, names), rows = rows[start], [row for row in rows[start + 1 :] if any(row[1])]
    if rows and all(len(cells) == len(names) + 1 and cells[-1] for _, cells in rows):
        names = ["", *names]  # R's row labels
    for number, cells in rows:
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise InputError(
                f"Line {number} of {place} has {len(cells)} cells under {len(names)} names; "
                "complete or remove the line."
            )
    columns = [(name, [cells[i] for _, cells in rows]) for i, name in enumerate(names) if name]
    frame = pd.concat(
        [pd.Series(cells, name=name, dtype=object) for name, cells in columns], axis=1
    )
    filled = [cell for _, cells in columns for cell in cells if not is_missing(cell)]
    notation = detect_notation(str(place), filled, delimiter)
    return Sheet(frame, dict(enumerate(number for number, _ in rows)), notation)


def covariance_of(covariance: Any, sheet: Sheet) -> Floats:
    """A checked matrix with a row and a column for each row of `sheet`, or a file of one."""
    if isinstance(covariance, str | os.PathLike):
        covariance = open_outputs(covariance).load().y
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
