"""One output's data and settings, and the steps that every stage of a fit takes with them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, spans
from dask_svecchia.execution import cache
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.fit.checkpoint import KeptStages
from dask_svecchia.fit.probes import probes
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.surroundings import surroundings
from dask_svecchia.geometry.ordering import maximin_order
from dask_svecchia.geometry.partition import CELL_ROWS, Cells
from dask_svecchia.kernels.tree import tree_order
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.log_likelihood import Objective
from dask_svecchia.model.codec import stored
from dask_svecchia.model.definition import Model
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.observations.normal import Observation
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Merger, Sites
from dask_svecchia.model.solvers.solver import LowRank
from dask_svecchia.model.terms.grid import find_levels
from dask_svecchia.model.terms.learned import lots
from dask_svecchia.model.terms.term import Term
from dask_svecchia.model.training_runs import Extent, Selection
from dask_svecchia.model.variance_correction import Moments
from dask_svecchia.storage.runs import Piece, Runs
from dask_svecchia.storage.scratch import MEMORY, Scratch

Value = TypeVar("Value")

_FOLDS = 10  # about a tenth of the runs are left out at a time, since each time needs new trees
FEW_RUNS = 1200
"""With so few runs the route decides the estimate, so the paper's model keeps the paper's."""

_OBSERVED_EACH = 8  # with fewer runs for each input, the observed information is too noisy to steer
_HELD_OUT_BLOCK, _HELD_OUT_TASK = 256, 512
_PREDICTING = "Predicting held-out runs"
_MOST_CARRIED = 2**20  # numbers in a sample that goes with each task
_LARGEST_GROUP, _PILED = 0.8, 0.03  # as shares of the runs


@stored("held out")
class HeldOut(NamedTuple):
    """A random sample of the runs, each predicted from those at other inputs, in other groups."""

    row: Integers
    x: Floats
    y: Floats
    location: Floats  # see `Marginals`
    scale: Floats
    raised: Floats  # the jitter as a share of the variance, where more than the least was needed

    @classmethod
    def of(cls, sites: Sites, laws: Marginals, raised: Floats) -> "HeldOut":
        return cls(sites.row.astype(np.int64), sites.x, sites.y, laws.location, laws.scale, raised)

    def laws(self, process: Process) -> Marginals:
        """The predictions of `y`, by the process that made them."""
        output = process.model.parameters.output
        return Marginals(self.location, self.scale, output, tails=process.tails(True))


def without_groups(
    process: Process, groups: Integers, executor: Executor
) -> Iterator[tuple[Process, Integers]]:
    """Positions in `groups`, in turn, each with a process that has no run of those groups."""
    codes, which = np.unique(groups, return_inverse=True)
    selection, data = process.selection, process.cells.dataset
    inside, total = np.sum(executor.scan(partial(_count, selection, codes), data.pieces), axis=0)
    folds = min(math.ceil(_FOLDS * inside / total), len(codes))
    for fold in range(folds):
        others = selection.narrowed(partial(_outside, codes[fold::folds]))
        yield process.given(others), np.flatnonzero(which % folds == fold)


def _count(selection: Selection, codes: Integers, piece: Piece) -> tuple[int, int]:
    runs = selection(piece.load())
    return int(_inside(codes, runs).sum()), len(runs.row)


def _inside(codes: Integers, runs: Runs) -> Mask:
    assert runs.group is not None
    return np.isin(runs.group, codes)


def _outside(codes: Integers, runs: Runs) -> Mask:
    return ~_inside(codes, runs)


@dataclass(frozen=True, eq=False)
class Problem:
    """The runs of `cells` that `selection` picks, and a sample of them in random order."""

    cells: Cells
    selection: Selection
    extent: Extent
    sample: Runs
    settings: Settings
    executor: Executor
    counts: Mapping[int, Floats] = field(default_factory=dict)  # each category's (codes, runs)
    checkpoint: KeptStages = field(default_factory=KeptStages)
    scratch: Scratch = MEMORY  # for what workers hand to one another

    @property
    def workers(self) -> Executor | None:
        """Those that take its `delegated` steps, if its runs are where they can see them."""
        light = self.scratch.on_disk and self.sample.x.size <= _MOST_CARRIED
        reachable = self.executor.remote and not self.cells.dataset.in_memory
        return self.executor if light and reachable else None

    def portable(self) -> "Problem":
        return self._like(executor=INLINE, checkpoint=KeptStages(), scratch=MEMORY)

    @property
    def name(self) -> str:
        return self.cells.dataset.outputs[self.selection.output]

    @property
    def bounds(self) -> tuple[float, float]:
        """Those of the output."""
        return self.settings.output_bounds[self.name]

    @property
    def known_noise(self) -> bool:
        return self.sample.noise is not None

    @cached_property
    def grouped(self) -> bool:
        """Whether the runs come in groups, each of which the others could predict."""
        if (group := self.sample.group) is None:
            return False
        return bool(np.unique(group, return_counts=True)[1].max() <= _LARGEST_GROUP * len(group))

    @cached_property
    def levels(self) -> dict[int, Floats]:
        """The inputs that were run at few levels, and the ends of those. Repeats count once."""
        if not self.extent.varies[-1]:
            return {}
        levels = find_levels(np.unique(self.sample.x, axis=0))
        return {k: ends for k, ends in levels.items() if k not in self.counts}

    @cached_property
    def piled(self) -> Mask:
        """Whether many runs share the least output, and the greatest, as no density allows."""
        y = self.sample.y[:, 0]
        counts = np.unique(y, return_counts=True)[1]
        least = max(_PILED * len(y), 3 * np.median(counts) if len(counts) > 2 else 0)
        return np.array(
            [np.sum(y == end[-1]) > least for end in (self.extent.low, self.extent.high)]
        )

    @cached_property
    def probes(self) -> Floats:
        return probes(self.sample.x, self.counts)

    def probed(self, process: Process) -> Moments:
        """Its predictions at the `probes`."""
        return Moments.join(self._around(process, self.probes, partial(_predict, self.probes)))

    def kept(self, name: str, compute: Callable[[], Value]) -> Value:
        """The result of the fit's next stage: as an earlier try left it, or else `compute()`."""
        trend = self.settings.trend
        below = getattr(trend, "process", None)
        return self.checkpoint.next(name)(compute, form=trend.form, process=below)

    def having(self, **settings: Any) -> "Problem":
        """With other settings."""
        return replace(self, settings=replace(self.settings, **settings))

    def sampled(self, sample: Runs) -> "Problem":
        """With another sample to hold out. What was read from the first one still holds."""
        return self._like(sample=sample)

    def beside(self, other: "Problem") -> "Problem":
        """With what was read from the inputs of another output of the same runs."""
        own = replace(self)
        vars(own).update(levels=other.levels)
        return own

    def _like(self, **changes: Any) -> "Problem":
        other = replace(self, **changes)
        kept = "grouped", "levels", "piled", "probes"
        vars(other).update({name: getattr(self, name) for name in kept})
        return other

    @cached_property
    def thinned(self) -> "Problem":
        """With at most about a cell's worth of the runs, so that a trial need not read them all."""
        data = self.cells.dataset
        if (share := CELL_ROWS / self.extent.size) >= 1:
            return self
        draw = partial(_thin, self.selection, share, self.settings.seed)
        runs = Runs.join(self.executor.scan(draw, data.pieces, "Sampling runs"))
        runs, like = runs.take(np.argsort(runs.row)), replace(data, outputs=(self.name,))
        return self._like(
            cells=Cells.single(runs, like, self.section()),
            selection=Selection(0, level=self.selection.level),
            executor=self.workers or self.executor.local,
        )

    def section(self) -> Scratch:
        """For arrays that its steps read, wherever they run. Keep it for as long as those."""
        return self.scratch.section() if self.workers else MEMORY

    def merger(self, active: Mask) -> Merger:
        """Merges runs that differ in no `active` input."""
        if not self.settings.trend.is_flat:  # it sees them all
            active = active | self.extent.varies[:-1]
        low, span = self.extent.low, self.extent.span
        return Merger(low[:-1], span[:-1], active, span[-1], bool(self.settings.nugget))

    def count_repeats(self, active: Mask, must_agree: bool = False) -> int:
        """How many of all the runs repeat an earlier one in the `active` inputs."""
        whole = (
            self.extent.size == self.cells.dataset.size
            and (active >= self.extent.varies[:-1]).all()
        )
        if whole and self.cells.seen and not any(self.cells.seen):  # as `make_cells` counted
            return 0
        name = self.name if must_agree else None
        count = partial(_count_repeats, self.merger(active), self.selection, name)
        return sum(self.executor.scan(count, self.cells.dataset.pieces))

    def on_sample(self, size: int, active: Mask) -> Objective:
        """The objective of the first `size` runs of the sample."""
        runs = self.sample.take(np.argsort(self.sample.row[:size]))
        cells = Cells.single(runs, self.cells.dataset, MEMORY)
        return self.objective(cells, Selection(0), active, self.executor.local, MEMORY)

    def objective(
        self, cells: Cells, selection: Selection, active: Mask, executor: Executor, scratch: Scratch
    ) -> Objective:
        settings = self.settings
        m = min(settings.m_fit, cells.dataset.size)
        low_rank = settings.method == "lowrank"
        sharing = 1 if low_rank else settings.sharing
        conditioner = Conditioner(cells, selection, self.merger(active), m, sharing, low_rank)
        outside = self.known_noise or not settings.trend.is_exact
        most = _OBSERVED_EACH * self.extent.varies[:-1].sum() if settings.extended else FEW_RUNS
        expected = bool(min(self.extent.size, settings.n_fit or math.inf) <= most)
        return Objective(
            conditioner, settings.method == "scaled", outside, executor, scratch, expected
        )

    def process(self, parameters: Parameters) -> Process:
        """The uncorrected process with these parameters, given every run."""
        settings, merger = self.settings, self.merger(parameters.active)
        if settings.box_cox is None:  # a transform that the user fixed is taken at its word
            loudest = np.max(parameters.loudness(self.sample.x))
            noise = math.sqrt(parameters.nugget * parameters.variance * loudest)
            parameters = replace(parameters, output=parameters.output.tamed(noise))
        m, observation = settings.m_predict, Observation(self.known_noise)
        model = Model(parameters, merger, m, observation, scaled=settings.method == "scaled")
        if settings.method == "lowrank":
            runs = self.sample.take(np.argsort(self.sample.row))
            knots = merger(runs.take(maximin_order(model.metric(runs.x), count=m))).code
            model = replace(model, solver=LowRank(knots))
        return Process.of(model, self.cells, self.selection, self.executor)

    def bounded_process(self, parameters: Parameters) -> Process:
        """The same, cut off at the output's bounds."""
        floor, ceiling = self.bounds
        output = replace(parameters.output, floor=floor, ceiling=ceiling)
        return self.process(replace(parameters, output=output))

    def held_out(self, rows: slice, parameters: Parameters) -> Sites:
        """Some runs of the sample, each as a site of its own."""
        runs = self.sample.take(rows)
        runs = runs.take(tree_order(parameters.inputs(runs.x)))
        return self.merger(parameters.active).separate(runs)

    def groups(self, rows: Floats | Integers) -> Integers | None:
        """The group of each of these rows of the sample, if the runs are `grouped`."""
        if not self.grouped:
            return None
        ranked = np.argsort(self.sample.row)
        return self.sample.take(ranked[np.searchsorted(self.sample.row[ranked], rows)]).group

    def leave_out(self, process: Process, sites: Sites) -> tuple[Moments, Floats]:
        """Predict `held_out` sites by processes that are blind to them."""
        executor = self.executor if len(process.forest) > 1 else self.executor.local
        found, rows = [], []
        for blind, own in self._blinded(process, sites, executor):
            for some in (own[span] for span in spans(len(own), blind.block_rows)):
                work = partial(_leave_out, sites.take(some), self._threads)
                found += self._around(blind, sites.x[some], work)
                rows.append(some)
        parts, raised = zip(*found, strict=True)
        back = np.argsort(np.concatenate(rows))
        return Moments.join(parts).take(back), np.concatenate(raised)[back]

    @property
    def _threads(self) -> Executor:
        return INLINE if self.workers else self.executor.local

    def _around(
        self, process: Process, x: Floats, work: Callable[[Process, slice], Value]
    ) -> list[Value]:
        """`work` on slices of some points, in turn.

        If the process has more cells than can stay in memory, each slice gets only the runs around
        it. The next process to be heard there often differs only in its trend or its diagonal.
        """
        model, workers = process.model, self.workers
        fits = not self.executor.remote and 2 * process.nbytes(self.extent.size) < cache.budget()
        few = (
            model.solver.uses_all_runs or model.solver.shares_sets or process.m >= self.extent.size
        )
        if len(process.forest) == 1 or few or fits:
            whole, task = slice(None), partial(work, process)
            return workers.map(task, [whole], _PREDICTING) if workers else [task(whole)]
        key = (
            model.parameters.inputs,
            model.merger.active.tobytes(),
            model.observation,
            process.selection,
            x.tobytes(),
        )
        latest = self._latest.setdefault(x is self.probes, {})
        if latest.get("key") != key:
            parts, section = spans(len(x), _HELD_OUT_TASK), self.section()
            cells = surroundings(process, x, parts, self.executor, section)
            latest.update(key=key, parts=[*zip(parts, cells, strict=True)], section=section)
        among = partial(_among, work, model, process.selection)
        return (workers or self.executor.local).map(among, latest["parts"], _PREDICTING)

    @cached_property
    def _latest(self) -> dict[bool, dict[str, Any]]:
        return {}

    def _blinded(
        self, process: Process, sites: Sites, executor: Executor
    ) -> Iterator[tuple[Process, Integers]]:
        """Positions in `sites`, with a process whose terms never saw them nor has their groups."""
        groups = self.groups(sites.row)
        parts: list[tuple[tuple[Term, ...], Integers]] = [((), np.arange(len(sites.y)))]
        for term in process.model.terms:
            forms = term.blinded(sites.x, sites.row, groups)
            parts = [((*t, form), np.intersect1d(r, at)) for t, r in parts for form, at in forms]
        for blind, rows in ((process.under(*terms), rows) for terms, rows in parts if len(rows)):
            if groups is None:
                yield blind, rows
            else:
                yield from (
                    (p, rows[at]) for p, at in without_groups(blind, groups[rows], executor)
                )


def _among(
    work: Callable[[Process, slice], Value],
    model: Model,
    selection: Selection,
    part: tuple[slice, Cells],
) -> Value:
    return work(Process.of(model, part[1], selection, INLINE), part[0])


def _predict(x: Floats, process: Process, rows: slice) -> Moments:
    return process.predict_blocks(x[rows])


def _leave_out(
    sites: Sites, executor: Executor, process: Process, rows: slice
) -> tuple[Moments, Floats]:
    """`Process.leave_out` in parallel."""
    sites = sites.take(rows)
    for cell in process.forest:  # built here, any idle thread can help
        cell.resident()
    blocks = map(sites.take, spans(len(sites.y), _HELD_OUT_BLOCK))
    found = executor.map(process.leave_out, blocks, _PREDICTING)
    parts, raised = zip(*found, strict=True)
    return Moments.join(parts), np.concatenate(raised)


def _thin(selection: Selection, share: float, seed: int, piece: Piece) -> Runs:
    runs = selection(piece.load())
    return runs.take(lots(runs.row, seed) < share)


def _count_repeats(merger: Merger, selection: Selection, name: str | None, piece: Piece) -> int:
    return merger.count_repeats(selection(piece.load()), name)
