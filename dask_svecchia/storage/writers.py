"""Write runs, predictions and small tables, in the format that the path's ending names."""

import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.execution.visibility import check_output_folder
from dask_svecchia.progress import stage
from dask_svecchia.storage import schema
from dask_svecchia.storage.atomic import Kind, Recognizer, check_destination, replacing
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.manifest import begin_store, write_manifest
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.places import Name
from dask_svecchia.storage.rows import Chunk, even_chunks, with_columns, with_queries
from dask_svecchia.storage.runs import Dataset, Runs, piece_rows
from dask_svecchia.storage.schema import Variable
from dask_svecchia.storage.tables import Batch, column_names, table_suffix, write_batches

if TYPE_CHECKING:
    import pandas as pd

_PREDICTED = re.compile(
    "|".join(
        variable.column.format(".*", r"\d+")
        for variable in (schema.QUERIES, schema.FAILURE, *schema.PREDICTIONS.values())
    )
)


def write_runs(
    runs: Any, path: str | Path, *, executor: Executor = INLINE, overwrite: bool = False
) -> None:
    """Write runs, with their noise variances and groups, a piece at a time.

    Parameters
    ----------
    runs : data set
        What `open_runs` or `simulate` gives, or an xarray Dataset with the outputs in it.
    path : path
        Ending in .zarr for a runs store, or in .csv, .tsv, .csv.gz, .tsv.gz or .parquet.
    executor : Executor
        Writes a store's chunks in parallel. A table is written by this process.
    overwrite : bool
        Replace what is at `path` even if it is not a runs store or a table of these columns.
    """
    dataset = runs if isinstance(runs, Dataset) else as_runs(runs)
    first = dataset.pieces[0].load() if dataset.pieces else dataset.load()
    variables = {key: v for key, v in schema.RUNS.items() if key in first.arrays()}
    labels = {schema.INPUT: dataset.inputs, schema.OUTPUT: dataset.outputs}
    contents = _Contents(
        variables, labels, even_chunks(dataset, piece_rows(_width(first))), dataset.categories
    )
    del first
    if _kind(path, "runs") == "runs":
        with replacing(path, "runs", overwrite=overwrite) as store:
            contents.write_store(store, "runs", executor)
            # NetCDF, to which users may convert the store, takes only numbers and plain text.
            named, cautions = int(dataset.named), "\n".join(dataset.cautions)
            facts = {"named": named, "cautions": cautions, "chosen": int(dataset.chosen)}
            facts |= _levels(dataset)
            write_manifest(store, "runs", schema.RUNS_VERSION, **facts)
    else:
        names = contents.column_names()
        with replacing(path, "table", overwrite=overwrite, recognize=_with_columns(names)) as file:
            write_batches(file, names, contents.batches())


def write_predictions(
    chunks: Sequence[Chunk],
    outputs: Sequence[str],
    path: str | Path,
    *,
    executor: Executor = INLINE,
    overwrite: bool = False,
    queries: Dataset | None = None,
    columns: Mapping[str, Any] | None = None,
) -> None:
    """Write predictions, a chunk at a time.

    Parameters
    ----------
    chunks : sequence of Chunk
        Consecutive rows, all of one size but the last. Each loads "mean" and "std" of shape
        (rows, outputs), and perhaps "low" and "high" too, "samples" of shape (rows, outputs,
        samples) and "failure" of shape (rows,). The first is loaded twice, so it should be cheap.
    outputs : sequence of str
    path, executor
        As in `write_runs`.
    overwrite : bool
        Replace what is at `path` even if it is not earlier predictions.
    queries : Dataset, optional
        Their inputs are written too, so that each prediction can be matched to its row.
    columns : dict of arrays, optional
        Further columns, each with a value for every row.
    """
    labels: dict[str, Sequence[Any]] = {schema.OUTPUT: outputs}
    shapes = {key: array.shape for key, array in chunks[0].load().items()} if chunks else {}
    present = {"mean", "std", *(key for key, shape in shapes.items() if shape[-1])}
    every = schema.PREDICTIONS | {"failure": schema.FAILURE}
    variables = {key: variable for key, variable in every.items() if key in present}
    if "samples" in variables:
        labels[schema.SAMPLE] = range(shapes["samples"][-1])
    if columns:
        before, after = _beside(columns, _Contents(variables, labels, (), ()), _is_store(path))
        variables, chunks = before | variables | after, with_columns(chunks, columns)
    if queries is not None:
        variables, labels[schema.INPUT] = {"x": schema.QUERIES, **variables}, queries.inputs
        chunks = with_queries(chunks, queries)
    contents = _Contents(variables, labels, chunks, queries.categories if queries else ())
    kind = _kind(path, "predictions")
    with replacing(
        path, kind, overwrite=overwrite, recognize=partial(_holds_predictions, columns or ())
    ) as new:
        if kind == "table":
            write_batches(new, contents.column_names(), contents.batches())
        else:
            contents.write_store(new, kind, executor)
            write_manifest(new, kind, schema.PREDICTIONS_VERSION, **_levels(queries))


