"""Open users' files as data sets of runs or of queries."""

import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.execution.visibility import check_store
from dask_svecchia.progress import stage
from dask_svecchia.storage.agreement import disagreements
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.coding import settled
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.parts import parsed
from dask_svecchia.storage.places import Paths, expand_paths
from dask_svecchia.storage.readers.combine import beside, columns_as, rebatch
from dask_svecchia.storage.readers.folders import open_all
from dask_svecchia.storage.readers.names import Names, each_name, given_inputs
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.selection import (
    ColumnRoles,
    by_position,
    notes_on_constants,
    select_queries,
    select_runs,
)
from dask_svecchia.storage.readers.table import Pick, Table, Window
from dask_svecchia.storage.readers.vocabulary import Vocabulary
from dask_svecchia.storage.runs import Dataset, Piece, Runs, ScratchPiece, piece_rows
from dask_svecchia.storage.scratch import MEMORY, Scratch
from dask_svecchia.storage.wanted import Wanted

if TYPE_CHECKING:
    import xarray as xr


def open_runs(
    paths: Paths,
    *,
    inputs: Names | None = None,
    outputs: Names | None = None,
    exclude: Names = (),
    noise: Names | None = None,
    group: str | None = None,
    outputs_from: Paths | None = None,
    shelf: Scratch = MEMORY,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    outputs_sheet: str | int | None = None,
    categorical: Names | None = (),
    file_column: str | None = None,
    optional: Collection[str] = (),
    executor: Executor = INLINE,
) -> Dataset:
    """Open simulator runs held in text, Excel, Parquet, NumPy, MATLAB, HDF5, NetCDF or Zarr.

    Names are matched ignoring letter case and stray spaces. Empty cells become NaN.

    Parameters
    ----------
    paths : path, URL, glob pattern, or several
        Read in turn as one data set, with their columns matched by name.
    inputs : names, optional
        By default, every column that has no other role and is no id. Text is a category if it has
        a few levels that recur.
    outputs : names, optional
        By default the last column, or all of a runs store's `y`, or all of `outputs_from`.
    exclude : names
        Columns to leave out.
    noise : names, optional
        Columns of known noise variances, one for each output.
    group : str, optional
        A column of numbers or text. Runs with equal values are held out together.
    outputs_from : path, glob pattern, or several, optional
        Files that hold the outputs, row for row.
    shelf : Scratch
        Where the pieces are put as they are read. Zarr stores stay where they are.
    encoding, delimiter, decimal, header : optional
        For text files that are ambiguous: the encoding's name, the character between cells
        (" " for runs of spaces), the decimal mark, and whether there is a line of names.
    sheet : str or int, optional
        A workbook's sheet, by name or counting from 1; or the group or struct that holds the runs.
    outputs_sheet : str or int, optional
        Another that holds the outputs, row for row: in `outputs_from`, or else in `paths`.
    categorical : names or None
        Further inputs, whose text is a category however it looks. None leaves out all text.
    file_column : str, optional
        Add an input of this name: a category that holds the name of each run's file.
    optional : names
        Those of `inputs` and `categorical` that the files may lack.
    executor : Executor
        Its tasks share the reading of large text and Parquet files.

    Returns
    -------
    Dataset
        Its `notes` tell of every choice that was made for the user, and its `cautions` of doubts.

    Raises
    ------
    InputError, StoreError
        If the files cannot be read, or could be read in more than one way.
    """
    inputs, outputs = (None if names is None else each_name(names) for names in (inputs, outputs))
    options = Options(
        encoding, delimiter, decimal, header, sheet, (*(inputs or ()), *(outputs or ()))
    )
    places = expand_paths(paths)
    table = open_all(places, options, file_column)
    if outputs_from is not None or outputs_sheet is not None:
        options = options if outputs_sheet is None else replace(options, sheet=outputs_sheet)
        table = beside(table, open_all(places if outputs_from is None else outputs_from, options))
    elif outputs is not None and not (outputs or table.named):  # then the last column is no y
        table = replace(table, columns=tuple(columns_as(table, "x")))
    if optional and inputs:
        inputs = [*given_inputs(table, inputs, optional)]
        categorical = [name for name in each_name(categorical or ()) if name in inputs]
    if file_column is not None:
        categorical = [*each_name(categorical or ()), file_column]
    selection = select_runs(table, inputs, outputs, exclude, noise, group, categorical)
    return _dataset(table, selection, shelf, executor=executor)


def open_queries(
    paths: Paths,
    inputs: Sequence[str],
    *,
    outputs: Sequence[str] = (),
    by_name: bool = True,
    constants: Mapping[str, float] | None = None,
    scratch: Scratch = MEMORY,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    categories: Sequence[Category] = (),
    file_column: str | None = None,
    executor: Executor = INLINE,
) -> Dataset:
    """Open the points at which to predict. Other arguments are as in `open_runs`.

    Parameters
    ----------
    inputs, outputs : sequence of str
        The model's names. Columns that are not among its inputs are ignored.
    by_name : bool
        If False, or if the file has no names, columns are matched by position: they must be
        exactly the inputs, or the inputs followed by the outputs.
    constants : mapping, optional
        The value of each input that never varied. Columns matched by name may lack these.
    categories : sequence of Category
        Those of the inputs that have levels.

    Returns
    -------
    Dataset
        With columns in the order of `inputs`, and no outputs. It may have no rows.
    """
    table = open_all(paths, Options(encoding, delimiter, decimal, header, sheet), file_column)
    named = by_name and table.named
    wanted = Wanted(tuple(inputs), constants if constants and named else {}, categories)
    given = given_inputs(table, inputs, wanted.optional)
    if not named:
        worded = not wanted.texts or any(column.kind == "category" for column in table.columns)
        width = len(by_position(table, bool(wanted.texts)))
        given = wanted.fitting(width, width - len(outputs), worded=worded)
    selection = select_queries(table, given, outputs, by_name, wanted.texts)
    return wanted.completed(_dataset(table, selection, scratch, given, executor))


