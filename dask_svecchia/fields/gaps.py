"""Fill the cells that some runs lack from those that they have, by probabilistic components."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields import components as pca
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.modes import placed
from dask_svecchia.fields.source import FieldBlock, Source
from dask_svecchia.storage.deferred import Deferred

_RANK, _MOST_PASSES = 32, 30
_SETTLED = 0.97  # a pass must bring the variance that is left out below this share to go on
_SELDOM = 0.1  # a cell that fewer of the runs have is masked
_EXACT = 1e-14


class Filler(NamedTuple):
    """A scaled field is `loadings` times standard normals, and an error of variance `rest`."""

    cells: Integers  # those that are not masked
    mean: Floats
    scale: Floats
    loadings: Floats  # (cells, rank)
    rest: float

    @classmethod
    def of_basis(cls, flat: FlatBasis, scores: Floats) -> "Filler":
        """With the spread of some runs' scores."""
        scores = scores[np.isfinite(scores).all(axis=1)]
        loadings = (np.linalg.qr(scores, "r") @ flat.modes / flat.scale).T / np.sqrt(len(scores))
        rest = np.mean(flat.truncation / flat.scale**2) + _EXACT * np.mean(loadings**2)
        return cls(flat.cells, flat.mean, flat.scale, loadings, float(rest))

    def source(self, source: Source) -> Source:
        blocks = (Deferred(block.size, _values, (self, block)) for block in source.blocks)
        return replace(source, blocks=tuple(blocks))

    def doubts(self, source: Source, executor: Executor) -> Floats:
        """For each run, the share of a field's variance that its cells leave open; NaN for all."""
        return np.concatenate(placed(source, executor).map(partial(_doubts, self), source.blocks))

    @serial_blas()
    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """(runs, all cells) filled, and their `doubts`."""
        scaled, w = (values[:, self.cells] - self.mean) / self.scale, self.loadings
        seen, filled = np.isfinite(scaled), np.full(values.shape, np.nan)
        filled[:, self.cells], doubts = values[:, self.cells], np.where(seen.any(axis=1), 0, np.nan)
        whole, prior = w.T @ w, self.rest * np.eye(w.shape[1])
        for run in np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)):
            gaps = ~seen[run]
            lost = w[gaps].T @ w[gaps]
            known = whole - lost if gaps.mean() < 0.5 else w[~gaps].T @ w[~gaps]
            inverse = np.linalg.pinv(known + prior, hermitian=True)
            guess = w[gaps] @ (inverse @ (np.where(gaps, 0, scaled[run]) @ w))
            filled[run, self.cells[gaps]] = self.mean[gaps] + self.scale[gaps] * guess
            kept = min(2 * w.shape[1] / len(w), 1)  # of the error, by a basis of about this rank
            doubts[run] = self.rest * (np.vdot(inverse, lost) + kept * gaps.sum())
        return filled, doubts / (np.trace(whole) + self.rest * len(w))


@serial_blas()
def filler_of(source: Source, standardize: bool, executor: Executor) -> Filler | None:
    """None if no run that has some cells lacks others. Filling and compressing take turns."""
    executor = placed(source, executor)
    moments = pca.total(pca.CellMoments.of, source.blocks, executor, "Averaging fields")
    runs, count = moments.runs, moments.count
    cells = np.flatnonzero(count >= max(min(3, runs), _SELDOM * runs))
    if np.isin(count, (0, runs)).all() or not moments.squares[cells].any():
        return None
    spreads = np.sqrt(moments.squares[cells] / np.maximum(count[cells] - 1, 1))
    scale = np.where(spreads > 0, spreads, 1.0) if standardize else np.ones(len(cells))
    rank = max(min(_RANK, np.count_nonzero(spreads) // 2, runs // 3), 1)
    whole = float(np.sum((spreads / scale) ** 2))
    filler = Filler(cells, moments.mean[cells], scale, np.zeros((len(cells), 1)), whole)
    for _ in range(_MOST_PASSES):
        blocks = filler.source(source).blocks
        moments = pca.total(pca.CellMoments.of, blocks, executor, "Filling gaps")
        centring = pca.Centring(cells, moments.mean[cells], scale)
        trace = float(np.sum(moments.squares[cells] / scale**2))
        values, vectors = pca.leading(blocks, centring, rank, trace, executor)
        rest = max(trace - values.sum(), _EXACT * trace) / max(len(cells) - rank, 1)
        loadings = vectors * np.sqrt(np.maximum(values - rest, 0) / moments.runs)
        before, filler = filler.rest, Filler(*centring, loadings, rest / moments.runs)
        if filler.rest > _SETTLED * before:
            break
    return filler


def without_runs(source: Source, dropped: Mask) -> Source:
    """With these as failed runs."""
    parts = np.split(dropped, np.cumsum([block.size for block in source.blocks])[:-1])
    pairs = zip(source.blocks, parts, strict=True)
    return replace(source, blocks=tuple(Deferred(b.size, _blanked, (b, own)) for b, own in pairs))


def _values(filler: Filler, block: FieldBlock) -> Floats:
    return filler(block.load())[0]


def _doubts(filler: Filler, block: FieldBlock) -> Floats:
    return filler(block.load())[1]


def _blanked(block: FieldBlock, dropped: Mask) -> Floats:
    return np.where(dropped[:, None], np.nan, block.load())
