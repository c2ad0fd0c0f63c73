"""Which output, or which cell of a field, each row of the observations measures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Integers
from dask_svecchia.storage.readers.names import fold
from dask_svecchia.storage.schema import OUTPUT
from dask_svecchia.studies.calibration.members import Member
from dask_svecchia.studies.calibration.table import Sheet

_WHOLE_FIELD = -1
_NEAR = 0.01  # a coordinate may be off by this share of the grid's finest step
_SHOWN = 12


def locate(sheet: Sheet, members: Sequence[Member]) -> tuple[Integers, Integers]:
    """Each row's member, and its cell there."""
    known = [(i, *each) for i, member in enumerate(members) for each in _outputs(member)]
    spellings: dict[str, list[tuple[int, int]]] = {}
    for i, name, cell in known:
        for spelling in {name, members[i].called(name)}:
            spellings.setdefault(spelling, []).append((i, cell))
    column = sheet.find(OUTPUT)
    if column is None:
        only = [(i, cell) for i, _, cell in known if cell == _WHOLE_FIELD or len(known) == 1]
        every = np.full(len(sheet), len(only) != 1 or len(members) > 1)
        sheet.refuse(every, "names no output", "add a column called output")
        owners, cells = np.tile(only, (len(sheet), 1)).T
    else:
        names = sheet.texts(column)
        meanings = {name: _meanings(name, spellings) for name in {*names}}
        counts = np.array([len(meanings[name]) for name in names])
        choices = [members[i].called(name) for i, name, _ in known]
        listed = ", ".join(choices[:_SHOWN]) + ", ..." * (len(choices) > _SHOWN)
        sheet.refuse(counts == 0, "names an unknown output", f"choose among {listed}")
        remedy = f"write it as one of {listed}"
        sheet.refuse(counts > 1, "names an output that several models have", remedy)
        owners, cells = np.array([meanings[name][0] for name in names]).T
    for i, member in enumerate(members):
        if (rows := (owners == i) & (cells == _WHOLE_FIELD)).any():
            cells[rows] = _cells_of_field(sheet.take(rows), member)
    return owners, cells


def describe(member: Member, cells: Integers) -> tuple[list[str], pd.DataFrame]:
    """The output that each cell belongs to, and its coordinates."""
    field = member.surrogate.outputs.template
    places = zip(field.dims, np.unravel_index(cells, field.shape), strict=True)
    frame = pd.DataFrame({str(dim): field[dim].to_numpy()[index] for dim, index in places})
    names = frame.pop(OUTPUT) if field.dims == (OUTPUT,) else [str(field.name)] * len(cells)
    return [member.called(str(name)) for name in names], frame


def _outputs(member: Member) -> list[tuple[str, int]]:
    """A field that came from a table has outputs by name, as any other model does."""
    field = member.surrogate.outputs.template
    if field.dims != (OUTPUT,):
        return [(str(field.name), _WHOLE_FIELD)]
    return [(str(label), k) for k, label in enumerate(field[OUTPUT].to_numpy())]


def _meanings(name: str, spellings: dict[str, list[tuple[int, int]]]) -> list[tuple[int, int]]:
    if name in spellings:
        return spellings[name]
    alike = (found for each, found in spellings.items() if fold(each) == fold(name.lstrip("'")))
    return [meaning for found in alike for meaning in found]


def _cells_of_field(sheet: Sheet, member: Member) -> Integers:
    field, indices = member.surrogate.outputs.template, []
    for dim in map(str, field.dims):
        grid, column = field[dim].to_numpy(), sheet.find(dim)
        if column is None:
            sheet.refuse(np.ones(len(sheet), bool), f"has no {dim}", f"add a column called {dim}")
        assert column is not None
        texts = sheet.texts(column)
        if grid.dtype.kind in "iuf":
            order = np.argsort(grid)
            ranked, wanted = grid[order].astype(float), sheet.numbers(column)
            index = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, wanted)]
            step = np.diff(ranked).min() if len(grid) > 1 else 1e-4 * abs(ranked[0])
            off = ~(abs(grid[index] - wanted) <= _NEAR * step)
            hint = f"the nearest is {grid[index[off.argmax()]]:g}"
        else:
            if grid.dtype.kind == "M":
                dates = pd.to_datetime(texts, errors="coerce", format="ISO8601")
                index = pd.Index(grid).get_indexer(dates)
            else:
                index = pd.Index(pd.Series(grid).map(str)).get_indexer(texts)
            off, hint = index < 0, f"the first is {grid[0]}"
        fault = f"has the {dim} {texts[off.argmax()]!r}, which is not on the field's grid"
        sheet.refuse(off, fault, f"give the value at a point of the grid ({hint})")
        indices.append(index)
    return np.asarray(np.ravel_multi_index(indices, field.shape))
