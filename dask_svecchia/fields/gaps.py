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

_RANK, _MOST_PASSES, _PATIENCE = 32, 60, 3
_EVERY = 5  # one run in so many tests the filling
_SETTLED = 0.9  # a pass must bring the error of filling below this share to count as progress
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
            inverse = np.linalg.inv(known + prior)
            guess = w[gaps] @ (inverse @ (np.where(gaps, 0, scaled[run]) @ w))
            filled[run, self.cells[gaps]] = self.mean[gaps] + self.scale[gaps] * guess
            kept = min(2 * w.shape[1] / len(w), 1)  # of the error, by a basis of about this rank
            doubts[run] = self.rest * (np.vdot(inverse, lost) + kept * gaps.sum())
        return filled, doubts / (np.trace(whole) + self.rest * len(w))


@serial_blas()
def filler_of(source: Source, standardize: bool, executor: Executor) -> Filler | None:
    """None if no run that has some cells lacks others."""
    executor = placed(source, executor)
    moments = pca.total(pca.CellMoments.of, source.blocks, executor, "Averaging fields")
    runs, count = moments.runs, moments.count
    cells = np.flatnonzero(count >= max(min(3, runs), _SELDOM * runs))
    if np.isin(count, (0, runs)).all() or not moments.squares[cells].any():
        return None
    spreads = np.sqrt(moments.squares[cells] / np.maximum(count[cells] - 1, 1))
    scale = np.where(spreads > 0, spreads, 1.0) if standardize else np.ones(len(cells))
    rank = max(min(_RANK, int(np.count_nonzero(spreads)) // 2, runs // 3), 1)
    means = Filler(cells, moments.mean[cells], scale, np.zeros((len(cells), 1)), 1.0)
    return _refined(means, source, rank, executor)


def _refined(filler: Filler, source: Source, rank: int, executor: Executor) -> Filler:
    """Filling and compressing take turns.

    Components smaller than the error of filling would only learn that error. So it is measured on
    cells that are hidden for the purpose, and counts as the `rest`.
    """
    hidden = tuple(Deferred(block.size, _probed, (block,)) for block in source.blocks)
    best, least, stalled, (cells, _, scale, *_) = filler, np.inf, 0, filler
    for _ in range(_MOST_PASSES):
        blocks = filler.source(replace(source, blocks=hidden)).blocks
        moments = pca.total(pca.CellMoments.of, blocks, executor, "Filling gaps")
        centring = pca.Centring(cells, moments.mean[cells], scale)
        trace = float(np.sum(moments.squares[cells] / scale**2))
        values, vectors = pca.leading(blocks, centring, rank, trace, executor)
        rest = max(trace - values.sum(), _EXACT * trace) / max(len(cells) - rank, 1) / moments.runs
        misses = np.concatenate(executor.map(partial(_misses, filler), source.blocks))
        miss = float(np.exp(np.mean(np.log(np.maximum(misses, rest))))) if len(misses) else rest
        stalled = 0 if miss < _SETTLED * least else stalled + 1
        best, least = (filler, miss) if miss < least else (best, least)
        if stalled == _PATIENCE:
            break
        sizes = np.sqrt(np.maximum(values / moments.runs - least, 0))
        filler = Filler(*centring, vectors * sizes, least)
    return best if best.loadings.any() else filler


def without_runs(source: Source, dropped: Mask) -> Source:
    """With these as failed runs."""
    parts = np.split(dropped, source.edges[1:-1])
    pairs = zip(source.blocks, parts, strict=True)
    return replace(source, blocks=tuple(Deferred(b.size, _blanked, (b, own)) for b, own in pairs))


def _probed(block: FieldBlock) -> Floats:
    return _with_more_gaps(block.load())


def _with_more_gaps(values: Floats) -> Floats:
    """Some runs also lose the cells that another lacks, so that filling can be tested on them."""
    seen = np.isfinite(values)
    gaps = ~seen[seen.any(axis=1)] & seen.any(axis=0)
    if not len(gaps := gaps[gaps.any(axis=1) & (gaps.mean(axis=1) < 0.5)]):
        return values
    hidden, probes = np.zeros(values.shape, bool), np.arange(1, len(values), _EVERY)
    hidden[probes] = gaps[np.arange(len(probes)) % len(gaps)]
    return np.where(hidden & (seen & ~hidden).any(axis=1, keepdims=True), np.nan, values)


def _misses(filler: Filler, block: FieldBlock) -> Floats:
    """The mean squared error of each such run, in those cells."""
    probed = _with_more_gaps(values := block.load())
    hidden = (np.isfinite(values) & ~np.isfinite(probed))[:, filler.cells]
    runs = hidden.any(axis=1)
    errors = (filler(probed[runs])[0] - values[runs])[:, filler.cells] / filler.scale
    return np.mean(errors**2, axis=1, where=hidden[runs])


def _values(filler: Filler, block: FieldBlock) -> Floats:
    return filler(block.load())[0]


def _doubts(filler: Filler, block: FieldBlock) -> Floats:
    return filler(block.load())[1]


def _blanked(block: FieldBlock, dropped: Mask) -> Floats:
    return np.where(dropped[:, None], np.nan, block.load())
