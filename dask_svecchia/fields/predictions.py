"""Predicted fields as tables and stores, a chunk of runs at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.store import write_dataset
from dask_svecchia.predict.predictor import PredictionRequest
from dask_svecchia.storage import schema
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.chunks import read_array
from dask_svecchia.storage.manifest import write_manifest
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.surrogate.outputs import PredictionFormat


def expanded(
    cells: FlatBasis, bounds: tuple[float, float], request: PredictionRequest, i: int, chunk: Chunk
) -> dict[str, Floats]:
    """The i-th chunk of the scores' predictions, as those of the cells.

    In samples, the truncation error is independent from cell to cell.
    """
    scores, generator = chunk.load(), np.random.default_rng((request.seed, i, 1))
    mean, std, draws = cells(scores["mean"]), cells.std(scores["std"]), cells(scores["samples"].mT)
    draws += generator.standard_normal(draws.shape) * cells.truncation**0.5
    return written(mean, std, draws, bounds, request.level)


def written(
    mean: Floats, std: Floats, draws: Floats, bounds: tuple[float, float], level: float | None
) -> dict[str, Floats]:
    """A chunk of the cells' predictions, from (n, samples, cells) draws. Intervals are normal."""
    arrays = {"mean": mean, "samples": draws.mT}
    if level is not None:
        reach = std * ndtri((1 + level) / 2)
        arrays |= {"low": mean - reach, "high": mean + reach}
    return {key: each.clip(*bounds) for key, each in arrays.items()} | {"std": std}


@dataclass(frozen=True, eq=False)
class FieldFormat(PredictionFormat):
    """A table has columns for each cell that is not masked. A store keeps the dimensions."""

    template: xr.DataArray
    cells: Integers

    def write(
        self, chunks: Sequence[Chunk], path: str | Path, index: Any = None, **options: Any
    ) -> None:
        if Path(path).suffix.lower() == ".zarr":
            self._write_store(chunks, path, index, **options)
        else:
            super().write(chunks, path, **options)

    def named(self, names: tuple[str, ...]) -> "FieldFormat":
        return replace(self, template=self.template.rename(*names))

    def read(self, store: Path, key: str, rows: slice) -> Floats:
        array = read_array(store, f"{self.template.name}_{key}", rows)
        return array.reshape(len(array), -1, *array.shape[1 + self.template.ndim :])[:, self.cells]

    def _write_store(
        self,
        chunks: Sequence[Chunk],
        path: str | Path,
        index: Any,
        executor: Executor = INLINE,
        overwrite: bool = False,
        queries: Dataset | None = None,
        columns: Mapping[str, Any] | None = None,
    ) -> None:
        import dask
        import dask.array as da

        template, none = self.template, np.empty((0, len(self.cells)))
        first = self._unflattened(chunks[0].load() if chunks else {"mean": none, "std": none})
        loaded = [dask.delayed(partial(self._load, chunk))() for chunk in chunks]
        units = {key: value for key, value in template.attrs.items() if key == "units"}
        beside = {name: (schema.RUN, values) for name, values in (columns or {}).items()}
        result = xr.Dataset(beside, template.coords)
        for key, like in first.items():
            parts = [
                da.from_delayed(each[key], (chunk.size, *like.shape[1:]), float)
                for each, chunk in zip(loaded, chunks, strict=True)
            ]
            dims = (schema.RUN, *template.dims, schema.SAMPLE)[: like.ndim]
            name = schema.FAILURE.name if key == "failure" else f"{template.name}_{key}"
            attrs = {"mean": template.attrs, "failure": {}}.get(key, units)
            result[name] = dims, da.concatenate(parts) if parts else like, attrs
        if index is not None:
            result = result.assign_coords({schema.RUN: index})
        if queries is not None:
            result[schema.QUERIES.name] = (schema.RUN, schema.INPUT), queries.load().x
            result = result.assign_coords({schema.INPUT: list(queries.inputs)})
        write_predicted(result, path, executor, overwrite)

    def _load(self, chunk: Chunk) -> dict[str, Floats]:
        return self._unflattened(chunk.load())

    def _unflattened(self, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
        found = {key: array for key, array in arrays.items() if array.ndim == 1}
        for key in schema.PREDICTIONS:
            if key in arrays and arrays[key].shape[-1]:
                n, _, *last = arrays[key].shape
                whole = np.full((n, self.template.size, *last), np.nan)
                whole[:, self.cells] = arrays[key]
                found[key] = whole.reshape(n, *self.template.shape, *last)
        return found


def write_predicted(
    result: xr.Dataset, path: str | Path, executor: Executor, overwrite: bool
) -> None:
    """Write lazy predicted fields as a store."""
    with replacing(path, "predictions", overwrite=overwrite) as store:
        executor.compute([write_dataset(store, result, compute=False)], "Writing")
        write_manifest(store, "predictions", schema.PREDICTIONS_VERSION)
