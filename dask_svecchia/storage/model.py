"""The store of a model or a classifier: cells of runs as Zarr arrays, and the rest as JSON."""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import StoreError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.visibility import check_output_folder
from dask_svecchia.storage import schema
from dask_svecchia.storage.atomic import Kind, replacing
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.chunks import create_array, read_array, write_array, write_rows
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.manifest import begin_store, read_manifest, write_manifest
from dask_svecchia.storage.places import Name, Place
from dask_svecchia.storage.runs import Dataset, Piece, Runs, ScratchPiece
from dask_svecchia.storage.scratch import MEMORY

_VERSIONS = {"model": schema.MODEL_VERSION, "classifier": schema.CLASSIFIER_VERSION}


class StoredModel(NamedTuple):
    """What a model store holds."""

    cells: Dataset
    low: Floats  # (cells, inputs) the box of each
    high: Floats
    held_out: Floats  # every output's, one after another; a classifier holds its own
    content: dict[str, Any]
    version: int = schema.MODEL_VERSION
    classifier: Mapping[str, Any] | None = None  # as JSON, which is kept out of the manifest


def _read_cell(path: str, index: int, size: int, fields: tuple[str, ...], checksum: int) -> Runs:
    """A cell of a model store. Its checksum also tells if the store has been replaced."""
    arrays = {f: read_array(path, schema.CELLS[f].name, slice(index, index + 1)) for f in fields}
    runs = Runs(**{field: array[0, :size] for field, array in arrays.items()})
    if _checksum(runs, fields) != checksum:
        raise StoreError(f"{path} has changed since it was loaded; load it again.")
    return runs


def reads_from(cells: Dataset, path: Name) -> bool:
    """Whether these runs are read from the store at `path` as they are needed."""
    deferred = (piece for piece in cells.pieces if isinstance(piece, Deferred))
    stores = {piece.arguments[0] for piece in deferred if piece.function is _read_cell}
    return Place.of(path).address in stores


def write_model(
    path: str | Path, model: StoredModel, executor: Executor, overwrite: bool, kind: Kind = "model"
) -> None:
    """Write a store. What was at `path` stays whole until this one is."""
    pieces = model.cells.pieces
    shapes = {f: a.shape[1:] for f, a in pieces[0].load().arrays().items() if f in schema.CELLS}
    fields, slots = tuple(shapes), max(piece.size for piece in pieces)
    executor = executor.local if model.cells.in_memory else executor
    with replacing(path, kind, overwrite=overwrite) as store:
        check_output_folder(executor, store.parents[1])
        begin_store(store, kind)
        for field, shape in shapes.items():
            create_array(store, schema.CELLS[field], (len(pieces), slots, *shape), 1)
        write = partial(_write_cell, store, fields, slots)
        checksums = executor.scan(write, [*enumerate(pieces)], "Saving the model")
        write_array(store, schema.CELL_BOXES, np.stack([model.low, model.high], axis=1))
        write_array(store, schema.HELD_OUT, model.held_out)
        if model.classifier:
            text = json.dumps(model.classifier, allow_nan=False)
            write_array(store, schema.CLASSIFIER, np.frombuffer(text.encode(), np.uint8))
        write_manifest(
            store,
            kind,
            _VERSIONS[kind],
            inputs=model.cells.inputs,
            outputs=model.cells.outputs,
            named=model.cells.named,
            cautions=model.cells.cautions,
            chosen=model.cells.chosen,
            categories=[*map(asdict, model.cells.categories)],
            fields=fields,
            sizes=[piece.size for piece in pieces],
            checksums=checksums,
            content=model.content,
            classifier=bool(model.classifier),
        )


def read_model(path: Name, kind: Kind = "model") -> StoredModel:
    """Open a store. A single cell is read now; more are read as they are needed."""
    manifest: Mapping[str, Any] = read_manifest(path, kind, _VERSIONS[kind])
    place = Place.of(path)
    where, fields = place.address, tuple(manifest["fields"])
    pieces: Sequence[Piece] = [
        Deferred(size, _read_cell, (where, i, size, fields, checksum))
        for i, (size, checksum) in enumerate(
            zip(manifest["sizes"], manifest["checksums"], strict=True)
        )
    ]
    if single := len(pieces) == 1 or place.private:
        pieces = [ScratchPiece.of(piece.load(), MEMORY) for piece in pieces]
    names = tuple(manifest["inputs"]), tuple(manifest["outputs"])
    cautions = tuple(manifest.get("cautions", ()))
    listed = manifest.get("categories", ())
    categories = tuple(Category(**each | {"levels": tuple(each["levels"])}) for each in listed)
    cells = Dataset(
        *names, tuple(pieces), single, manifest["named"], cautions=cautions, categories=categories
    )
    stores = () if single or place.remote else (place.path.absolute(),)
    cells = replace(cells, chosen=manifest.get("chosen", False), stores=stores)
    low, high = np.swapaxes(read_array(path, schema.CELL_BOXES.name), 0, 1)
    held_out = read_array(path, schema.HELD_OUT.name)
    content, version = manifest["content"], manifest["version"]
    return StoredModel(
        cells, low, high, held_out, content, version, _read_classifier(path, manifest)
    )


def _read_classifier(path: Name, manifest: Mapping[str, Any]) -> dict[str, Any] | None:
    """Format 2 of a model holds named arrays end to end, in place of JSON."""
    if manifest.get("classifier"):
        return json.loads(read_array(path, schema.CLASSIFIER.name).tobytes())
    if not (shapes := dict(manifest.get("failures", ()))):
        return None
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = np.split(read_array(path, schema.FAILURES.name), ends[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def _write_cell(store: Path, fields: tuple[str, ...], slots: int, cell: tuple[int, Piece]) -> int:
    runs = cell[1].load()
    for field in fields:
        array = getattr(runs, field)
        padded = np.zeros((1, slots, *array.shape[1:]), array.dtype)
        padded[0, : len(array)] = array
        write_rows(store, schema.CELLS[field].name, cell[0], padded)
    return _checksum(runs, fields)


def _checksum(runs: Runs, fields: tuple[str, ...]) -> int:
    total = 0
    for field in fields:
        stored = np.dtype(schema.CELLS[field].dtype).newbyteorder("<")
        total = zlib.crc32(np.ascontiguousarray(getattr(runs, field), stored).data, total)
    return total
