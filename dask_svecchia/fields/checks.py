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


def held_out_at(fits: Sequence[Fit], rows: Integers) -> tuple[Floats, Floats, Floats]:
    """The (rows, fits) predictions and deviations of some held-out runs, and their inputs."""
    moments = np.empty((2, len(rows), len(fits)))
    for k, fit in enumerate(fits):
        order = np.argsort(fit.held_out.row)
        places = order[np.searchsorted(fit.held_out.row[order], rows)]
        laws = fit.held_out_marginals
        moments[:, :, k] = steadied(laws)[places], laws.std[places]
    return moments[0], moments[1], fits[-1].held_out.x[places]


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
    seen: Mask  # elsewhere a run has a gap, and its `actual` is the mean

    @classmethod
    def of(
        cls, flat: FlatBasis, row: Integers, x: Floats, actual: Floats, mean: Floats, std: Floats
    ) -> "Check":
        """From the predicted `mean` and `std` of the cells."""
        seen = np.isfinite(actual)
        return cls(flat, row, x, np.where(seen, actual, mean), mean, std, seen)

    @classmethod
    def held_out(cls, fits: Sequence[Fit], flat: FlatBasis, kept: Kept) -> "Check":
        """Each run's scores come from the others, and its residual is that of a new run."""
        scores, stds, x = held_out_at(fits, kept.row)
        inflation = 1 / (1 - kept.leverage[:, None]) - 1
        mean = flat(scores) - flat.residuals(kept.values) * inflation
        return cls.of(flat, kept.row, x, kept.values, mean, flat.std(stds))

    def without_gaps(self) -> "Check":
        """Itself, if it has none."""
        if not self.seen.all():
            run, cell = np.argwhere(~self.seen)[0]
            raise InputError(
                f"Run {self.row[run]} (counting from 0) has no finite value at "
                f"{self.flat.labels[cell]}, where the training runs do; fill it, or drop the run."
            )
        return self

    def within(self, bounds: tuple[float, float]) -> "Check":
        """With no mean past these."""
        mean = self.mean.clip(*bounds)
        return replace(self, mean=mean, actual=np.where(self.seen, self.actual, mean))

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

    def counted(self, values: Floats) -> Floats:
        """Of the live cells that the runs have, in turn, and scaled."""
        return self.scaled(values)[self.seen[:, self.live]]

    @property
    def laws(self) -> Marginals:
        """Of those."""
        return Marginals(
            self.counted(self.mean), self.counted(self._std), OutputMap(0.0, 1.0, 0.0, 1.0)
        )

    @cached_property
    def _std(self) -> Floats:
        """A cell that was thought constant is far too sure."""
        least = np.maximum(1e-3 * abs(self.actual - self.mean), 1e-300 * self.flat.scale)
        return np.where(self.std > 0, self.std, least)

    def rms(self, values: Floats) -> Floats:
        """Each cell's root mean square over the runs that have it."""
        return np.sqrt(np.sum(values**2 * self.seen, axis=0) / np.maximum(self.seen.sum(axis=0), 1))

    def facts(self) -> dict[str, float]:
        """The error, the `spread` about the mean field, and the error of `truncation` alone."""
        errors = self.counted(self.actual - self.mean)
        return {
            "runs": len(self.row),
            "rmse": _rms(errors),
            "spread": _rms(self.counted(self.actual - self.flat.mean)),
            "truncation": _rms(self.scaled(np.sqrt(self.flat.truncation))),
            "coverage": float(np.mean(abs(errors) <= 1.959964 * self.counted(self.std))),
        }

    def cases(self, count: int) -> tuple[Floats, Floats]:
        """About so many random cells, and each run's worst, as departures from the mean field.

        The columns are the row, actual, mean, deviation, standardised error, and the inputs.
        """
        runs, cells = np.arange(len(self.row)), self.errors.shape[1]
        each = min(cells, math.ceil(count / len(runs)))
        drawn = scramble(self.row[:, None] * each + np.arange(each)) % np.uint64(cells)
        drawn = drawn.astype(int) if each < cells else np.tile(np.arange(cells), (len(runs), 1))
        actual, std = self.scaled(self.actual - self.flat.mean), self.scaled(self._std)
        values = actual, actual - self.errors, std, self.errors / std

        def table(run: Integers, cell: Integers) -> Floats:
            run, cell = (each[self.seen[:, self.live][run, cell]] for each in (run, cell))
            return np.column_stack([self.row[run], *(v[run, cell] for v in values), self.x[run]])

        return table(runs.repeat(each), drawn.ravel()), table(runs, abs(self.errors).argmax(axis=1))


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))
