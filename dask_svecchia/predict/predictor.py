"""Predict several outputs at a data set of queries, into memory or into a file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.tails import NORMAL, Tails
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.predict.extrapolation import any_lopsided
from dask_svecchia.predict.families import families_in, family_laws
from dask_svecchia.predict.joint import JointLaw, JointLaws, widened
from dask_svecchia.predict.joint_factor import factorize
from dask_svecchia.predict.queries import Columns, checked, joined, map_queries
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.pieces import held_at
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.runs import Dataset, piece_rows
from dask_svecchia.storage.scratch import Scratch

Centre = Callable[[Marginals], Floats]
Form = tuple[OutputMap, Tails]  # what all the laws of one output share

AT_ONCE = 256
"""So few queries are predicted on the spot, without sorting or scheduling."""

_MEAN = attrgetter("mean")
_copies: WeakKeyDictionary[Process, Process] = WeakKeyDictionary()


class PredictionRequest(NamedTuple):
    """What is to be written of each query."""

    noise: bool
    joint: bool
    shared: bool
    samples: int
    seed: int
    level: float | None  # of intervals
    errors: ErrorCorrelation | None = None  # of the outputs, in samples


@dataclass(frozen=True, eq=False)
class Predictor:
    """Some processes, one for each output, and where their work is done."""

    processes: Sequence[Process]
    executor: Executor
    scratch: Scratch
    cell_size: int | None = None
    lopsided: Mask | None = None  # if given, `chunks` marks the queries that are so

    @classmethod
    def of(
        cls,
        processes: Sequence[Process],
        m: int,
        executor: Executor,
        scratch: Scratch,
        cell_size: int | None = None,
    ) -> "Predictor":
        """For processes that share their cells, which are put where any workers can see them."""
        if executor.remote and (cells := processes[0].cells).dataset.in_memory:
            cells = cells.moved_to(scratch)
            processes = [_moved(process, cells, executor) for process in processes]
        if m != processes[0].model.m:
            processes = [process.changed(m=m) for process in processes]
        return cls(processes, executor, scratch, cell_size)

    def marginals(
        self, queries: Dataset, noise: bool = True, shared: bool = False, variances: bool = True
    ) -> list[Marginals]:
        """Each output's independent predictions. Without `variances`, only their means hold."""
        function = partial(_laws, self.processes, noise, shared, variances)
        laws = self._collect(function, queries, 2, shared)
        return _marginals(laws, self._forms(noise))

    def on_the_spot(self, x: Floats, noise: bool, shared: bool, variances: bool) -> list[Marginals]:
        """The same for a few finite points."""
        if len(self.processes) == 1:
            (process,) = self.processes
            return [_law(process.grouped() if shared else process, noise, variances, x)]
        return _marginals(_laws(self.processes, noise, shared, variances, x), self._forms(noise))

    def noises(self, queries: Dataset) -> Floats:
        """The (n, outputs) deviations of one run about the mean response."""
        return self._collect(partial(_noises, self.processes), queries, 1, False)["noise"]

    def gradients(self, queries: Dataset) -> Floats:
        """The (n, outputs, inputs) derivatives of the means."""
        function = partial(_gradients, self.processes)
        return self._collect(function, queries, len(queries.inputs), False)["gradient"]

    def chunks(
        self, queries: Dataset, request: PredictionRequest, centre: Centre = _MEAN, cells: int = 0
    ) -> Sequence[Chunk]:
        """Means, deviations, samples and any intervals, for `write_predictions`.

        The chunks are small enough for each row to be expanded into so many `cells`.
        """
        noise, joint, shared, samples, seed, level, errors = request
        width = (2 + samples) * max(1, cells // len(self.processes))
        if joint:
            laws = replace(self.joint(queries, noise), errors=errors)
            arrays = {"mean": laws.mean, "std": laws.std, "samples": laws.sample(samples, seed)}
            arrays |= _ends([law.marginals for law in laws.laws], level)
            if self.lopsided is not None:
                self.lopsided[any_lopsided([law.marginals for law in laws.laws])] = True
            rows = piece_rows(width * len(self.processes))
            starts = range(0, queries.size, rows)
            parts = ({name: each[i : i + rows] for name, each in arrays.items()} for i in starts)
            return [Deferred(len(part["mean"]), self.scratch.put(part).get, ()) for part in parts]
        function = partial(_laws, self.processes, noise, shared, True)
        chunks, forms = self._map(function, queries, width, shared), self._forms(noise)
        if self.lopsided is not None and chunks and any(output.warp for output, _ in forms):
            found = self.executor.map(partial(_lopsided, forms), chunks)
            self.lopsided[np.concatenate(found)] = True
        summed_up = partial(_summed_up, forms, request, centre)
        return [Deferred(each.size, summed_up, (i, each)) for i, each in enumerate(chunks)]

    def joint(self, queries: Dataset, noise: bool = True) -> JointLaws:
        """Each output's joint law."""
        check_memory(
            80 * queries.size * len(self.processes),
            f"The vectors of a joint law of {queries.size:,} points",
            "predict them independently, or in parts",
        )
        return JointLaws([self._joint(process, queries, noise) for process in self.processes])

    def _joint(self, process: Process, queries: Dataset, noise: bool) -> JointLaw:
        """A mixture's is the law of one of its parts, moved to its own mean and widened."""
        process, spread = process.joint_part(queries)
        model = process.model
        factor = factorize(process, queries, self.executor, self.scratch, self.cell_size)
        output, tails = model.parameters.output, model.correction.tails
        law = JointLaw(factor, output, noise, self.executor.local, tails=tails)
        for other, pull in (each for t in model.all_terms for each in t.inherited(model.frame)):
            below = self._joint(other, held_at(queries, *other.selection.level), False)
            below = replace(below, output=OutputMap(0.0, 1.0, 0.0, 1.0), tails=NORMAL)
            law = replace(law, lower=below, pull=pull(below.mean))
        return widened(law, **self._collect(spread, queries, 2, False)) if spread else law

    def _forms(self, noise: bool) -> list[Form]:
        return [(each.model.parameters.output, each.tails(noise)) for each in self.processes]

    def _map(
        self, function: Callable[[Floats], Columns], queries: Dataset, width: int, shared: bool
    ) -> list[Chunk]:
        return map_queries(
            function,
            self.processes[0],
            queries,
            self.executor,
            self.scratch,
            columns=width * len(self.processes),
            whole_cells=shared,
            cell_size=self.cell_size,
        )

    def _collect(
        self, function: Callable[[Floats], Columns], queries: Dataset, width: int, shared: bool
    ) -> Columns:
        n = queries.size
        if n <= AT_ONCE and not self.executor.remote:
            return function(checked(queries.inputs, queries.load()).x)
        what = f"The predictions of {n:,} points"
        check_memory(24 * n * width * len(self.processes), what, "write them with predict_to")
        chunks = self._map(function, queries, width, shared)
        return joined(chunks) if chunks else function(queries.load().x)


def _moved(process: Process, cells: Cells, executor: Executor) -> Process:
    """The same object each time, so that workers keep their trees from one call to the next."""
    if (copy := _copies.get(process)) is None or copy.cells is not cells:
        copy = _copies[process] = process.on(cells, executor)
    return copy


def _summed_up(
    forms: Sequence[Form], request: PredictionRequest, centre: Centre, i: int, chunk: Chunk
) -> Columns:
    each, generator = _marginals(chunk.load(), forms), np.random.default_rng((request.seed, i))
    z = generator.standard_normal((len(each), chunk.size, request.samples)).swapaxes(0, 1)
    z = request.errors.correlated(z) if request.errors else z
    return {
        "mean": np.column_stack([*map(centre, each)]),
        "std": np.column_stack([law.std for law in each]),
        "samples": np.stack([law.at(z[:, k].T).T for k, law in enumerate(each)], axis=1),
        **_ends(each, request.level),
    }


def _ends(laws: Sequence[Marginals], level: float | None) -> dict[str, Floats]:
    if level is None:
        return {}
    low, high = np.stack([law.interval(level) for law in laws], axis=-1)
    return {"low": low, "high": high}


def _laws(
    processes: Sequence[Process], noise: bool, shared: bool, variances: bool, x: Floats
) -> Columns:
    shape = len(x), len(processes)
    location, scale, unskewed = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    for at in families_in(processes) if len(x) else ():
        if at[1:]:
            found = family_laws([processes[k] for k in at], noise, variances, x)
            location[:, at], scale[:, at], unskewed[:, at] = (each.T for each in found)
        else:
            (k,) = at
            process = processes[k].grouped() if shared else processes[k]
            law = _law(process, noise, variances, x)
            location[:, k], scale[:, k], unskewed[:, k] = law.location, law.scale, law.unskewed
    return {"location": location, "scale": scale, "unskewed": unskewed}


def _law(process: Process, noise: bool, variances: bool, x: Floats) -> Marginals:
    model, output = process.model, process.model.parameters.output
    if variances or not (model.sharp or output.linear):
        return process.marginals(process.predict(x), noise)
    location, scale, unskewed = process.means(x), np.zeros(len(x)), np.zeros(len(x), bool)
    if not output.linear:
        unskewed = model.unskewed(model.parameters.inputs.warped(x))
        if (rest := ~unskewed).any():
            law = _law(process, noise, True, x[rest])
            location[rest], scale[rest], unskewed[rest] = law.location, law.scale, law.unskewed
    return Marginals(location, scale, output, unskewed, process.tails(noise))


def _lopsided(forms: Sequence[Form], chunk: Chunk) -> Mask:
    return any_lopsided(_marginals(chunk.load(), forms))


def _marginals(laws: Columns, forms: Sequence[Form]) -> list[Marginals]:
    location, scale, unskewed = laws["location"].T, laws["scale"].T, laws["unskewed"].T
    return [
        Marginals(location[k], scale[k], output, unskewed[k], tails)
        for k, (output, tails) in enumerate(forms)
    ]


def _noises(processes: Sequence[Process], x: Floats) -> Columns:
    noise = np.zeros((len(x), len(processes)))
    for k, process in enumerate(processes if len(x) else ()):
        noise[:, k] = process.noise(process.predict(x))
    return {"noise": noise}


def _gradients(processes: Sequence[Process], x: Floats) -> Columns:
    gradient = np.zeros((len(x), len(processes), x.shape[1]))
    for k, process in enumerate(processes if len(x) else ()):
        gradient[:, k] = process.gradient(x) * process.model.parameters.inputs.continuous
    return {"gradient": gradient}
