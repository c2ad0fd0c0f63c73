"""A fitted model of aligned curves: an emulator of their shape, and one of their shift."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.alignment import Alignment
from dask_svecchia.fields.checks import Check, held_out_at, held_out_rows
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.predictions import written
from dask_svecchia.fields.summary import FieldSummary
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.limits import check_memory
from dask_svecchia.predict.predictor import PredictionRequest, Predictor
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.runs import Dataset, piece_rows
from dask_svecchia.surrogate.categories import processes_for
from dask_svecchia.surrogate.surrogate import HeldErrors, Surrogate

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()
_MINOR = 0.01  # of the variance
_NUDGE = 1e-4  # of a step of the grid, for a shape's slope


class Moving(NamedTuple):
    """Makes curves from the scores of their shapes, which have their shifts as a last column."""

    alignment: Alignment
    shapes: FlatBasis
    bounds: tuple[float, float]

    def moments(self, mean: Floats, std: Floats) -> Floats:
        """(2, n, cells) the means and deviations, given those of the scores."""
        shapes = self.shapes(mean[:, :-1]), self.shapes.std(std[:, :-1])
        return self.laws(*shapes, mean[:, -1], std[:, -1])

    def laws(self, shape: Floats, std: Floats, shift: Floats, doubt: Floats) -> Floats:
        """The same from a shape's law and a shift's. An unsure shift blurs the curve."""
        moved, background = self.alignment.moved, self.alignment.background
        both = np.stack([shape, np.hypot(std, self.alignment.lost)], 1)
        each = np.array([moved(both, shift + z * doubt) for z in _NODES])
        mean = np.einsum("i,i...", _WEIGHTS, each[:, :, 0])
        variance = np.einsum("i,i...", _WEIGHTS, (each[:, :, 0] - mean) ** 2 + each[:, :, 1] ** 2)
        return np.array([(mean + background).clip(*self.bounds), np.sqrt(variance)])


@dataclass(frozen=True, eq=False)
class AlignedSurrogate(FieldSurrogate):
    """Its own processes are the plain components, which serve what needs cells to be their sums."""

    alignment: Alignment
    shapes: FieldSurrogate
    shifts: Surrogate

    @property
    def plain(self) -> FieldSurrogate:
        return FieldSurrogate(*(getattr(self, each.name) for each in fields(FieldSurrogate)))

    @property
    def moving(self) -> Moving:
        return Moving(self.alignment, self.shapes.outputs.cells, self.outputs.bounds)

    @property
    def warnings(self) -> list[str]:
        """The shapes' do not count if the curves differ in little but their shifts."""
        own, shapes = (np.sum(each.outputs.spreads**2) for each in (self, self.shapes))
        return self.shifts.warnings + self.shapes.warnings * bool(shapes > _MINOR * own)

    @contextmanager
    def opened(self, executor: Executor | None) -> Iterator[Predictor]:
        plain, own = (
            each.facts() if each else None for each in (self.plain.held_out(), self.held_out())
        )
        if plain and own:
            warn(
                "Studies use the curves' plain components, and not their alignment, so the "
                f"emulator's RMSE is {plain['rmse']:.2g} here and not {own['rmse']:.2g}. For more, "
                "emulate the feature's position and size as outputs."
            )
        with super().opened(executor) as predictor:
            yield predictor

    def held_errors(self) -> HeldErrors | None:
        return self.plain.held_errors()

    def held_out(self) -> Check | None:
        if not (self.kept and (shapes := self.shapes.held_out())):
            return None
        rows = np.intersect1d(
            np.intersect1d(self.kept.row, shapes.row), held_out_rows(self.shifts.fits)
        )
        own, theirs = (
            np.intersect1d(each, rows, return_indices=True)[1]
            for each in (self.kept.row, shapes.row)
        )
        shift, doubt, x = held_out_at(self.shifts.fits, rows)
        laws = self.moving.laws(shapes.mean[theirs], shapes.std[theirs], shift[:, 0], doubt[:, 0])
        flat = self.outputs.cells._replace(truncation=0 * self.outputs.cells.truncation)
        return Check.of(flat, rows, x, self.kept.values[own], *laws)

    def summary(self, check: Check | None = None) -> FieldSummary:
        facts, shapes = super().summary(check).facts, self.shapes.summary().facts
        own = {key: shapes[key] for key in ("components", "explained")}
        relevance = np.array(
            [[*shapes["relevance"].values()], self.shifts.fits[0].process.model.relevance]
        )
        relevance = np.max(relevance / (relevance.max(axis=1, keepdims=True) + 1e-300), axis=0)
        own["relevance"] = dict(zip(self.inputs.names, relevance.tolist(), strict=True))
        return FieldSummary(facts | own | {"aligned": True, "warnings": self.warnings})

    def moments(self, predictor: Predictor, queries: Dataset) -> tuple[FlatBasis, Floats]:
        flat = self.outputs.cells
        cells = flat._replace(modes=np.eye(len(flat.cells)), truncation=0 * flat.truncation)
        mean, std = self.moving.moments(
            *self.scores(self._own(predictor, queries).marginals(queries))
        )
        return cells, np.array([mean - flat.mean, std])

    def predict(
        self, X: Any, lazy: bool, noise: bool, grouped: bool, executor: Executor | None
    ) -> xr.Dataset:
        predictor, queries = self.asked(X, executor)
        cells = len(self.alignment.axis)
        if not lazy:
            remedy = "pass lazy=True, or write them with predict_to"
            check_memory(32 * queries.size * cells, "The predicted fields", remedy)
        mean, std = self.scores(self._own(predictor, queries).marginals(queries, noise, grouped))
        rows = piece_rows(4 * len(_NODES) * cells)
        parts = [(mean[i : i + rows], std[i : i + rows]) for i in range(0, max(len(mean), 1), rows)]
        if not lazy:
            found = np.hstack([self.moving.moments(*part) for part in parts])
            return self.labelled(found[0], found[1], X)
        import dask
        import dask.array as da

        tasks = ((dask.delayed(partial(self.moving.moments, *p))(), len(p[0])) for p in parts)
        both = da.concatenate([da.from_delayed(t, (2, n, cells), float) for t, n in tasks], axis=1)
        return self.labelled(both[0], both[1], X)

    def gradient(self, X: Any, executor: Executor | None = None) -> xr.DataArray:
        """With the blur of an unsure shift held fixed."""
        predictor, queries = self.asked(X, executor)
        size = 100 * queries.size * len(self.alignment.grid) * len(self.inputs.names)
        check_memory(size, "The gradients of the fields", "ask for fewer at a time")
        predictor, moving, moved = self._own(predictor, queries), self.moving, self.alignment.moved
        (mean, std), by = self.scores(predictor.marginals(queries)), predictor.gradients(queries)
        shape, by_shape = moving.shapes(mean[:, :-1]), by[:, :-1].mT @ moving.shapes.modes
        slopes, nudge = (
            np.zeros((*by_shape.shape[:2], len(self.alignment.axis))),
            _NUDGE * self.alignment.step,
        )
        for z, weight in zip(_NODES, _WEIGHTS, strict=True):
            shift = mean[:, -1] + z * std[:, -1]
            rise = (moved(shape, shift + nudge) - moved(shape, shift - nudge)) / (2 * nudge)
            slopes += weight * (moved(by_shape, shift) + by[:, -1, :, None] * rise[:, None])
        means, (low, high) = moving.moments(mean, std)[0], self.outputs.bounds
        return self.labelled_slopes(slopes * ((low < means) & (means < high))[:, None], X)

    def chunks(
        self, predictor: Predictor, queries: Dataset, request: PredictionRequest
    ) -> Sequence[Chunk]:
        bare, width = PredictionRequest(*request[:5], None), len(_NODES) * len(self.alignment.grid)
        scores = self._own(predictor, queries).chunks(queries, bare, self.outputs.centre, width)
        expand = partial(_expanded, self.moving, request)
        return [Deferred(each.size, expand, (i, each)) for i, each in enumerate(scores)]

    def _own(self, predictor: Predictor, queries: Dataset) -> Predictor:
        """Of the shapes' scores and the shift, in the same place."""
        parts = (
            each.predictor(processes_for(each.fits, queries), predictor.executor, predictor.scratch)
            for each in (self.shapes, self.shifts)
        )
        return replace(predictor, processes=[p for part in parts for p in part.processes])


def _expanded(
    moving: Moving, request: PredictionRequest, i: int, chunk: Chunk
) -> dict[str, Floats]:
    """As `predictions.expanded`."""
    scores, generator = chunk.load(), np.random.default_rng((request.seed, i, 1))
    mean, std = moving.moments(scores["mean"], scores["std"])
    draws = scores["samples"].mT.reshape(-1, scores["mean"].shape[1])
    shapes = moving.shapes(draws[:, :-1])
    shapes += generator.standard_normal(shapes.shape) * moving.shapes.truncation**0.5
    curves = moving.alignment.moved(shapes, draws[:, -1]) + moving.alignment.background
    curves = curves.reshape(len(mean), request.samples, mean.shape[1])
    return written(mean, std, curves, moving.bounds, request.level)
