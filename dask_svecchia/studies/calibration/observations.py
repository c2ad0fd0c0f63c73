"""Checked observations, each a weighted sum of some processes at some control inputs."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError, warn
from dask_svecchia.limits import MOST_OBSERVED_VALUES
from dask_svecchia.predict.extrapolation import shortfall
from dask_svecchia.storage.category import by_input, listed
from dask_svecchia.storage.readers.cells import is_number
from dask_svecchia.studies.calibration.cells import describe, locate
from dask_svecchia.studies.calibration.members import Member
from dask_svecchia.studies.calibration.table import Sheet, covariance_of
from dask_svecchia.studies.resuming.sources import digest

THINNING = "average them in bins of the controls, or emulate the whole curve as a field"

_COLUMNS = ("output", "value", "std", "discrepancy")


class OutputSeries(NamedTuple):
    """The rows that measure one output, or one field. Their emulator's errors go together."""

    member: int
    rows: Integers
    cells: Integers  # all those that its processes make
    processes: Integers
    points: Floats  # (points, inputs) the distinct controls, with NaN for each parameter
    point: Integers  # each row's
    cell: Integers  # each row's
    queries: slice  # the place of its processes' values among all: process by process, by point


@dataclass(frozen=True, eq=False)
class Observations:
    """value = offset + weights @ (the processes' values) + errors."""

    members: tuple[Member, ...]
    controls: tuple[str, ...]
    series: tuple[OutputSeries, ...]
    table: pd.DataFrame  # output, controls and coordinates; by the row in the user's table
    value: Floats
    std: Floats
    discrepancy: Floats
    covariance: Floats | None  # of the measurements' errors, if they are not independent
    notes: tuple[str, ...] = ()  # of how their file was read

    @classmethod
    def of(cls, members: Sequence[Member], given: Any, covariance: Any = None) -> "Observations":
        """Check a user's table against the models."""
        sheet = Sheet.of(given)
        if not len(sheet):
            raise InputError("The observations have no rows; give one for each measurement.")
        matrix = None if covariance is None else covariance_of(covariance, sheet)
        sheet, value = _measured(sheet, members)
        owners, cells = locate(sheet, members)
        masked = np.isnan(_of_cells(members, owners, cells, "offsets"))
        if masked.all():
            sheet.refuse(masked, "is where the field is masked", "give values where it is not")
        sheet.warn(masked, "is where the field is masked", "it is left out")
        sheet, kept = sheet.take(~masked), ~masked
        value, owners, cells = value[kept], owners[kept], cells[kept]
        if idle := [m.name for i, m in enumerate(members) if i not in owners]:
            raise InputError(f"No observation is of the model {idle[0]!r}; leave it out.")
        rows = sheet.frame.index.to_numpy()
        matrix = None if matrix is None else matrix[np.ix_(rows, rows)]
        std, discrepancy = _deviations(sheet, matrix)
        inputs = dict.fromkeys(name for member in members for name in member.surrogate.inputs.names)
        controls = {n: column for n in inputs if (column := _control(sheet, n, list(inputs)))}
        series: list[OutputSeries] = []
        tables = []
        for i, member in enumerate(members):
            own = np.flatnonzero(owners == i)
            x = _control_values(sheet.take(own), member, controls)
            names, table = describe(member, cells[own])
            own_names, levels = member.surrogate.inputs.names, member.surrogate.inputs.categories
            table = table.assign(**{name: x[:, k] for k, name in enumerate(own_names)})
            table = table.assign(**{own_names[c.input]: c.shown(x[:, c.input]) for c in levels})
            tables.append(table.dropna(axis=1).assign(output=names).set_index(rows[own]))
            for coupled in member.surrogate.outputs.coupled:
                if (part := np.isin(cells[own], coupled[0])).any():
                    start = series[-1].queries.stop if series else 0
                    series.append(_series(i, coupled, own[part], x[part], cells[own[part]], start))
        table = pd.concat(tables).sort_index()
        table.insert(0, "output", table.pop("output"))
        _warn_unused(sheet, [*controls.values(), *map(sheet.find, [*_COLUMNS, *table])])
        if (count := series[-1].queries.stop) > MOST_OBSERVED_VALUES:
            raise InputError(
                f"The observations need {count:,} values of the emulator at distinct controls, "
                f"over the limit of {MOST_OBSERVED_VALUES:,}; {THINNING}."
            )
        errors = std, discrepancy, matrix
        return cls((*members,), (*controls,), (*series,), table, value, *errors, sheet.notes)

    def __len__(self) -> int:
        return len(self.value)

    @cached_property
    def weights(self) -> sparse.csr_array:
        """(rows, queries)."""
        parts = []
        for each in self.series:
            loadings = self.members[each.member].surrogate.outputs.loadings[
                np.ix_(each.cell, each.processes)
            ]
            first = each.queries.start + len(each.points) * np.arange(len(each.processes))
            places = np.broadcast_arrays(loadings, each.rows[:, None], first + each.point[:, None])
            parts.append([array.ravel() for array in places])
        values, *index = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, index), (len(self), self.series[-1].queries.stop))

    def by_row(self, name: str) -> Floats:
        """An attribute of the members' cells."""
        found = np.empty(len(self))
        for each in self.series:
            found[each.rows] = getattr(self.members[each.member].surrogate.outputs, name)[each.cell]
        return found

    def label(self, i: int) -> str:
        """A row in words."""
        output, *rest = self.table.iloc[i].dropna().items()
        at = ", ".join(f"{n}={v:.5g}" if isinstance(v, float) else f"{n}={v}" for n, v in rest)
        return f"row {self.table.index[i]} ({output[1]}{' at ' * bool(at)}{at})"

    @property
    def fingerprint(self) -> str:
        places = [
            (each.member, each.rows, each.points, each.point, each.cell) for each in self.series
        ]
        matrix = b"" if self.covariance is None else self.covariance.tobytes()
        return digest(places, self.value, self.std, self.discrepancy, zlib.crc32(matrix))