def write_table(frame: "pd.DataFrame", path: str | Path, overwrite: bool = False) -> None:
    """Write a small DataFrame, without its index, as CSV, TSV or Parquet.

    Unless `overwrite` is set, it replaces only a table with the same columns.
    """
    import pyarrow as pa

    table_suffix(path)
    names = [str(name) for name in frame.columns]
    columns = [
        pa.array(column if column.dtype.kind in "biufmM" else column.astype("string"))
        for _, column in frame.infer_objects().items()
    ]
    with replacing(path, "table", overwrite=overwrite, recognize=_with_columns(names)) as file:
        write_batches(file, names, [columns])


def check_output(
    path: str | Path,
    kind: Kind,
    *,
    columns: Sequence[str] | None = None,
    overwrite: bool = False,
    sources: Iterable[Name] = (),
) -> None:
    """Raise, before long work, the error that writing to `path` would raise after it.

    Parameters
    ----------
    path : path
    kind : {"runs", "predictions", "table"}
        For `write_runs`, `write_predictions` or `write_table`.
    columns : sequence of str, optional
        The columns that will be written, if they are known yet; for predictions, the further ones.
    overwrite, sources
        As in `check_destination`.
    """
    recognize = None if columns is None else _with_columns(columns)
    if kind == "predictions":
        recognize = partial(_holds_predictions, columns or ())
    check_destination(
        path, _kind(path, kind), overwrite=overwrite, recognize=recognize, sources=sources
    )


@dataclass(frozen=True)
class _Contents:
    """What is to be written: variables by their key in a chunk, and labels by dimension."""

    variables: Mapping[str, Variable]
    labels: Mapping[str, Sequence[Any]]
    chunks: Sequence[Chunk]
    categories: Sequence[Category]  # of the inputs, whose levels a table names

    def column_names(self) -> list[str]:
        return [
            variable.column.format(*label)
            for variable in self.variables.values()
            for label in itertools.product(*(self.labels[d] for d in variable.dimensions[1:]))
        ]

    def batches(self) -> Iterator[Batch]:
        with stage("Writing", len(self.chunks)) as advance:
            for chunk in self.chunks:
                arrays = chunk.load()
                if chunk.size:
                    columns = {k: [*arrays[k].reshape(chunk.size, -1).T] for k in self.variables}
                    for each in self.categories:
                        columns["x"][each.input] = each.shown(columns["x"][each.input])
                    yield [column for matrix in columns.values() for column in matrix]
                advance()

    def write_store(self, store: Path, kind: Kind, executor: Executor) -> None:
        from dask_svecchia.storage.chunks import create_array, write_array

        sizes = [chunk.size for chunk in self.chunks]
        rows = max(sizes, default=1)
        if any(size != rows for size in sizes[:-1]):
            raise InputError("The chunks differ in size; make all but the last equal.")
        check_output_folder(executor, store.parents[1])
        begin_store(store, kind)
        for names in (schema.INPUT_NAMES, schema.OUTPUT_NAMES):
            if names.name in self.labels:
                write_array(store, names, list(self.labels[names.name]))
        for variable in self.variables.values():
            shape = [sum(sizes), *(len(self.labels[d]) for d in variable.dimensions[1:])]
            create_array(store, variable, shape, rows)
        placed = [(i * rows, chunk) for i, chunk in enumerate(self.chunks)]
        executor.map(partial(_write_chunk, store, self.variables), placed, "Writing")


def _write_chunk(store: Path, variables: Mapping[str, Variable], placed: tuple[int, Chunk]) -> None:
    from dask_svecchia.storage.chunks import write_rows

    start, chunk = placed
    arrays = chunk.load()
    for key, variable in variables.items():
        write_rows(store, variable.name, start, arrays[key])


def _levels(dataset: Dataset | None) -> dict[str, Any]:
    """The manifest's entry for `schema.LEVELS`, if any input is text."""
    if dataset is None:
        return {}
    levels = {dataset.inputs[c.input]: c.levels for c in dataset.categories if c.is_text}
    return {"levels": json.dumps(levels)} if levels else {}


def _width(runs: Runs) -> int:
    noise = 0 if runs.noise is None else runs.noise.shape[1]
    return runs.x.shape[1] + runs.y.shape[1] + noise + (runs.group is not None)


def _is_store(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".zarr"


def _kind(path: str | Path, store_kind: Kind) -> Kind:
    if _is_store(path) and store_kind != "table":
        return store_kind
    table_suffix(path)
    return "table"


def _with_columns(names: Sequence[str]) -> Recognizer:
    return lambda path: column_names(path) == list(names)


def _holds_predictions(kept: Collection[str], path: Path) -> bool:
    names = {*column_names(path)} - {*kept, schema.EXTRAPOLATED}
    return any(name.endswith("_mean") for name in names) and all(map(_PREDICTED.fullmatch, names))


def _beside(
    columns: Mapping[str, Any], contents: _Contents, store: bool
) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """The variables of further columns: those to come first, and the flag that comes last."""
    own = [*(each.name for each in contents.variables.values()), *contents.labels]
    if clash := {*columns} & {*(own if store else contents.column_names())}:
        raise InputError(f"The predictions have their own {clash.pop()!r}; leave it out of keep.")
    variables = {
        f"kept {name}": Variable(
            name.replace("/", "_"),
            (schema.RUN,),
            "str" if values.dtype.kind == "O" else values.dtype.name,
            name,
            name.replace("{", "{{").replace("}", "}}"),
        )
        for name, values in columns.items()
    }
    last = {key: variables.pop(key) for key in variables.keys() & {f"kept {schema.EXTRAPOLATED}"}}
    return variables, last
