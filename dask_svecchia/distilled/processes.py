"""A copy's networks, in the place of the processes and the predictor that studies ask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.distilled.networks import CopiedLaws
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.kernels.copies import UNKNOWN
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.predict.predictor import PredictionRequest
from dask_svecchia.predict.queries import Columns, checked
from dask_svecchia.storage.category import by_input, listed
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.rows import Chunk, even_chunks
from dask_svecchia.storage.runs import Dataset, Runs, piece_rows
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.surrogate.inputs import Inputs

_BLOCK = 8192  # rows, for one thread


def refuse_joint(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "A distilled copy predicts each point alone, and has no joint law of several. Joint "
        "samples, the choice of new runs, and calibration at several settings of the controls "
        "need one; use the emulator that it was copied from."
    )


def check_known(inputs: Inputs, laws: CopiedLaws, runs: Runs) -> None:
    """Name the first entry that is not finite, or is a level that the copy did not learn."""
    x = checked(inputs.names, runs).x
    for row, i in np.argwhere(laws.unknown(x))[:1]:
        category = by_input(inputs.categories)[i]
        asked, known = (
            listed(category.shown(each).tolist()) for each in (x[[row], i], laws.levels[i])
        )
        remedy = (
            "a copy is of the best fidelity, so ask the emulator"
            if category.default is not None
            else "keep to those, in a study through kinds, or distil it again with every level"
        )
        raise InputError(
            f"{inputs.names[i]!r} is {asked}, but the copy learned only {known}; {remedy}."
        )


class CopiedMarginals(Marginals):
    """Normal laws that stop at any bounds. Their mean and deviation already allow for those."""

    @property
    def mean(self) -> Floats:
        return self.location

    @property
    def std(self) -> Floats:
        return self.scale


@dataclass(frozen=True, eq=False)
class CopiedProcess:
    """What a study uses of a `Process`. Its moments are just the points."""

    laws: CopiedLaws  # its own alone
    inputs: Inputs
    cells: Cells
    selection: Selection

    m, forest = 30, ()  # it costs about what so many neighbours do, and searches no runs
    joint_part = condition_on = refuse_joint

    def predict_blocks(self, x: Floats) -> Floats:
        return x

    def marginals(self, x: Floats, noise: bool = True) -> Marginals:
        return self.law(*self.at(Runs(x, x[:, :0], np.arange(len(x))), True, noise))

    def at(self, runs: Runs, own: bool, noise: bool) -> Floats:
        """The (2, n) means and deviations."""
        found, place = self.laws(runs.x, own, noise)
        if place == UNKNOWN:
            check_known(self.inputs, self.laws, runs)
        return found[..., 0]

    def gradient(self, runs: Runs) -> Floats:
        slopes, place = self.laws.gradient(runs.x)
        if place == UNKNOWN:
            check_known(self.inputs, self.laws, runs)
        return slopes[:, 0].T

    def law(self, mean: Floats, std: Floats) -> Marginals:
        return CopiedMarginals(mean, std, self._output)

    @cached_property
    def _output(self) -> OutputMap:
        (law,) = self.laws.each
        return OutputMap(0.0, 1.0, 0.0, 1.0, floor=law.floor, ceiling=law.ceiling)


@dataclass(frozen=True, eq=False)
class CopiedPredictor:
    """As a `Predictor`. Answers cost less than sending them, so only files are made on workers."""

    processes: Sequence[CopiedProcess]
    executor: Executor
    scratch: Scratch
    lopsided: Mask | None = None  # which no normal law is

    joint = refuse_joint

    def marginals(
        self, queries: Dataset, noise: bool = True, shared: bool = False, variances: bool = True
    ) -> list[Marginals]:
        found = self._collect(
            lambda p, runs: p.at(runs, variances, variances and noise), queries, 2
        )
        return [process.law(*own) for process, own in zip(self.processes, found, strict=True)]

    def noises(self, queries: Dataset) -> Floats:
        return self._collect(lambda p, runs: p.at(runs, False, True), queries, 2)[:, 1].T

    def gradients(self, queries: Dataset) -> Floats:
        found = self._collect(CopiedProcess.gradient, queries, len(queries.inputs))
        return np.ascontiguousarray(np.moveaxis(found, 2, 0))

    def chunks(
        self, queries: Dataset, request: PredictionRequest, centre: Any = None, cells: int = 0
    ) -> Sequence[Chunk]:
        if request.joint:
            refuse_joint()
        rows = piece_rows((2 + request.samples) * max(cells, len(self.processes)))
        parts, written = even_chunks(queries, rows), partial(_written, self.processes, request)
        return [Deferred(each.size, written, (i, each)) for i, each in enumerate(parts)]

    def _collect(
        self, function: Callable[[CopiedProcess, Runs], Floats], queries: Dataset, width: int
    ) -> Floats:
        """(processes, width, n)."""
        size, what = 24 * width * len(self.processes), f"The predictions of {queries.size:,} points"
        check_memory(size * queries.size, what, "write them with predict_to")

        def block(runs: Runs) -> Floats:
            return np.array([function(process, runs) for process in self.processes])

        if queries.size <= _BLOCK:
            return block(queries.load())
        loaded = (piece.load() for piece in queries.pieces)
        blocks = ([runs.take(rows) for rows in spans(len(runs.x), _BLOCK)] for runs in loaded)
        return np.concatenate([a for own in blocks for a in self.executor.local.map(block, own)], 2)


def _written(
    processes: Sequence[CopiedProcess], request: PredictionRequest, i: int, chunk: Chunk
) -> Columns:
    runs, generator = Runs(**chunk.load()), np.random.default_rng((request.seed, i))
    laws = [each.law(*each.at(runs, True, request.noise)) for each in processes]
    z = generator.standard_normal((len(runs.x), len(laws), request.samples))
    z = request.errors.correlated(z) if request.errors else z
    found = {
        "mean": np.column_stack([law.mean for law in laws]),
        "std": np.column_stack([law.std for law in laws]),
        "samples": np.stack([law.at(z[:, k].T).T for k, law in enumerate(laws)], axis=1),
    }
    if request.level is not None:
        found["low"], found["high"] = np.stack([law.interval(request.level) for law in laws], -1)
    return found
