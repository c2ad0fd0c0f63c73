"""A curve or a map for each run, as labels and as blocks of runs that tasks read one at a time."""

import os
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage import schema
from dask_svecchia.storage.chunks import reporting_damage
from dask_svecchia.storage.datasets import open_outputs, open_runs
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.manifest import stored_kind
from dask_svecchia.storage.memory import together
from dask_svecchia.storage.places import expand_paths
from dask_svecchia.storage.readers.conventions import masked, with_dates
from dask_svecchia.storage.readers.formats import is_zarr, open_labelled
from dask_svecchia.storage.readers.objects import as_floats, as_labelled, is_a, own_tasks
from dask_svecchia.storage.runs import Dataset, Piece, piece_rows

COMPONENT = "component"


class FieldBlock(Protocol):
    """A picklable reference to the fields of some consecutive runs."""

    @property
    def size(self) -> int:
        """The number of runs."""

    def load(self) -> Floats:
        """(runs, cells). Callers must not write to it."""


@dataclass(frozen=True, eq=False)
class Source:
    """The fields of all the runs."""

    template: xr.DataArray  # one field's dimensions, coordinates, name and attributes
    blocks: tuple[FieldBlock, ...]
    size: int
    in_memory: bool
    labels: Any = None  # the runs' pandas Index, if they have one

    @property
    def edges(self) -> Integers:
        """The first run of each block, and then the number of runs."""
        return np.cumsum([0, *(block.size for block in self.blocks)])

    def take(self, rows: Integers) -> "Source":
        """Only these runs, which are in rising order."""
        starts = self.edges
        shares = zip(
            self.blocks, starts, np.split(rows, np.searchsorted(rows, starts[1:-1])), strict=False
        )
        blocks = tuple(
            Deferred(len(own), _some, (block, own - start))
            for block, start, own in shares
            if len(own)
        )
        return Source(self.template, blocks, len(rows), self.in_memory)

    def load(self, rows: Integers, executor: Executor) -> Floats:
        """The (rows, cells) fields of a few runs, in rising order."""
        executor = executor.local if self.in_memory else executor
        parts = executor.map(methodcaller("load"), self.take(rows).blocks)
        return np.vstack([np.empty((0, self.template.size)), *parts])

    def cell(self, position: int) -> str:
        """A cell in words."""
        template = self.template
        places = zip(template.dims, np.unravel_index(position, template.shape), strict=True)
        return ", ".join(f"{dim}={template[dim].to_numpy()[i]}" for dim, i in places)


