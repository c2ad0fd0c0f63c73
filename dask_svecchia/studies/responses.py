"""The outputs that a study names, whether each is a process, a cell, or a whole field."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.storage.readers.names import position
from dask_svecchia.storage.runs import Piece, Runs
from dask_svecchia.studies.sampling.target import in_batches
from dask_svecchia.surrogate.surrogate import Surrogate

_ENTRIES = 2**20  # of the cells' laws, at a time


class Mixing(NamedTuple):
    """How a field's processes make some of its cells."""

    offsets: Floats
    loadings: Floats  # (cells, processes)
    truncation: Floats
    bounds: Floats  # which no cell passes
    centre: Callable[[Marginals], Floats]


@dataclass(frozen=True, eq=False)
class Response:
    """Its laws have an entry for each point and then each cell. An output is one cell."""

    name: str
    processes: tuple[int, ...]
    spread: float  # over the runs
    mixing: Mixing | None

    @classmethod
    def of(cls, model: Surrogate, name: str | None) -> "Response":
        """An output, a cell or a field. The `name` may be left out if there is only one."""
        outputs = model.outputs
        if name is None and len(outputs.names) > 1:
            raise InputError("The model has several outputs; name one with output= (--output).")
        names = [*dict.fromkeys([*outputs.names, *outputs.labels])]
        name = names[0 if name is None else position(names, name, "output")]
        if name in outputs.labels and outputs.labels == outputs.processes:
            k = outputs.processes.index(name)
            return cls(name, (k,), float(outputs.spreads[k]), None)
        cells = np.concatenate([own for own, _ in outputs.coupled])
        cells = cells[[outputs.labels.index(name)]] if name in outputs.labels else cells
        parts = outputs.offsets[cells], outputs.loadings[cells], outputs.truncation[cells]
        mixing = Mixing(*parts, outputs.bounded(np.array([-np.inf, np.inf])), outputs.centre)
        spread = np.sqrt(mixing.loadings**2 @ outputs.spreads**2).max()
        return cls(name, tuple(range(len(outputs.processes))), float(spread) or 1.0, mixing)

    @property
    def cells(self) -> int:
        return 1 if self.mixing is None else len(self.mixing.offsets)

    def law(self, laws: dict[int, Marginals]) -> Marginals:
        """From those of the processes. A cell's is normal, as in the field's own predictions."""
        if self.mixing is None:
            return laws[self.processes[0]]
        offsets, loadings, truncation, bounds, centre = self.mixing
        mean = np.column_stack([centre(laws[k]) for k in self.processes]) @ loadings.T + offsets
        variance = np.column_stack([laws[k].std ** 2 for k in self.processes]) @ loadings.T**2
        std = np.sqrt(variance + truncation + (1e-15 * self.spread) ** 2)
        plain = OutputMap(0.0, 1.0, 0.0, 1.0, floor=bounds[0], ceiling=bounds[1])
        return Marginals(mean.ravel(), std.ravel(), plain)

    def values(self, scores: Floats) -> Floats:
        """(n, cells) from the (n, processes) values of its own processes."""
        if self.mixing is None:
            return scores
        return np.clip(scores @ self.mixing.loadings.T + self.mixing.offsets, *self.mixing.bounds)


class Limit(NamedTuple):
    """A value that a response passes, upward if the `sign` is 1. A field does if any cell does."""

    response: int
    sign: float
    value: float

    def farthest(self, values: Floats) -> Floats:
        """How far the farthest of (n, cells) values is past it."""
        return np.asarray((self.sign * (values - self.value)).max(axis=1))

    def passed_by(self, law: Marginals, cells: int, deviate: Floats | float) -> Floats:
        """The same, if each lay toward it by this standard normal deviate of its law."""
        z = np.repeat(deviate, cells) if np.ndim(deviate) else deviate
        return self.farthest(law.at(self.sign * z).reshape(-1, cells))

    def deviate(self, law: Marginals, cells: int) -> Floats:
        """The normal deviate whose Φ is the law's chance of keeping within it."""
        floor, ceiling = (
            self.sign * np.array([law.output.floor, law.output.ceiling])[:: int(self.sign)]
        )
        if not floor <= self.sign * self.value < ceiling:
            return np.full(
                len(law.location) // cells, np.sign(self.sign * self.value - floor) * 1e6
            )
        just_past = np.full(len(law.location), np.nextafter(self.value, self.sign * np.inf))
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.nan_to_num(self.sign * law.standardized(just_past))
        return np.asarray(np.clip(found, -1e6, 1e6).reshape(-1, cells).min(axis=1))


