"""Wild runs, such as a diverged solver's, whose outputs all the other runs contradict.

A flexible model contorts itself to suit one, and so hides it. Suspects are therefore found with the
plain model. The whole model is then fitted without them, and they are judged under that.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import cast

import numpy as np

from dask_svecchia.arrays import Floats, Integers, root_mean_square, spans
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.fit import starts
from dask_svecchia.fit.delegation import delegated
from dask_svecchia.fit.error_bars import Corrected
from dask_svecchia.fit.fisher_scoring import maximise
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.sentinels import rows_in_words
from dask_svecchia.fit.sketch import COARSE
from dask_svecchia.fit.stages import PILOT_RUNS
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.geometry.partition import Cells, partition
from dask_svecchia.kernels.tree import tree_order
from dask_svecchia.model.definition import Model
from dask_svecchia.model.observations.normal import Observation
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.variance_correction import Correction, Moments
from dask_svecchia.storage.runs import Dataset, Piece, Runs, ScratchPiece
from dask_svecchia.storage.scratch import MEMORY

Rows = tuple[int, ...]

_FIRST = Selection(0)
_FEWEST_RUNS, _NEIGHBORS, _PEELS, _ROUNDS = 20, 20, 4, 3
_ESTIMATED_FROM, _STEPS = 500, 10
_AT_ONCE = 2**16  # the runs that one task looks at, for a warning
_MOST_SHARE = 0.05  # of the runs; more are a regime of the simulator
_SUSPECT, _WILD = 3.0, 6.0  # times the largest standardised error of the other runs
_SLIGHT = 0.01  # of the output's deviation; a smaller error is not worth a warning
_BY_CHANCE = 0.3  # the number of neighbouring pairs to expect among scattered wild runs
_FLANK, _FAINT_FLANK = (2.0, 1e-3), 30.0  # see `_Scrutiny.has_flanks`


def without_wild_runs(pose: Callable[[Rows], Problem], fit: Callable[[Problem], Fit]) -> Fit:
    """The fit with a warning of any wild runs, or without them. `pose` leaves out some rows."""
    pose = cache(pose)
    problem, fits = pose(()), cache(lambda rows: fit(pose(rows)))
    drops, wild = problem.settings.drop_outliers, cast(Rows, ())
    if problem.extent.size < _FEWEST_RUNS or not problem.extent.varies[-1]:
        return fits(())
    if not drops and (fits(()).record.doubts or _is_clean(problem, fits(()).parameters)):
        return fits(())
    for _ in range(_ROUNDS):  # the wildest can hide the rest
        if not (suspects := suspects_of(pose(wild))):
            break
        suspects = tuple(sorted(wild + suspects))
        judge = partial(_Scrutiny.wild, rows=suspects)
        if (wild := _each_cell(problem, fits(suspects).parameters, judge)) != suspects:
            break
    if not wild:
        return fits(())
    return (
        _dropped(fits(wild), wild, problem.name)
        if drops
        else _kept(fits(()), fits(wild), wild, problem.name)
    )


def suspects_of(problem: Problem) -> Rows:
    """Under the plain model, or else under that of the logarithm, if the output spans decades."""
    if not problem.extent.varies[-1]:
        return ()
    fresh = {"log"} & {*starts.fresh_starts(problem)}
    return _suspects_under(problem, ()) or (_suspects_under(problem, fresh) if fresh else ())


def may_be_wild(found: Corrected) -> bool:
    """Whether some of its runs stand out enough to seek suspects. That takes far longer."""
    problem, parameters, moments = found.problem, found.process.model.parameters, found.moments
    if problem.settings.drop_outliers or len(moments.mean) < problem.extent.size:
        return True
    y = found.held_out.y
    if not abs(parameters.output.inverse(moments.mean) - y).max() > _SLIGHT * np.std(y) / 2:
        return False
    errors = parameters.output(y) - moments.mean
    sizes = abs(errors) / np.sqrt(Correction().variance(moments))
    if not sizes.max() > _SUSPECT * np.quantile(sizes, 1 - 4 * _MOST_SHARE):
        return False
    return bool(_each_cell(problem, _deafened(parameters), partial(_Scrutiny.far, rows=())))


def _is_clean(problem: Problem, fitted: Parameters) -> bool:
    """So many runs leave a model no room to hide one, and a single look under it is enough."""
    look = partial(_Scrutiny.suspects, rows=())
    return problem.extent.size > PILOT_RUNS and not _each_cell(problem, _deafened(fitted), look)


def _suspects_under(problem: Problem, logs: Collection[str]) -> Rows:
    """Wild runs spoil the estimate too, so it is made again without the farthest."""
    far: Rows = ()
    for _ in range(_ROUNDS):
        others = problem.sample.take(~np.isin(problem.sample.row, far))
        parameters = _plain(replace(problem, sample=others), logs)
        if not (more := {*_each_cell(problem, parameters, partial(_Scrutiny.far, rows=far))}):
            break
        far = (*far, *more)
    return _each_cell(problem, parameters, partial(_Scrutiny.suspects, rows=far)) if far else ()


@delegated()
def _plain(problem: Problem, logs: Collection[str]) -> Parameters:
    plain = problem.having(
        nu=2.5, nugget=None, ranges=None, variance=None, parts=(), method="scaled"
    ).having(m_fit=_NEIGHBORS, sharing=1)
    start = starts.plain(plain, active := problem.extent.varies[:-1], logs)
    found = maximise(plain.on_sample(_ESTIMATED_FROM, active), *start, _STEPS, level=COARSE)
    return _deafened(found.parameters)


def _deafened(parameters: Parameters) -> Parameters:
    """With a nugget that hides slight errors."""
    least = (_SLIGHT / _SUSPECT) ** 2 / parameters.variance
    return replace(parameters, nugget=max(parameters.nugget, least))


def _found(wild: Rows, name: str) -> str:
    return f"{name} is far from what all the other runs predict in {rows_in_words(wild)}."


def _dropped(clean: Fit, wild: Rows, name: str) -> Fit:
    note = f"{_found(wild, name)} The fit left {'them' if len(wild) > 1 else 'that run'} out."
    record = replace(clean.record, notes=(*clean.record.notes, note), outliers=wild)
    return replace(clean, record=record)


def _kept(fit: Fit, clean: Fit, wild: Rows, name: str) -> Fit:
    errors = (fit.held_out_marginals.mean - fit.held_out.y)[~np.isin(fit.held_out.row, wild)]
    before, it = root_mean_square(errors), "them" if len(wild) > 1 else "it"
    gain = f"the held-out RMSE of the others falls from {before:.2g} to {clean.rmse:.2g}"
    gain = gain if clean.rmse < 0.9 * before else f"predictions near {it} improve"
    doubt = (
        f'{_found(wild, name)} If the simulator went wrong there, pass outliers="drop" (--outliers '
        f"drop): without {it}, {gain}. If it is a real feature, add runs nearby."
    )
    warnings = (*fit.process.cells.dataset.cautions, doubt)  # any others would follow from it
    record = replace(fit.record, warnings=warnings, doubts=(doubt,), outliers=wild)
    return replace(fit, record=record)


def _each_cell(
    problem: Problem, parameters: Parameters, look: "Callable[[_Scrutiny], Integers]"
) -> Rows:
    """To drop, it reads every run. To warn, a cell's worth, or the paper's model's sample."""
    settings = problem.settings
    problem = problem.thinned if settings.extended and not settings.drop_outliers else problem
    merger, observation = problem.merger(parameters.active), Observation(problem.known_noise)
    model = Model(parameters, merger, _NEIGHBORS, observation)
    data, selection, section = problem.cells.dataset, problem.selection, problem.section()
    if not (settings.drop_outliers or settings.extended):
        data, selection = replace(data, pieces=(ScratchPiece.of(problem.sample, MEMORY),)), _FIRST
    elif not settings.drop_outliers and problem.extent.size > _AT_ONCE:
        cutter, rows = problem.workers or problem.executor.local, _AT_ONCE
        cells = partition(data, model.metric, rows, cutter, section, prepare=selection)
        problem, data, selection = replace(problem, executor=cutter), cells.dataset, _FIRST
    pieces = data.pieces
    task = partial(_look, look, model, replace(data, outputs=(problem.name,), pieces=()), selection)
    executor = problem.executor if len(pieces) > 1 else problem.workers or problem.executor.local
    return tuple(np.sort(np.concatenate(executor.map(task, pieces))).tolist())


