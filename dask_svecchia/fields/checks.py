"""Whole fields beside predictions that did not see them, and what those say of a model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.flat_basis import FlatBasis, steadied
from dask_svecchia.fields.source import Source
from dask_svecchia.fit.record import Fit
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap

_NUMBERS, _FEWEST, _MOST = 2**20, 8, 1000


class Kept(NamedTuple):
    """Some training fields, which a model keeps so that it can show its errors."""

    row: Integers
    values: Floats  # (runs, cells)
    leverage: Floats  # how far each drew the components towards itself

    @classmethod
    def of(
        cls,
        fits: Sequence[Fit],
        flat: FlatBasis,
        source: Source,
        leverage: Floats,
        executor: Executor,
        first_row: int = 0,
    ) -> "Kept":
        """Held-out runs of `source`, whose rows among the model's start at `first_row`."""
        rows = held_out_rows(fits)
        rows = np.sort(thinned(rows[rows >= first_row], flat)) - first_row
        return cls(rows + first_row, source.load(rows, executor)[:, flat.cells], leverage[rows])

    def joined(self, other: "Kept", fits: Sequence[Fit], flat: FlatBasis) -> "Kept":
        """Those of both that `fits` hold out."""
        row, values = np.append(self.row, other.row), np.vstack([self.values, other.values])
        kept = np.isin(row, thinned(np.intersect1d(row, held_out_rows(fits)), flat))
        return Kept(row[kept], values[kept], np.append(self.leverage, other.leverage)[kept])


def held_out_rows(fits: Sequence[Fit]) -> Integers:
    return reduce(np.intersect1d, (fit.held_out.row for fit in fits))


def thinned(rows: Integers, flat: FlatBasis, room: int = 1) -> Integers:
    """A random few, whose fields take `room` times about 8 MB."""
    most = room * int(np.clip(_NUMBERS // len(flat.cells), _FEWEST, _MOST))
    return rows[np.argsort(scramble(rows + 1))[:most]]


@dataclass(frozen=True, eq=False)
class Check:
    """Arrays are (runs, cells). Figures for a whole field are of its cells over their `scale`."""

    flat: FlatBasis
    row: Integers
    x: Floats
    actual: Floats
    mean: Floats
    std: Floats

    @classmethod
    def of(
        cls, flat: FlatBasis, row: Integers, x: Floats, actual: Floats, mean: Floats, std: Floats
    ) -> "Check":
        """Of new runs, from the predicted `mean` and `std` of their scores."""
        if not (finite := np.isfinite(actual)).all():
            run, cell = np.argwhere(~finite)[0]
            raise InputError(
                f"Run {row[run]} (counting from 0) has no finite value at {flat.labels[cell]}, "
                "where the training runs do; fill it, or drop the run."
            )
        return cls(flat, row, x, actual, flat(mean), flat.std(std))

    @classmethod
    def held_out(cls, fits: Sequence[Fit], flat: FlatBasis, kept: Kept) -> "Check":
        """Each run's scores come from the others, and its residual is that of a new run."""
        moments = np.empty((2, len(kept.row), len(fits)))
        for k, fit in enumerate(fits):
            order = np.argsort(fit.held_out.row)
            places = order[np.searchsorted(fit.held_out.row[order], kept.row)]
            laws = fit.held_out_marginals
            moments[:, :, k] = steadied(laws)[places], laws.std[places]
        residuals = kept.values - flat(flat.scores(kept.values))
        mean = flat(moments[0]) - residuals * (1 / (1 - kept.leverage[:, None]) - 1)
        x = fits[-1].held_out.x[places]
        return cls(flat, kept.row, x, kept.values, mean, flat.std(moments[1]))

    def within(self, bounds: tuple[float, float]) -> "Check":
        """With no mean past these."""
        return replace(self, mean=self.mean.clip(*bounds))

    @cached_property
    def live(self) -> Mask:
        """The cells that vary, in training or here."""
        return np.asarray((self.std > 0).any(axis=0) | (self.actual != self.mean).any(axis=0))

    @cached_property
    def errors(self) -> Floats:
        """Of the live cells, scaled."""
        return self.scaled(self.actual - self.mean)

    def scaled(self, values: Floats) -> Floats:
        return (values / self.flat.scale)[..., self.live]

    @property
    def laws(self) -> Marginals:
        """Of the live cells in turn, scaled. A cell that was thought constant is far too sure."""
        least = np.maximum(1e-3 * abs(self.errors), np.finfo(float).tiny)
        std = np.where(self.scaled(self.std) > 0, self.scaled(self.std), least)
        return Marginals(self.scaled(self.mean).ravel(), std.ravel(), OutputMap(0.0, 1.0, 0.0, 1.0))

    def facts(self) -> dict[str, float]:
        """The error, the `spread` about the mean field, and the error of `truncation` alone."""
        rmse, std = _rms(self.errors), self.scaled(self.std)
        truncation = _rms(self.scaled(np.sqrt(self.flat.truncation)))
        return {
            "runs": len(self.row),
            "rmse": rmse,
            "spread": _rms(self.scaled(self.actual - self.flat.mean)),
            "truncation": truncation,
            "coverage": float(np.mean(abs(self.errors) <= 1.959964 * std)),
        }

    def cases(self, count: int) -> tuple[Floats, Floats]:
        """About so many random cells, and each run's worst, as departures from the mean field.

        The columns are the row, actual, mean, deviation, standardised error, and the inputs.
        """
        runs, cells = np.arange(len(self.row)), self.errors.shape[1]
        each = min(cells, math.ceil(count / len(runs)))
        drawn = scramble(self.row[:, None] * each + np.arange(each)) % np.uint64(cells)
        drawn = drawn.astype(int) if each < cells else np.tile(np.arange(cells), (len(runs), 1))
        actual, std = self.scaled(self.actual - self.flat.mean), self.laws.scale.reshape(-1, cells)
        values = actual, actual - self.errors, std, self.errors / std

        def table(run: Integers, cell: Integers) -> Floats:
            return np.column_stack([self.row[run], *(v[run, cell] for v in values), self.x[run]])

        return table(runs.repeat(each), drawn.ravel()), table(runs, abs(self.errors).argmax(axis=1))


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))