@dataclass(frozen=True, eq=False)
class Responses:
    """Some responses with their processes. It is small to pickle, and so can go to tasks."""

    each: tuple[Response, ...]
    processes: dict[int, Process]
    inputs: int

    @classmethod
    @contextmanager
    def opened(
        cls, model: Surrogate, each: Sequence[Response], executor: Executor
    ) -> Iterator["Responses"]:
        with model.opened(executor) as predictor:
            needed = sorted({k for response in each for k in response.processes})
            processes = {k: predictor.processes[k] for k in needed}
            yield cls(tuple(each), processes, len(model.inputs.names))

    @property
    def selection(self) -> Selection:
        """Picks the runs of its first process."""
        return next(iter(self.processes.values())).selection

    @property
    def pieces(self) -> Sequence[Piece]:
        """All the runs, where tasks can read them."""
        return next(iter(self.processes.values())).cells.dataset.pieces

    @property
    def work(self) -> float:
        """Roughly, the microseconds of one point."""
        own = sum(2 + process.m**2 / 220 for process in self.processes.values())
        return own + sum(response.cells for response in self.each) / 20

    def laws(self, x: Floats, *noises: bool) -> list[list[Marginals]]:
        """Each response's, with a run's noise or without, for each of `noises`."""
        moments = {k: process.predict_blocks(x) for k, process in self.processes.items()}
        found = ({k: self.processes[k].marginals(m, n) for k, m in moments.items()} for n in noises)
        return [[response.law(laws) for response in self.each] for laws in found]

    def in_blocks(
        self, function: Callable[[Floats], tuple[Floats, ...]], x: Floats
    ) -> tuple[Floats, ...]:
        """`function` of so few rows at a time that the laws of their cells are small."""
        rows = max(1, _ENTRIES // max(response.cells for response in self.each))
        parts = [function(x[span]) for span in spans(len(x), rows)]
        return tuple(np.concatenate(each) for each in zip(*parts, strict=True))

    def map(
        self, function: Callable[[Floats], tuple[Floats, ...]], x: Floats, executor: Executor
    ) -> list[Floats]:
        """`in_blocks`, as tasks. Near points go together, so that each task needs few cells.

        `x` may have further columns after the inputs.
        """
        process = next(iter(self.processes.values()))
        order = np.arange(len(x))
        if len(process.forest) > 2:
            order = KDTree(process.model.metric(x[:, : self.inputs])).order.astype(int)
        found = in_batches(partial(self.in_blocks, function), x[order], self.work, executor)
        return [each[np.argsort(order)] for each in found]

    def believing(self, x: Floats) -> "Responses":
        """As if runs at `x` had given their predicted values."""
        if not len(x):
            return self
        processes = {
            k: p.condition_on(x, p.latent(p.predict_blocks(x)).at(0.0))
            for k, p in self.processes.items()
        }
        return replace(self, processes=processes)

    def observed(self, piece: Piece) -> Iterator[tuple[Floats, list[Floats]]]:
        """In blocks, the runs that every process has: their inputs, and each response's values."""
        runs, rows = piece.load(), max(1, _ENTRIES // max(each.cells for each in self.each))
        for span in spans(piece.size, rows) or [slice(0)]:
            yield self._observed(runs.take(span))

    def _observed(self, runs: Runs) -> tuple[Floats, list[Floats]]:
        scores, kept = {}, np.isfinite(runs.x).all(axis=1)
        for k, process in self.processes.items():
            scores[k], mask = process.selection.column(runs).y[:, 0], process.selection.mask(runs)
            kept &= np.isfinite(scores[k]) & (True if mask is None else mask)
        own = (np.column_stack([scores[k][kept] for k in r.processes]) for r in self.each)
        return runs.x[kept], [r.values(each) for r, each in zip(self.each, own, strict=True)]


def own_share(quiet: Callable[[float], Floats], noisy: Callable[[float], Floats]) -> Floats:
    """The emulator's deviation over that of a run, from their quantiles at normal deviates."""
    own, whole = (each(1.0) - each(-1.0) for each in (quiet, noisy))
    return np.divide(own, whole, out=np.ones(len(own)), where=whole > own)
