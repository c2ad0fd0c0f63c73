"""xarray Datasets as tables: in memory, in NetCDF files, or from any other opener."""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import xarray as xr
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage import schema
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.readers.conventions import masked
from dask_svecchia.storage.readers.names import shortened
from dask_svecchia.storage.readers.objects import own_tasks
from dask_svecchia.storage.readers.table import (
    SAMPLE_ROWS,
    Coding,
    Column,
    Pick,
    Table,
    Window,
    convert_block,
    decoded_text,
    describe,
)
from dask_svecchia.storage.runs import piece_rows

Opener = Callable[[], AbstractContextManager[xr.Dataset]]

_DECLARED = {variable.name: variable for variable in schema.RUNS.values()}

OPENING: dict[str, Any] = {
    # A duration stays a number in its own units, and no calendar can make a file unreadable.
    "decode_times": False,
    "decode_timedelta": False,
    # An index of the runs would be read whole at every opening.
    "create_default_indexes": False,
}
"""How xarray is to open a file or a store."""


def open_xarray(dataset: xr.Dataset) -> Table:
    """A Dataset that is already open. Tasks compute their own rows of one that Dask holds."""
    table = labelled_table("the Dataset", partial(_held, dataset))
    whole = table.windows
    if whole is None or not any(array.chunks for array in dataset.values()):
        return replace(table, windows=None)

    def windows(picks: Sequence[Pick]) -> list[Window]:
        return [cast("_LabelledWindow", window).detached(dataset) for window in whole(picks)]

    return replace(table, windows=windows)


def _held(dataset: xr.Dataset) -> AbstractContextManager[xr.Dataset]:
    return nullcontext(dataset)


class _Address(NamedTuple):
    """Where a column is: its place among one run's values of a variable."""

    name: str
    variable: Any
    offset: int
    levels: tuple[str, ...] = ()  # if it holds their positions

    def values(self, matrix: NDArray[Any]) -> NDArray[Any]:
        column = matrix[:, self.offset]
        return Category(0, self.levels).shown(column) if self.levels else column


@dataclass(frozen=True)
class _LabelledWindow:
    source: str
    opener: Opener
    dimension: Any
    wanted: tuple[tuple[_Address, Coding], ...]
    start: int
    size: int
    origin: int = 0  # the first row that `opener` gives

    @property
    def rows(self) -> slice:
        return slice(self.start - self.origin, self.start - self.origin + self.size)

    @property
    def variables(self) -> list[Any]:
        return list({address.variable: None for address, _ in self.wanted})

    def detached(self, dataset: xr.Dataset) -> "_LabelledWindow":
        """This window of a lazy Dataset, carrying only the tasks that make its own rows."""
        arrays = {
            name: dataset[name].variable.to_base_variable().isel({self.dimension: self.rows})
            for name in self.variables
        }
        data = own_tasks({name: array.data for name, array in arrays.items()})
        own = xr.Dataset({name: array.copy(False, data[name]) for name, array in arrays.items()})
        return replace(self, opener=partial(_held, own), origin=self.start)

    def read(self) -> Floats:
        with self.opener() as dataset:
            values = _matrices([dataset[n] for n in self.variables], self.dimension, self.rows)
        columns = ((a.name, a.values(values[a.variable]), coded) for a, coded in self.wanted)
        return convert_block(self.source, self.start, columns)


def labelled_table(source: str, opener: Opener, *, ordered: bool = True) -> Table:
    """The Dataset that `opener` gives. Unless it is `ordered`, its variables are sorted by name."""
    with opener() as dataset:
        dimension = _run_dimension(source, dataset)
        names = [*dataset.coords, *(dataset if ordered else sorted(dataset, key=str))]
        arrays = [dataset[name] for name in names if dimension in dataset[name].dims]
        levels = json.loads(dataset.attrs.get(schema.LEVELS, "{}"))
        found = [pair for array in arrays for pair in _columns(array, dimension, levels)]
        apart = [str(n) for n, v in dataset.items() if v.size > 1 and dimension not in v.dims]
        size, step = dataset.sizes[dimension], piece_rows(len(found))
        chunk = arrays[-1].encoding.get("preferred_chunks", {}).get(dimension, 1)
    step = step // chunk * chunk or step  # whole chunks, so that each is decoded once

    def windows(picks: Sequence[Pick]) -> list[Window]:
        wanted = tuple((found[position][1], coded) for position, coded in picks)
        return [
            _LabelledWindow(source, opener, dimension, wanted, start, min(step, size - start))
            for start in range(0, size, step)
        ]

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        return (window.read() for window in windows(picks))

    note = f"Left out {shortened(apart)} of {source}: the runs lie along {dimension!r}."
    columns = tuple(column for column, _ in found)
    return Table(source, columns, blocks, windows, ordered=ordered, notes=(note,) * bool(apart))


def _run_dimension(source: str, dataset: xr.Dataset) -> Any:
    if schema.RUN in dataset.dims and any(schema.RUN in v.dims for v in dataset.values()):
        return schema.RUN
    most = max((array.ndim for array in dataset.values()), default=0)
    leading = {array.dims[0] for array in dataset.values() if array.ndim == most > 0}
    if len(leading) != 1:
        raise InputError(
            f"{source} has no one dimension that counts the runs; give its variables a shared "
            f"dimension named {schema.RUN!r}."
        )
    return leading.pop()


def _columns(
    array: xr.DataArray, dimension: Any, levels: Mapping[str, list[str]]
) -> Iterator[tuple[Column, _Address]]:
    """A column for a vector; for a matrix or a field, one for each of a run's values."""
    name = str(array.name)
    if array.ndim == 1:
        top = _matrices([array], dimension, slice(SAMPLE_ROWS))[array.name][:, 0]
        yield describe(name, top, index=name == dimension), _Address(name, array.name, 0)
        return
    others = [other for other in array.dims if other != dimension]
    labels = [[_label(value) for value in array[other].to_numpy()] for other in others]
    labelled = name in _DECLARED and len(others) == 1 and others[0] in array.coords
    pattern = _DECLARED[name].column if labelled else name + "_{}"
    is_input = name == schema.X.name or others == [schema.INPUT]
    kind: Any = "number" if array.dtype.kind in "biuf" else "text"
    for offset, label in enumerate(itertools.product(*labels)):
        title = pattern.replace("{}", "_".join(label))
        column = Column(title, kind, "input" if is_input else "output", name)
        column = column._replace(stored=array.dtype.kind)
        if own := tuple(levels.get(title, ()) if is_input else ()):
            column = column._replace(kind="category", worded=True, levels=own, stored="O")
        yield column, _Address(title, array.name, offset, own)


def _label(value: Any) -> str:
    return decoded_text(value) if isinstance(value, bytes) else str(value)


def _matrices(
    arrays: Sequence[xr.DataArray], dimension: Any, rows: slice
) -> dict[Any, NDArray[Any]]:
    """Some rows of each array by its name, computed together."""
    parts = {a.name: a.variable.isel({dimension: rows}).to_base_variable() for a in arrays}
    if lazy := {name: part.data for name, part in parts.items() if part.chunks}:
        import dask

        # This may run inside a task, which must not wait for the cluster that it is part of.
        (computed,) = dask.compute(lazy, scheduler="synchronous")
        parts |= {name: parts[name].copy(False, data) for name, data in computed.items()}
    loaded = {n: masked(p.load()).transpose(dimension, ...).to_numpy() for n, p in parts.items()}
    return {name: v.reshape(len(v), math.prod(v.shape[1:])) for name, v in loaded.items()}