def _of_cells(members: Sequence[Member], owners: Integers, cells: Integers, name: str) -> Floats:
    return np.array(
        [getattr(members[i].surrogate.outputs, name)[k] for i, k in zip(owners, cells, strict=True)]
    )


def _measured(sheet: Sheet, members: Sequence[Member]) -> tuple[Sheet, Floats]:
    """Without the gaps in observed fields. Any other missing value is an error."""
    column = sheet.find("value")
    if column is None:
        raise InputError(
            "The observations have no column called value; give a row for each measurement, with "
            "the columns output, value and std."
        )
    value = sheet.numbers(column)
    gaps: Mask = np.isnan(value)
    if gaps.any() and not gaps.all():
        fields = np.array([member.surrogate.outputs.gaps_allowed for member in members])
        gaps[gaps.copy()] = fields.all() or fields[locate(sheet.take(gaps), members)[0]]
    else:
        gaps[:] = False
    sheet.refuse(np.isnan(value) & ~gaps, "has a missing value", "fill it in or remove the row")
    sheet.refuse(np.isinf(value), "has an infinite value", "correct it or remove the row")
    return sheet.take(~gaps), value[~gaps]


def _deviations(sheet: Sheet, covariance: Floats | None) -> tuple[Floats, Floats]:
    """Those of the measurements, and of the discrepancy."""
    remedy = "give the standard deviation of the measurement, above 0"
    if column := sheet.find("std"):
        std = sheet.numbers(column)
        sheet.refuse(np.isnan(std), "has a missing std", remedy)
        bad = (std <= 0) | np.isinf(std)
        sheet.refuse(bad, f"has a std of {std[bad.argmax()]:g}", remedy)
    elif covariance is None:
        raise InputError(f"The observations have no column called std; {remedy}, in each row.")
    if covariance is not None:
        bad = ~(np.isfinite(covariance).all(axis=1) & (np.diag(covariance) > 0))
        sheet.refuse(bad, "has a missing covariance, or no variance", "correct the matrix")
        roots = np.sqrt(np.diag(covariance))
        if column:
            fault = "has a std that is not the root of its variance in the covariance"
            sheet.refuse(abs(std / roots - 1) > 0.01, fault, "correct one, or leave out std")
        std, scaled = roots, covariance / np.outer(roots, roots)
        bad = (abs(scaled - scaled.T) > 1e-6).any(axis=1)
        sheet.refuse(bad, "has a covariance that is not symmetric", "correct the matrix")
        if np.linalg.eigvalsh(scaled)[0] < 1e-12:
            raise InputError(
                "covariance is not positive definite, so some combination of the observations "
                "would have no error; add each one's own variance to the diagonal."
            )
    column = sheet.find("discrepancy")
    allowed = np.nan_to_num(sheet.numbers(column), posinf=-1) if column else 0 * std
    sheet.refuse(allowed < 0, "has a negative or infinite discrepancy", "give a deviation, or 0")
    return std, allowed


