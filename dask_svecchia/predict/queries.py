"""Queries in blocks of nearby points, and results returned to the caller's order."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.execution import cache
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells, cell_rows, partition
from dask_svecchia.geometry.stored_trees import stored_in
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import refuse_failed
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.runs import Dataset, Piece, Runs, ScratchPiece, piece_rows
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of, regrouped

Columns = Mapping[str, NDArray[Any]]

_FEWEST_ROWS = 256  # smaller blocks cost more to schedule than they save
_BLOCKS_A_THREAD = 4
_RETURNS = 3  # with fewer blocks, too few trees are needed again for storing them to pay


def checked(inputs: Sequence[str], runs: Runs) -> Runs:
    """`runs`, if they are finite."""
    refuse_failed(runs, tuple(inputs), "predictions need a finite value of every input")
    return runs


def query_cells(
    process: Process,
    queries: Dataset,
    executor: Executor,
    scratch: Scratch,
    size: int | None = None,
) -> Cells:
    """The queries as cells in tree order. Near queries need the same few cells of runs."""
    rows, prepare = cell_rows(len(queries.inputs), size), partial(checked, queries.inputs)
    metric = process.model.metric
    return partition(queries, metric, rows, executor, scratch, prepare=prepare, sort=True)


def blocks(process: Process, cells: Cells, executor: Executor) -> list[tuple[int, slice]]:
    """Slices of cells. With one cell of runs they cost nothing to start, so they can be small."""
    most = process.block_rows
    if len(process.forest) == 1 and executor.width > 1:
        share = -(-cells.dataset.size // (_BLOCKS_A_THREAD * executor.width))
        most = min(most, max(_FEWEST_ROWS, share))
    pieces = cells.dataset.pieces
    return [(i, rows) for i, piece in enumerate(pieces) for rows in spans(piece.size, most)]


def outgrows_memory(process: Process) -> bool:
    """Whether its cells' trees are more than this process keeps."""
    return len(process.forest) > 1 and process.nbytes(process.cells.dataset.size) > cache.budget()


def map_queries(
    function: Callable[[Floats], Columns],
    process: Process,
    queries: Dataset,
    executor: Executor,
    scratch: Scratch,
    *,
    columns: int,
    whole_cells: bool = False,
    cell_size: int | None = None,
) -> list[Chunk]:
    """Apply `function`, which gives about `columns` numbers a row, to blocks of the queries.

    `process` decides which queries are near each other. The results stay on `scratch`.
    """
    if not queries.size:
        return []
    with scratch.section() as section:
        cells = query_cells(process, queries, executor, section, cell_size)
        pieces, rows = cells.dataset.pieces, piece_rows(columns)
        parts = [(pieces[i], span) for i, span in blocks(process, cells, executor)]
        if whole_cells:
            parts = [(piece, span) for piece in pieces for span in spans(piece.size, rows)]
        trees = section.work_dir if len(parts) >= _RETURNS else None
        apply = partial(_apply, function, process, rows, scratch, trees)
        spills = executor.map(apply, parts, "Predicting")
    buckets = buckets_of(regrouped(spills, executor, scratch))
    return [Deferred(each.size, _in_order, (each,)) for each in buckets]


def joined(chunks: Sequence[Chunk]) -> dict[str, NDArray[Any]]:
    """All the results at once."""
    parts = [chunk.load() for chunk in chunks]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _in_order(bucket: Bucket) -> Columns:
    return {name: each for name, each in bucket.load(by="row").items() if name != "row"}


def _apply(
    function: Callable[[Floats], Columns],
    process: Process,
    chunk_rows: int,
    scratch: Scratch,
    trees: Path | None,
    part: tuple[Piece, slice],
) -> Spill:
    piece, rows = part
    assert isinstance(piece, ScratchPiece)
    runs = Runs(**piece.parcel.get(rows))
    with stored_in(trees if outgrows_memory(process) else None):
        found = function(runs.x)
    return Spill.of({**found, "row": runs.row}, runs.row // chunk_rows, scratch)