def open_outputs(
    paths: Paths, outputs: Names | None = None, scratch: Scratch = MEMORY, **text: Any
) -> Dataset:
    """Open files that hold only outputs, as a data set with no inputs. See `open_runs`."""
    table = open_all(paths, Options(**text))
    table = replace(table, columns=tuple(columns_as(table, "y")))
    return _dataset(table, select_runs(table, (), outputs, (), None, None), scratch)


def from_xarray(
    dataset: "xr.Dataset",
    *,
    inputs: Names | None = None,
    outputs: Names | None = None,
    exclude: Names = (),
    noise: Names | None = None,
    group: str | None = None,
    scratch: Scratch = MEMORY,
    categorical: Names | None = (),
) -> Dataset:
    """Read the runs in an xarray Dataset. Other arguments are as in `open_runs`.

    Parameters
    ----------
    dataset : xarray.Dataset
        `x(run, input)` and `y(run, output)`, or vectors along one dimension. For queries,
        name the `inputs` and pass `outputs=()`.

    Examples
    --------
    >>> import xarray as xr
    >>> runs = from_xarray(xr.Dataset({"mass": ("run", [1.0, 2.0]), "time": ("run", [0.5, 0.7])}))
    >>> runs.inputs, runs.outputs, runs.size
    (('mass',), ('time',), 2)
    """
    from dask_svecchia.storage.readers.labelled import open_xarray

    table = open_xarray(dataset)
    selection = select_runs(table, inputs, outputs, exclude, noise, group, categorical)
    return _dataset(table, selection, scratch)


def _read(window: Window, edges: Sequence[int], first_row: int) -> Runs:
    """Runs that stay in their store, or as they were parsed, until a task loads them."""
    return _as_runs(window.read(), edges, first_row)


def _dataset(
    table: Table,
    selection: ColumnRoles,
    scratch: Scratch,
    inputs: tuple[str, ...] | None = None,
    executor: Executor = INLINE,
) -> Dataset:
    read = _vocabularies(table, selection)
    picks = selection.picks(read)
    edges = tuple(accumulate(map(len, (selection.inputs, selection.outputs, selection.noise))))
    pieces: list[Piece] = []
    row = 0
    low, high = np.full(len(picks), np.inf), np.full(len(picks), -np.inf)
    windows, files = table.windows(picks) if table.windows else None, table.files
    if windows is None and table.parts and (whole := parsed(table.parts(picks), executor, scratch)):
        windows, low, high, files = whole.windows, whole.low, whole.high, whole.files.copy
    if windows is not None:
        for window in windows:
            pieces.append(Deferred(window.size, _read, (window, edges, row)))
            row += window.size
    else:
        with stage("Reading") as advance:
            for block in rebatch(table.blocks(picks), piece_rows(len(picks))):
                pieces.append(ScratchPiece.of(_as_runs(block, edges, row), scratch))
                row += len(block)
                low, high = np.minimum(low, block.min(0)), np.maximum(high, block.max(0))
                advance()
    notes = [*table.notes, *table.late_notes(), *selection.notes]
    if selection.outputs and row > 1:
        fixed = [i for i, same in zip(selection.inputs, low == high, strict=False) if same]
        fixed = [i for i in fixed if i not in selection.texts]
        notes += notes_on_constants(table, fixed)
    spilled = table.windows is None and scratch.on_disk
    dataset = Dataset(
        inputs=inputs or tuple(table.columns[i].name for i in selection.inputs),
        outputs=tuple(table.columns[i].name for i in selection.outputs),
        pieces=tuple(pieces),
        in_memory=not pieces or (table.windows is None and not spilled),
        named=table.named,
        notes=tuple(notes),
        cautions=tuple(selection.cautions),
        chosen=selection.chosen,
        shelf=scratch if spilled else None,
        stores=table.stores if table.windows else (),
    )
    for store in dataset.stores:
        check_store(executor, store)
    found = [k for k, i in enumerate(selection.inputs) if i in selection.found]
    dataset = settled(dataset, read, found, queries=inputs is not None) if read else dataset
    doubts = disagreements(dataset, files(), thorough=table.windows is None)
    return replace(dataset, cautions=dataset.cautions + doubts)


def _vocabularies(table: Table, selection: ColumnRoles) -> dict[int, Vocabulary]:
    """For each input of text. Tasks that read for themselves need every level beforehand."""
    read = {}
    for k, i in enumerate(selection.inputs):
        if i in selection.texts:
            read[k] = vocabulary = Vocabulary(uuid.uuid4().hex)
            if table.windows is None:
                continue
            for level in (listed := table.columns[i].levels):
                vocabulary(level)
            for _ in () if listed else table.blocks([Pick(i, vocabulary)]):
                if vocabulary.full:
                    break
    return read


def _as_runs(block: Floats, edges: Sequence[int], first_row: int) -> Runs:
    """Cut a block's columns at `edges` into inputs, outputs, noise and group."""
    x, y, noise, group = map(np.ascontiguousarray, np.split(block, edges, axis=1))
    return Runs(
        x,
        y,
        np.arange(first_row, first_row + len(block), dtype=np.int64),
        noise if noise.size else None,
        group[:, 0].astype(np.int64) if group.size else None,
    )