def _control(sheet: Sheet, name: str, inputs: Sequence[str]) -> str | None:
    """The column of this input. One called `t` is not that of `T`, if `t` is an input too."""
    column = None if name in _COLUMNS else sheet.find(name)
    return column if column == name or column not in inputs else None


def _control_values(sheet: Sheet, member: Member, controls: dict[str, str]) -> Floats:
    model = member.surrogate
    x = np.full((len(sheet), len(model.inputs.names)), np.nan)
    for k, (name, (low, high)) in enumerate(
        zip(model.inputs.names, model.inputs.bounds, strict=True)
    ):
        if name in controls and (category := by_input(model.inputs.categories).get(k)):
            cells = sheet.texts(controls[name])
            codes = {cell: category.find(cell) for cell in {*cells}}
            x[:, k] = np.array([codes[cell] for cell in cells], float)
            best = category.default
            levels = category.levels if best is None else category.shown(np.array([best]))
            bad = np.isnan(x[:, k]) if best is None else x[:, k] != best
            sheet.refuse(
                bad, f"has the {name} {cells[bad.argmax()]!r}", f"choose from {listed(levels)}"
            )
        elif name in controls:
            x[:, k] = values = sheet.numbers(controls[name])
            remedy = "give a control in every row, or remove its column to calibrate it"
            sheet.refuse(~np.isfinite(values), f"has a missing {name}", remedy)
            slack = min(shortfall(model.inputs.runs), 0.05) * (high - low)
            outside = (values < low - slack) | (values > high + slack)
            sheet.warn(
                outside,
                f"has {name}={values[outside.argmax()]:g}, outside the training box of {low:.4g} "
                f"to {high:.4g}",
                "the emulator extrapolates there, so check its units or add runs",
            )
    return x


def _series(
    i: int,
    coupled: tuple[Integers, Integers],
    rows: Integers,
    x: Floats,
    cell: Integers,
    start: int,
) -> OutputSeries:
    _, first, point = np.unique(np.nan_to_num(x), axis=0, return_index=True, return_inverse=True)
    queries = slice(start, start + len(coupled[1]) * len(first))
    return OutputSeries(i, rows, *coupled, x[first], point, cell, queries)


def _warn_unused(sheet: Sheet, used: Sequence[str | None]) -> None:
    """A misspelt control would otherwise be calibrated, and nothing would say so."""
    numeric = [
        repr(column)
        for column in sheet.frame.columns.drop_duplicates(keep=False)
        if column not in used and is_number(next(filter(None, sheet.texts(column)), ""))
    ]
    if numeric:
        warn(
            f"The observations' column{'s' * (len(numeric) > 1)} {', '.join(numeric[:8])} will not "
            "be used. A control must have the name of one of the model's inputs."
        )
