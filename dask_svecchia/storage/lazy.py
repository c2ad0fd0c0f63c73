"""Dask collections that cannot be computed a piece at a time, computed once and kept on disk.

A shuffle gives its rows in a new order whenever it runs, so arguments that come from one are paired
only within one computation. Persisted results and P2P tasks exist only on their client.
"""

import os
import re
import uuid
from collections.abc import Mapping, Sequence, Sized
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import spans
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution import presence
from dask_svecchia.execution.executor import Executor, active_client, task
from dask_svecchia.storage.readers.objects import (
    LabelledArray,
    as_floats,
    check_type,
    column_labels,
    frame_values,
    is_a,
)
from dask_svecchia.storage.runs import Dataset, piece_rows
from dask_svecchia.storage.scratch import DiskScratch, Parcel

# Dask has no public way to ask how a collection is made, so these are the names of its tasks.
_UNORDERED = re.compile("diskshuffle|shuffle-transfer|hash-join-transfer")
_SORTING = re.compile("set_partitions_pre")
_NOT_IN_PIECES = re.compile("barrier|from-value")  # a shuffle, a P2P rechunk, a delayed function


class Computed(NamedTuple):
    """Arguments, any part of which any process can compute, always with the same result."""

    arguments: dict[str, Any]
    shuffled: bool  # the order of their rows is one that the caller cannot have again


def compute_once(arguments: Mapping[str, Any], work_dir: str | Path | None) -> Computed:
    """Replace the Dask collections among `arguments`, unless all can be computed in pieces.

    Arrays and xarray objects keep their kind; a frame becomes `LabelledArray`. The new arrays read
    a folder in `work_dir`, which lasts as long as they do. No process holds more than a few chunks.
    """
    lazy = {name: _arrays(data, name) for name, data in arguments.items() if _is_lazy(data)}
    tasks = {name: _task_names(arrays) for name, arrays in lazy.items()}
    arrays = [array for each in lazy.values() for array in each.values()]
    client = _client_of(arrays)
    if not (
        client
        or any(np.isnan(array.shape).any() for array in arrays)
        or any(_NOT_IN_PIECES.search(name) for names in tasks.values() for name in names)
    ):
        return Computed(dict(arguments), False)
    shuffled = _check_shuffles({n: tasks.get(n, set()) for n, a in arguments.items() if _rows(a)})
    executor = Executor.for_jobs(-1, client or active_client())
    kept = iter(_in_scratch(arrays, executor, DiskScratch(work_dir)))
    done = {name: {key: next(kept) for key in each} for name, each in lazy.items()}
    _check_labels({n: each["labels"] for n, each in done.items() if _is_frame(arguments[n])})
    rebuilt = {name: _rebuilt(arguments[name], each) for name, each in done.items()}
    return Computed({**arguments, **rebuilt}, shuffled)


def _is_lazy(data: Any) -> bool:
    holder = is_a(data, "xarray", "Dataset", "DataArray") and dask.is_dask_collection(data)
    return holder or isinstance(data, da.Array) or _is_frame(data)


def _is_frame(data: Any) -> bool:
    return is_a(data, "dask.dataframe", "DataFrame", "Series")


def _rows(data: Any) -> bool:
    """Whether an argument has a value for each run, and not one for all or none."""
    sized = isinstance(data, Sized | os.PathLike | Dataset) or is_a(data, "zarr", "Array")
    return sized and getattr(data, "ndim", 1) > 0


def _arrays(data: Any, argument: str) -> dict[Any, da.Array]:
    """The Dask arrays that make up a collection."""
    if is_a(data, "xarray", "Dataset"):
        return {name: v.data for name, v in data.variables.items() if v.chunks}
    if is_a(data, "xarray", "DataArray"):
        return {"values": data.data} if data.chunks else {}
    numeric = argument != "groups"
    if not _is_frame(data):
        if numeric:
            check_type(data.dtype, argument)
            data = data.map_blocks(as_floats, argument, dtype=float)
        return {"values": data}

    from dask.dataframe.utils import make_meta, meta_nonempty
    from pandas.util import hash_pandas_object

    values = partial(frame_values, argument=argument) if numeric else np.asarray
    empty = values(meta_nonempty(make_meta(data)))[:0]  # text is refused before any work is done
    # The optimiser would give each choice of columns a shuffle of its own.
    parts = data.to_delayed(optimize_graph=False)

    def stacked(function: Any, like: NDArray[Any]) -> da.Array:
        shape = (np.nan, *like.shape[1:])
        blocks = [da.from_delayed(task(function)(part), shape, meta=like) for part in parts]
        return da.concatenate(blocks, allow_unknown_chunksizes=True)

    def hashes(part: Any) -> NDArray[np.uint64]:
        return hash_pandas_object(getattr(part, "index", part)).to_numpy()

    labels = stacked(hashes, np.empty(0, np.uint64))
    return {"values": stacked(values, empty), "labels": labels}


