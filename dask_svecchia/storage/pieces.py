"""Pieces made of some rows of NumPy or Dask arrays, or of some columns of another piece."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.readers.objects import as_floats, own_tasks
from dask_svecchia.storage.readers.table import convert
from dask_svecchia.storage.runs import Dataset, Piece, Runs, ScratchPiece
from dask_svecchia.storage.scratch import MEMORY

ARGUMENTS = {"x": "X", "y": "y", "noise": "noise", "group": "groups"}
"""What users call each field of `Runs`."""


def array_piece(arrays: Mapping[str, Any], start: int, stop: int, base: Piece | None) -> Piece:
    """Rows `start` to `stop` of some fields of `Runs`. `base` has their other fields."""
    held, lazy = {}, {}
    for key, array in arrays.items():
        if isinstance(array, np.ndarray):
            held[key] = _field(key, array[start:stop], start)
        else:
            lazy[key] = array[start:stop]
    if lazy:
        lazy = own_tasks(lazy)
    elif base is None:
        return ScratchPiece.of(_runs(held, start), MEMORY)
    return _ArrayPiece(uuid.uuid4().hex, start, stop - start, base, held, lazy)


def constant_inputs(inputs: Sequence[str], box: Floats) -> dict[str, float]:
    """The value of each input that has only one in the (inputs, 2) training box."""
    return {name: low for name, (low, high) in zip(inputs, box, strict=True) if low == high}


def with_inputs(
    dataset: Dataset,
    inputs: Sequence[int],
    outputs: Sequence[int] = (),
    constants: Mapping[str, float] | None = None,
) -> Dataset:
    """Some of its columns. `constants` count as more inputs, after its own."""
    inputs, outputs, constants = tuple(inputs), tuple(outputs), constants or {}
    names, values = [*dataset.inputs, *constants], tuple(constants.values())
    kept = (each for each in dataset.categories if each.input in inputs)
    pieces = (Deferred(p.size, _columns, (p, inputs, outputs, values)) for p in dataset.pieces)
    return replace(
        dataset,
        inputs=tuple(names[k] for k in inputs),
        outputs=tuple(dataset.outputs[k] for k in outputs),
        pieces=tuple(pieces),
        categories=tuple(replace(each, input=inputs.index(each.input)) for each in kept),
        lacking=tuple(inputs.index(k) for k in dataset.lacking if k in inputs),
    )


def held_at(queries: Dataset, k: int, value: float) -> Dataset:
    """With one input at this value in every row."""
    order = [len(queries.inputs) if i == k else i for i in range(len(queries.inputs))]
    return with_inputs(queries, order, constants={queries.inputs[k]: value})


def _columns(
    piece: Piece, inputs: Sequence[int], outputs: Sequence[int], constants: Sequence[float]
) -> Runs:
    runs, outputs = piece.load(), list(outputs)
    noise = runs.noise[:, outputs] if outputs and runs.noise is not None else None
    x = np.c_[runs.x, np.tile(constants, (piece.size, 1))] if constants else runs.x
    x, group = x.take(inputs, axis=1), runs.group if outputs else None
    return Runs(x, runs.y[:, outputs], runs.row, noise, group)


@dataclass(frozen=True)
class _ArrayPiece:
    identity: str  # so that copies sent to a worker are equal there
    start: int
    size: int
    base: Piece | None
    held: Mapping[str, NDArray[Any]] = field(compare=False)
    lazy: Mapping[str, Any] = field(compare=False)

    def load(self) -> Runs:
        import dask

        # This runs inside a task, which must not wait for the cluster that it is part of.
        (computed,) = dask.compute(self.lazy, scheduler="synchronous")
        arrays = {key: _field(key, values, self.start) for key, values in computed.items()}
        arrays.update(self.held)
        return self.base.load()._replace(**arrays) if self.base else _runs(arrays, self.start)


def _field(key: str, values: NDArray[Any], start: int) -> NDArray[Any]:
    if key == "group":
        return convert(values, True, lambda i: f"Row {start + i} of groups").astype(np.int64)
    return as_floats(values, ARGUMENTS[key])


def _runs(arrays: Mapping[str, NDArray[Any]], start: int) -> Runs:
    size = len(arrays["x"])
    row = np.arange(start, start + size, dtype=np.int64)
    return Runs(**{"y": np.empty((size, 0)), "row": row, **arrays})