def _look(
    look: "Callable[[_Scrutiny], Integers]",
    model: Model,
    shape: Dataset,
    selection: Selection,
    piece: Piece,
) -> Integers:
    runs = selection(piece.load())
    if len(runs.row) < _FEWEST_RUNS:
        return runs.row[:0]
    runs = runs.take(tree_order(model.metric(runs.x)))
    process = Process.of(model, Cells.single(runs, shape, MEMORY), _FIRST, INLINE)
    with np.errstate(all="ignore"):
        return runs.row[look(_Scrutiny(process, runs))]


@dataclass(frozen=True, eq=False)
class _Scrutiny:
    """Some runs, and a process on them alone. They are named by their positions."""

    process: Process
    runs: Runs

    def errors(self, without: Integers, at: Integers) -> tuple[Floats, Floats]:
        """Of the transformed output, each predicted from the others; and those standardised."""
        model, rows = self.process.model, tuple(self.runs.row[without].tolist())
        process = self.process.given(Selection(0, dropped=rows)) if rows else self.process
        sites = model.merger.separate(self.runs.take(at))
        blocks = map(sites.take, spans(len(at), process.block_rows))
        moments = Moments.join([process.leave_out(each)[0] for each in blocks])
        errors = model.parameters.output(sites.y) - moments.mean
        return errors, np.nan_to_num(abs(errors) / np.sqrt(Correction().variance(moments)))

    def far(self, rows: Rows) -> Integers:
        """Further runs that err several times as much as all that are left once they are out."""
        peeled, _, sizes = self.peeled(rows)
        found = peeled[sizes[peeled] > _SUSPECT * np.delete(sizes, peeled).max()]
        return found[~np.isin(self.runs.row[found], rows)]

    def suspects(self, rows: Rows) -> Integers:
        return self.apart(*self.peeled(rows), _SUSPECT)

    def peeled(self, rows: Rows) -> tuple[Integers, Floats, Floats]:
        """These and the worst runs, and `errors` without them. One spoils its neighbours."""
        n, peeled = len(self.runs.row), np.flatnonzero(np.isin(self.runs.row, rows))
        most = max(3, int(_MOST_SHARE * n))
        errors, sizes = self.errors(peeled, np.arange(n))
        if not sizes.max() > _SUSPECT * np.median(sizes):
            return peeled, errors, sizes
        watched = np.sort(np.argsort(-sizes)[: max(300, round(2 * _MOST_SHARE * n))])
        for _ in range(_PEELS):
            left = np.where(np.isin(np.arange(n), peeled), 0, sizes)
            worst = np.flatnonzero(left > left.max() / 2)
            worst = worst[left[worst] >= left[self.near(worst)].max(axis=1)]
            worst = worst[np.argsort(-left[worst])][: max(most - len(peeled), 0)]
            if not len(worst):
                break
            peeled = np.append(peeled, worst)
            errors[watched], sizes[watched] = self.errors(peeled, watched)
        return peeled, errors, sizes

    def wild(self, rows: Rows) -> Integers:
        """Those of these rows that stand far apart."""
        if not len(suspects := np.flatnonzero(np.isin(self.runs.row, rows))):
            return suspects
        return self.apart(suspects, *self.errors(suspects, np.arange(len(self.runs.row))), _WILD)

    def apart(self, some: Integers, errors: Floats, sizes: Floats, gap: float) -> Integers:
        """Those whose standardised errors a `gap` parts from the rest, but for real features."""
        order, output = np.argsort(-sizes), self.process.model.parameters.output
        leading = np.logical_and.accumulate(np.isin(order[:-1], some))
        gaps = np.flatnonzero(leading & (sizes[order[:-1]] > gap * sizes[order[1:]]))
        found, y = order[: gaps[-1] + 1 if len(gaps) else 0], self.runs.y[:, 0]
        missed = abs(y[found] - output.inverse(output(y[found]) - errors[found]))
        found = found[missed > _SLIGHT * np.std(np.delete(y, found))]
        alone = [k for k in found if not self.has_flanks(k, errors, found)]
        if len(alone) ** 2 * self.neighbors > _BY_CHANCE * len(y):  # then some will lie together
            alone = [k for k in found if not self.has_flanks(k, errors, found, mutual=False)]
        return np.array(alone, int)

    def has_flanks(self, run: int, errors: Floats, suspects: Integers, mutual: bool = True) -> bool:
        """Whether its neighbours err its way, as those of a real peak do.

        They must err more than any run farther off: somewhat, and by a share of its own error that
        can be told from an edge's usual; or else many times. If `mutual`, other suspects count.
        """
        count = self.neighbors
        near, around = (self.near(np.array([run]), k)[0] for k in (count, 3 * count))
        near = np.setdiff1d(near, [run] if mutual else suspects)
        flank = np.max(np.sign(errors[run]) * errors[near], initial=0)
        others = np.delete(abs(errors), np.r_[around, suspects]).max(initial=0)
        clear = flank > _FLANK[0] * others and flank > _FLANK[1] * abs(errors[run])
        return bool(clear or flank > _FAINT_FLANK * others)

    @property
    def neighbors(self) -> int:
        return int(np.clip(len(self.runs.row) // 25, 4, 10))

    def near(self, some: Integers, count: int | None = None) -> Integers:
        """Each, with so many of its nearest runs in the unit box of the inputs that matter."""
        return self._tree.nearest(self._points[some], 1 + (count or self.neighbors))[0]

    @cached_property
    def _points(self) -> Floats:
        parameters = self.process.model.parameters
        return parameters.inputs.unit(self.runs.x) * parameters.active

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)