def _rebuilt(data: Any, arrays: Mapping[Any, da.Array]) -> Any:
    if is_a(data, "xarray", "Dataset"):
        new = {name: data.variables[name].copy(False, array) for name, array in arrays.items()}
        return data.assign(new)
    if is_a(data, "xarray", "DataArray"):
        return data.copy(deep=False, data=arrays.get("values"))
    return LabelledArray(arrays["values"], column_labels(data))


def _task_names(arrays: Mapping[Any, da.Array]) -> set[str]:
    keys = {key for array in arrays.values() for key in array.__dask_graph__()}
    return {str(key[0] if isinstance(key, tuple) else key) for key in keys}


def _client_of(arrays: Sequence[da.Array]) -> Any:
    """The client that holds any persisted part."""
    futures = (distributed := presence.distributed()) and distributed.futures_of(list(arrays))
    return (futures[0].client or active_client()) if futures else None


def _check_shuffles(tasks: Mapping[str, set[str]]) -> bool:
    """Whether any argument is shuffled. Then all must be, by the same shuffle."""
    shuffles = {name: set(filter(_UNORDERED.search, names)) for name, names in tasks.items()}
    for (one, ours), (other, theirs) in combinations(shuffles.items(), 2):
        if ours == theirs or (ours and theirs and (ours < theirs or theirs < ours)):
            continue
        cause = f"{one} and {other} do not come from the same Dask shuffle"
        remedy = (
            "pass columns of one Dask frame, as in fit(frame[['a', 'b']], frame.y), or call "
            "frame.persist() before taking them."
        )
        if not all(any(map(_SORTING.search, tasks[n])) for n in (one, other) if shuffles[n]):
            raise InputError(f"{cause}, so their rows cannot be paired; {remedy}")
        message = f"{cause}, so rows that tie in the sort may be mispaired; {remedy}"
        warn(message)
    return any(shuffles.values())


def _check_labels(hashes: Mapping[str, da.Array]) -> None:
    for (one, ours), (other, theirs) in combinations(hashes.items(), 2):
        if len(ours) == len(theirs):
            tests = ours.sum() == theirs.sum(), (ours != theirs).any()
            if all(dask.compute(*tests, scheduler="synchronous")):
                raise InputError(
                    f"{one} and {other} have the same row labels in different orders, but rows are "
                    "paired by position; take both from one frame, after any persist()."
                )


def _in_scratch(
    arrays: Sequence[da.Array], executor: Executor, scratch: DiskScratch
) -> list[da.Array]:
    """The same arrays, read from `scratch`, to which one computation writes all their chunks."""
    grids = [array.to_delayed(optimize_graph=False) for array in arrays]
    puts = [task(_put, scratch)(block) for grid in grids for block in grid.flat]
    results = iter(executor.compute(puts, "Computing the data"))
    return [
        _reading({place: next(results) for place in np.ndindex(grid.shape)}, array.dtype, scratch)
        for grid, array in zip(grids, arrays, strict=True)
    ]


def _put(scratch: DiskScratch, block: Any) -> tuple[Parcel, tuple[int, ...]]:
    values = np.asanyarray(block)
    if np.ma.is_masked(values):
        values = as_floats(values, "A masked array")
    stored = values.astype(str) if values.dtype.kind in "OT" else np.asarray(values)
    return scratch.put({"values": np.atleast_1d(stored)}), values.shape


def _get(scratch: DiskScratch, parcel: Parcel, rows: slice) -> NDArray[Any]:
    """`scratch` is an argument so that its folder lasts as long as any graph that reads it."""
    values = parcel.get(rows)["values"]
    return values.astype(object) if values.dtype.kind == "U" else values


def _reading(
    blocks: Mapping[tuple[int, ...], tuple[Parcel, tuple[int, ...]]],
    dtype: Any,
    scratch: DiskScratch,
) -> da.Array:
    """An array of blocks in scratch, with the long ones cut so that a piece reads little else."""
    if () in blocks:
        return da.from_array(_get(scratch, blocks[()][0], slice(1))[0])
    lengths: list[dict[int, int]] = [{} for _ in next(iter(blocks))]
    for place, (_, shape) in blocks.items():
        for along, index, length in zip(lengths, place, shape, strict=True):
            along[index] = length
    others = [tuple(along.values()) for along in lengths[1:]]
    most = piece_rows(int(np.prod([sum(chunks) for chunks in others])))
    cuts = [(i, rows) for i, size in lengths[0].items() for rows in spans(size, most) if size]
    cuts = cuts or [(0, slice(0, 0))]
    name = f"computed-{uuid.uuid4().hex}"
    graph = {
        (name, k, *rest): (partial(_get, scratch, blocks[(i, *rest)][0], rows),)
        for k, (i, rows) in enumerate(cuts)
        for rest in np.ndindex(*map(len, others))
    }
    chunks = (tuple(rows.stop - rows.start for _, rows in cuts), *others)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