def as_source(fields: Any, variable: str | None = None, dim: str | None = None) -> Source:
    """Open fields of any kind that `compress` takes. Nothing lazy is read."""
    if isinstance(fields, Source):
        return fields
    if isinstance(fields, str | os.PathLike):
        fields = open_path(fields)
    if isinstance(fields, xr.Dataset):
        fields = _variable(fields, variable)
    elif variable not in (None, schema.Y.name) or (variable and not isinstance(fields, Dataset)):
        raise InputError(f"These fields have no variables, so no {variable!r}; leave out variable.")
    if isinstance(fields, Dataset):
        if not fields.outputs:
            raise InputError("The data set has no outputs; pass the fields.")
        coords = {schema.OUTPUT: list(fields.outputs)}
        template = xr.DataArray(np.zeros(len(fields.outputs)), coords, name=schema.Y.name)
        blocks = tuple(Deferred(each.size, _outputs_of, (each,)) for each in fields.pieces)
        return Source(template, blocks, fields.size, fields.in_memory)
    # xarray reads a file lazily without Dask too, and then records its chunks or its name.
    lazy = bool({"source", "chunks"} & {*getattr(fields, "encoding", ())})
    array = _labelled(together({"fields": fields}, None)[0]["fields"], dim)
    run, rows = array.dims[0], piece_rows(array.size // len(array))
    one = array.drop_vars([n for n, c in array.coords.items() if run in c.dims]).isel({run: 0})
    template = one.copy(data=np.zeros(one.shape)).compute().drop_encoding()
    parts = [array.variable[start : start + rows] for start in range(0, len(array), rows)]
    if array.chunks:
        parts = [part.copy(deep=False, data=own_tasks({0: part.data})[0]) for part in parts]
    return Source(
        template if template.name else template.rename(schema.Y.name),
        tuple(Deferred(len(part), _values_of, (part,)) for part in parts),
        len(array),
        not (lazy or array.chunks),
        array.indexes.get(run),
    )


def on_grid(source: Source, like: xr.DataArray, what: str, whose: str) -> Source:
    """`source`, if its fields have these dimensions and coordinates."""
    other = source.template
    moved = [d for d in like.indexes if d in other.indexes and not other[d].equals(like[d])]
    if other.shape != like.shape or moved or (other.dims != like.dims and other.indexes):
        raise InputError(
            f"{what}, {dict(other.sizes)}, are not on the grid of {whose}, "
            f"{dict(like.sizes)}; give them its dimensions and coordinates, in its order."
        )
    return source


def _values_of(variable: xr.Variable) -> Floats:
    # A fresh view, so that nothing stays cached. A task must not wait for its own cluster.
    with reporting_damage("The store of the fields"):
        values = masked(variable[:].compute(scheduler="synchronous")).data
    return as_floats(values, "fields").reshape(len(values), -1)


def _outputs_of(piece: Piece) -> Floats:
    return piece.load().y


def _some(block: FieldBlock, rows: Integers) -> Floats:
    return block.load()[rows]


def is_gridded(name: Any) -> bool:
    """Whether a path is one NetCDF file, or one Zarr store of xarray's that is not ours."""
    place, *more = expand_paths(name)
    if more or stored_kind(place):
        return False
    labelled = is_zarr(place) or place.name.lower().endswith((".nc", ".nc4", ".cdf"))
    return labelled and open_labelled(place) is not None


def open_path(name: Any, inputs: bool = False, **reading: Any) -> xr.Dataset | Dataset:
    """A store or file of fields. If it is to hold the `inputs` too, it cannot be a table.

    `reading` holds arguments of `open_outputs`, for a table.
    """
    place = expand_paths(name)[0]
    if stored_kind(place):
        return open_runs(name, outputs=reading.get("outputs"))
    if is_gridded(name) and (dataset := open_labelled(place)) is not None:
        return with_dates(dataset)
    if inputs:
        raise InputError(
            f"{name} does not tell inputs from outputs; pass open_runs(path, outputs=[...])."
        )
    return open_outputs(name, **reading)


def as_array(dataset: xr.Dataset, variable: str | None, dim: str | None) -> xr.DataArray:
    """One variable's fields, with the runs first."""
    return _labelled(_variable(dataset, variable), dim)


def _variable(dataset: xr.Dataset, name: str | None) -> xr.DataArray:
    names = [str(each) for each in dataset.data_vars]
    wide = [each for each in names if dataset[each].ndim > 1]  # the rest may be inputs or times
    wanted = name or (wide[0] if len(wide) == 1 else schema.Y.name)
    if wanted not in names:
        cause = f"There is no variable {name!r}" if name else "There are several variables"
        raise InputError(f"{cause}; pass one of {', '.join(names)} as variable (--variable).")
    return dataset[wanted]


def _labelled(fields: Any, dim: str | None) -> xr.DataArray:
    """As a DataArray with the runs first."""
    if is_a(fields, "pandas", "DataFrame"):
        coords = [(schema.RUN, fields.index), (schema.OUTPUT, fields.columns)]
        fields = xr.DataArray(as_labelled(fields, "fields").values, coords)
    elif not isinstance(fields, xr.DataArray):
        values = as_labelled(fields, "fields").values
        axes = [f"axis_{i}" for i in range(1, values.ndim)] if values.ndim > 2 else [schema.OUTPUT]
        fields = xr.DataArray(values, dims=[schema.RUN, *axes][: values.ndim]).rename(None)
    if fields.ndim < 2 or not fields.size:
        raise InputError(f"The fields have shape {fields.shape}; pass a curve or map for each run.")
    run = dim or (schema.RUN if schema.RUN in fields.dims else fields.dims[0])
    if run not in fields.dims:
        raise InputError(f"There is no dimension {dim!r}; pass the runs' among {fields.dims}.")
    if clash := ({*fields.dims} - {run}) & {schema.RUN, COMPONENT}:
        raise InputError(f"Results use the dimension {clash.pop()!r}; rename the fields' own.")
    return fields.transpose(run, ...)
