"""Known noise variances of the cells of each run, and what they are for the components."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.modes import placed
from dask_svecchia.fields.source import FieldBlock, Source, as_source, on_grid
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.runs import Dataset, Piece


def noise_of(noise: Any, fields: Any, source: Source, dim: str | None) -> Source | None:
    """One number, one for each run, one field, or a field for each run; or else the fields' own."""
    if noise is None:
        if not isinstance(fields, Dataset) or fields.pieces[0].load().noise is None:
            return None
        return replace(source, blocks=tuple(Deferred(p.size, _own, (p,)) for p in fields.pieces))
    shape = (source.size, *source.template.shape)
    if isinstance(noise, Source | Dataset | str) or np.ndim(noise) == len(shape):
        found = as_source(noise, None, dim if dim in getattr(noise, "dims", ()) else None)
        if found.size != source.size:
            raise InputError(
                f"The noise has {found.size:,} runs but the fields have {source.size:,}; give "
                "variances for each run, in the same order."
            )
        return on_grid(found, source.template, "The noise variances", "the fields")
    values = np.asarray(noise, float)
    if values.shape == shape[:1] == shape[1:] or values.shape not in ((), shape[:1], shape[1:]):
        raise InputError(
            f"The noise has shape {values.shape}; pass variances shaped as the fields are, {shape}."
        )
    values = values[:, None] if values.shape == shape[:1] else values.ravel()
    edges, cells = source.edges, source.template.size
    blocks = (
        Deferred(
            b - a, np.broadcast_to, (values[a:b] if values.ndim > 1 else values, (b - a, cells))
        )
        for a, b in zip(edges.tolist(), edges[1:].tolist(), strict=False)
    )
    return replace(source, blocks=tuple(blocks))


def noise_in(
    flat: FlatBasis, fields: Source, noise: Source, executor: Executor
) -> tuple[Floats, Floats]:
    """The (runs, components) variances of the scores, and each cell's mean of what they leave."""
    parts = [
        (a, block, noise.take(np.arange(a, a + block.size)))
        for a, block in zip(fields.edges.tolist(), fields.blocks, strict=False)
    ]
    executor = placed(noise if fields.in_memory else fields, executor)
    found, sums, counts = zip(*executor.map(partial(_projected, flat), parts), strict=True)
    vectors, scores = flat.modes / flat.scale, np.vstack(found)
    mean = np.sum(sums, axis=0) / np.maximum(np.sum(counts, axis=0), 1)
    kept = np.sum(((vectors * mean) @ vectors.T @ vectors) * vectors, axis=0)
    left = mean * (1 - 2 * np.sum(vectors**2, axis=0)) + kept
    return scores, np.clip(left * flat.scale**2, 0, flat.truncation)


def _projected(flat: FlatBasis, part: tuple[int, FieldBlock, Source]) -> tuple[Floats, ...]:
    first, block, noise = part
    seen = np.isfinite(block.load()[:, flat.cells])
    variances = np.vstack([each.load() for each in noise.blocks])[:, flat.cells]
    if (bad := seen & ~(np.isfinite(variances) & (variances >= 0))).any():
        run, cell = np.argwhere(bad)[0]
        raise InputError(
            f"Run {first + run} (counting from 0) has a noise variance of {variances[run, cell]} "
            f"at {flat.labels[cell]}; pass a finite number, 0 or more, wherever there is a value."
        )
    scaled = np.where(seen, variances, 0) / flat.scale**2
    usual = scaled.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    scores = np.where(seen, scaled, usual) @ ((flat.modes / flat.scale) ** 2).T
    return scores, scaled.sum(axis=0), seen.sum(axis=0, dtype=float)


def _own(piece: Piece) -> Floats:
    return np.asarray(piece.load().noise)
