"""Fit outputs: partition the runs once, then estimate, correct and record each output."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.errors import InputError
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.execution.subprocesses import offloaded
from dask_svecchia.execution.threads import crew
from dask_svecchia.fit import fidelity, remarks, starts
from dask_svecchia.fit.all_runs import sharpened, with_all_runs
from dask_svecchia.fit.censoring import with_censoring
from dask_svecchia.fit.checkpoint import KeptStages
from dask_svecchia.fit.error_bars import HELD_OUT_RUNS, Corrected, corrected
from dask_svecchia.fit.families.members import FEWEST_OUTPUTS, may_share
from dask_svecchia.fit.families.sharing import Search, shared_fits
from dask_svecchia.fit.fisher_scoring import maximise
from dask_svecchia.fit.learning.borrowing import with_shared
from dask_svecchia.fit.learning.search import with_kept, with_learned
from dask_svecchia.fit.noise import with_noise_law
from dask_svecchia.fit.obstacles import (
    LEARNED_TREND,
    obstacles,
)
from dask_svecchia.fit.outliers import without_wild_runs
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.record import Fit, record
from dask_svecchia.fit.remote import with_remote
from dask_svecchia.fit.resuming import Resumption, kept_cells, kept_fit, kept_fits
from dask_svecchia.fit.settings import Settings, refuse_beyond
from dask_svecchia.fit.stages import PILOT_RUNS, estimate
from dask_svecchia.fit.starts import Resumed, Start
from dask_svecchia.fit.stratifying import with_every_level
from dask_svecchia.fit.survey import Survey
from dask_svecchia.fit.warming import warm_up
from dask_svecchia.geometry.partition import Cells, cell_rows, partition
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import LEAST_VARIANCE
from dask_svecchia.limits import check_memory
from dask_svecchia.model.observations.noise import EVEN
from dask_svecchia.model.repeats import Merger
from dask_svecchia.model.training_runs import Selection, finite
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.storage.memory import like_runs
from dask_svecchia.storage.runs import Dataset, Runs
from dask_svecchia.storage.scratch import Scratch

_PILOT_OUTPUTS, _PILOT_SIZE, _PILOT_STEPS = 4, 1500, 8
_LEADERS = 8  # threads that each wait for a branch of the search, on a cluster
_MOST_COPIED = 2**22  # numbers in the runs, which go to a subprocess and return with each fit


def fit_all(
    dataset: Dataset,
    settings: Settings,
    executor: Executor,
    scratch: Scratch,
    skip_failed: bool,
    resumption: Resumption,
) -> tuple[list[Fit], dict[str, str]]:
    """Fit every output, or with `skip_failed` those that can be; and say why others cannot.

    The cells go on `scratch`, which must outlive the fits.
    """
    if executor.threads > 1 or executor.remote:
        warm_up(executor.threads)
    selections = [
        Selection(k, failed_values=settings.failed_values) for k in range(len(dataset.outputs))
    ]
    survey = _survey(dataset, selections, settings, executor, cut=True)
    with resumption.opened(survey, settings, scratch) as checkpoint:
        cut = partial(make_cells, dataset, settings, executor, scratch, survey)
        cells = kept_cells(checkpoint, dataset, scratch, cut)
        return _fit_outputs(survey, cells, settings, executor, scratch, skip_failed, checkpoint)


def _fit_outputs(
    survey: Survey,
    cells: Cells,
    settings: Settings,
    executor: Executor,
    scratch: Scratch,
    skip_failed: bool,
    checkpoint: KeptStages,
) -> tuple[list[Fit], dict[str, str]]:
    dataset, selections = survey.dataset, [*survey.seen]

    def search(outputs: Sequence[int]) -> Iterable[Fit | str]:
        some = [selections[k] for k in outputs]
        enough = max(2, executor.width if executor.remote else 0)
        spread = _is_small(cells, settings) and len(some) >= enough
        inner = INLINE if spread and executor.remote else executor
        fit_one = partial(_kept_output, survey, cells, settings, inner, scratch, checkpoint)
        one = partial(_attempt, skip_failed, fit_one)
        return _side_by_side(one, some, cells, settings, executor) if spread else map(one, some)

    with crew(max(executor.threads, _LEADERS * executor.remote)):
        shared = partial(_shared, survey, cells, settings, executor, search)
        found: dict[int, Fit | str] = {**kept_fits(checkpoint, cells, settings, executor, shared)}
        rest = [k for k in range(len(selections)) if k not in found]
        found |= zip(rest, search(rest), strict=True)
    named = {name: found[k] for k, name in enumerate(dataset.outputs)}
    fits = {name: fit for name, fit in named.items() if isinstance(fit, Fit)}
    failures = {name: cause for name, cause in named.items() if isinstance(cause, str)}
    if not fits:
        raise InputError(failures[dataset.outputs[0]])
    if failures:
        cells = replace(
            cells, dataset=like_runs(cells.dataset, replace(dataset, outputs=tuple(fits)))
        )
    return [_attached(fit, cells, k) for k, fit in enumerate(fits.values())], failures


def _kept_output(
    survey: Survey,
    cells: Cells,
    settings: Settings,
    executor: Executor,
    scratch: Scratch,
    checkpoint: KeptStages,
    selection: Selection,
) -> Fit:
    own = checkpoint.of_output(survey.dataset.outputs[selection.output])
    arguments = survey.dataset, cells, settings, executor, scratch, selection
    fit = partial(fit_output, *arguments, survey=survey, checkpoint=own)
    return kept_fit(own, cells, selection.output, settings, executor, fit)


def fit_shared(
    dataset: Dataset,
    cells: Cells,
    settings: Settings,
    executor: Executor,
    scratch: Scratch,
    keep: Callable[[Runs], Mask],
) -> dict[int, Fit]:
    """Of some of the runs, those fits that `fit_all` would settle together; by their outputs."""
    if not _shares(cells, settings):
        return {}
    count, failed = len(dataset.outputs), settings.failed_values
    selections = [Selection(k, keep, failed_values=failed) for k in range(count)]
    survey = _survey(dataset, selections, settings, executor)
    fit_one = partial(fit_output, dataset, cells, settings, executor, scratch, survey=survey)

    def search(outputs: Sequence[int]) -> Iterable[Fit | str]:
        return (_attempt(True, fit_one, selections[k]) for k in outputs)

    return _shared(survey, cells, settings, executor, search)


def _is_small(cells: Cells, settings: Settings) -> bool:
    return len(cells.low) == 1 and settings.n_fit is not None


def _shares(cells: Cells, settings: Settings) -> bool:
    many = len(cells.dataset.outputs) >= FEWEST_OUTPUTS
    return many and _is_small(cells, settings) and may_share(settings)


@serial_blas()
def _shared(
    survey: Survey, cells: Cells, settings: Settings, executor: Executor, search: Search
) -> dict[int, Fit]:
    problems = []
    for selection in survey.seen if _shares(cells, settings) else ():
        with suppress(InputError):  # that output's own fit will say so
            each = _problem(survey, cells, settings, executor, selection)
            refuse_beyond(each.name, each.extent.low[-1], each.extent.high[-1], each.bounds)
            problems.append(each)
    return shared_fits(problems, search, executor)


def _side_by_side(
    fit: Callable[[Selection], Fit | str],
    selections: Sequence[Selection],
    cells: Cells,
    settings: Settings,
    executor: Executor,
) -> list[Fit | str]:
    """Small fits spend half their time in the interpreter, for which threads would queue.

    A user's trend is called only here, since a copy of it might not act alike.
    """
    data, label = cells.dataset, "Fitting outputs"
    large = data.size * (len(data.inputs) + len(data.outputs)) > _MOST_COPIED
    if executor.remote or large or callable(settings.trend.form):
        return executor.map(fit, selections, label)
    with offloaded(fit, min(executor.threads, len(selections) // 2) - 1) as anywhere:

        def one(selection: Selection) -> Fit | str:
            found = anywhere(selection)
            return found if isinstance(found, str) else _attached(found, cells, selection.output)

        return executor.map(one, selections, label)


def _attached(fit: Fit, cells: Cells, output: int) -> Fit:
    """Another process returns a copy of the cells, which takes room and keeps no files alive."""
    if fit.process.cells is cells:
        return fit

    def attached(level: Fit) -> Fit:
        selection = replace(level.process.selection, output=output)
        return replace(level, process=replace(level.process, cells=cells).given(selection))

    return fit.changed(attached)


def _attempt(skip_failed: bool, fit: Callable[[Selection], Fit], selection: Selection) -> Fit | str:
    try:
        return fit(selection)
    except InputError as error:
        if not skip_failed:
            raise
        return str(error)


@serial_blas()
def make_cells(
    dataset: Dataset,
    settings: Settings,
    executor: Executor,
    scratch: Scratch,
    survey: Survey | None = None,
) -> Cells:
    """One partition for every output, fold and setting. Any gives the same, exact, neighbours."""
    d, rows = len(dataset.inputs), _cell_rows(dataset, settings)
    metric, sample, look = InputMap(np.zeros(d), np.ones(d), np.ones(d)), None, None
    if dataset.size > rows:
        first = range(min(len(dataset.outputs), _PILOT_OUTPUTS))
        selections = [Selection(k, failed_values=settings.failed_values) for k in first]
        survey = survey or _survey(dataset, selections, settings, executor, cut=True)
        pilots = [*_pilots(survey, selections, settings, executor)]
        metric, sample = _compact(pilots, settings) or metric, survey.spread
        whole = (each for each in pilots if each.extent.size == dataset.size)
        look = next((partial(_repeats, p.merger(p.extent.varies[:-1])) for p in whole), None)
    prepare = partial(finite, inputs_only=True)
    return partition(
        dataset, metric, rows, executor, scratch, prepare=prepare, sample=sample, look=look
    )


def _cell_rows(dataset: Dataset, settings: Settings) -> int:
    return cell_rows(len(dataset.inputs) + len(dataset.outputs), settings.cell_size)


def _repeats(merger: Merger, runs: Runs) -> int:
    return merger.count_repeats(runs, None)


@serial_blas()
def fit_output(
    dataset: Dataset,
    cells: Cells,
    settings: Settings,
    executor: Executor,
    scratch: Scratch,
    selection: Selection,
    resume: Callable[[Problem], Resumed] = lambda _: Resumed(),
    survey: Survey | None = None,
    checkpoint: KeptStages | None = None,
) -> Fit:
    """Fit the runs of `dataset` that `selection` picks. `cells` holds the same runs.

    Each fidelity builds on the one below it.
    """

    def pose(own: Selection, dropped: tuple[int, ...]) -> Problem:
        own = replace(own, dropped=dropped)
        known = (
            survey if survey and own in survey.seen else _survey(dataset, [own], settings, executor)
        )
        problem = _problem(known, cells, settings, executor, own)
        return replace(problem, checkpoint=checkpoint or KeptStages(), scratch=scratch)

    def fitted(below: Fit | None, problem: Problem) -> Fit:
        if problem.extent.size < 2 and settings.variance is None:
            raise InputError(f"{problem.name!r} has only 1 sample; fitting needs at least 2 runs.")
        if below is None:
            fit = _fit_level(scratch, problem, resume(problem))
        else:
            problem = problem.having(offers={})  # they are of the cheapest
            fit = fidelity.built_on(below, problem, partial(_fit_level, scratch), resume)
        return with_remote(fidelity.in_box_of(below, problem), fit)

    fit = None
    for level in fidelity.levels(dataset, settings, selection, executor):
        own = replace(selection, level=level, failed_values=settings.failed_values)
        fit = without_wild_runs(partial(pose, own), partial(fitted, fit))
    assert fit is not None
    return fidelity.with_order_checked(fit, settings)


def _fit_level(scratch: Scratch, problem: Problem, earlier: Resumed) -> Fit:
    settings, extent = problem.settings, problem.extent
    refuse_beyond(problem.name, extent.low[-1], extent.high[-1], problem.bounds)
    repeats = problem.count_repeats(extent.varies[:-1], must_agree=settings.nugget == 0)
    start = earlier.start
    flat = not extent.varies[-1] and (settings.trend.has_intercept or extent.low[-1] == 0)
    if flat and settings.variance is None and problem.settings.trend.is_exact:
        start = starts.plain(problem, np.zeros(len(extent.low) - 1, bool))
        start = Start(replace(start.parameters, variance=LEAST_VARIANCE), Free())

    finish = partial(_finish, scratch, repeats)
    found = finish(problem, start)
    doubts = remarks.doubts(problem, found)  # first, since a trend could learn a code for failure

    def with_trend(runs: Problem, plain: Corrected) -> Corrected:
        if earlier.learned:
            return with_kept(runs, plain, earlier.learned, scratch)
        kept = earlier.start and not earlier.start.free.names
        if kept or not extent.varies[-1] or LEARNED_TREND in obstacles(problem):
            return plain
        alone = partial(with_learned, runs, plain, scratch, partial(finish, runs))
        offer = settings.offers.get(problem.name)
        return with_shared(runs, plain, offer, scratch, alone) if offer else alone()

    found = with_censoring(
        problem,
        with_trend(problem, found),
        lambda runs: with_trend(runs, finish(runs, start)),
        scratch,
    )
    facts = record(problem, found, repeats, bool(earlier.start), doubts)
    return Fit(sharpened(found.process), facts, found.held_out)


def _finish(scratch: Scratch, repeats: int, problem: Problem, start: Start | None) -> Corrected:
    """Estimate the process, settle what it is conditioned on, and correct its variances."""
    if start and start.free.names:
        start = Start(replace(start.parameters, noise=EVEN), start.free)
    first = problem.kept("estimate", partial(estimate, problem, scratch, start))
    estimation = problem.kept("noise", partial(with_noise_law, problem, first, scratch))
    sites = problem.extent.size - repeats
    return Corrected.kept(
        problem, lambda: corrected(problem, *with_all_runs(problem, estimation, sites))
    )


def _survey(
    dataset: Dataset,
    selections: Sequence[Selection],
    settings: Settings,
    executor: Executor,
    cut: bool = False,
) -> Survey:
    size = min((settings.n_fit or PILOT_RUNS) + max(HELD_OUT_RUNS.values()), dataset.size)
    memory = size * (24 * settings.m_fit + 200 * len(dataset.inputs))
    check_memory(memory, f"A sample of {size:,} runs", "use n_fit=None, which streams every run")
    cell = rows if cut and dataset.size > (rows := _cell_rows(dataset, settings)) else None
    return Survey.of(dataset, selections, executor, size, settings.seed, cell)


def _problem(
    survey: Survey, cells: Cells, settings: Settings, executor: Executor, selection: Selection
) -> Problem:
    extent = survey.extent(selection, settings.drop_failed)
    sample = survey.sample(selection, extent, executor)
    sample, counts = with_every_level(survey.dataset, selection, sample, extent, settings, executor)
    return Problem(cells, selection, extent, sample, settings, executor, counts)


def _pilots(
    survey: Survey, selections: Sequence[Selection], settings: Settings, executor: Executor
) -> Iterator[Problem]:
    """Those of some outputs that can be fitted, with rough settings and as yet no cells."""
    rough = replace(settings, nu=3.5, nugget=None, box_cox=None, variance=None, m_fit=20)
    rough = replace(rough, drop_failed=True, sharing=1, method="scaled")
    none = Cells(survey.dataset, np.empty((0, 0)), np.empty((0, 0)))
    for selection in selections:
        with suppress(InputError):  # that output's own fit will say so
            yield _problem(survey, none, rough, executor, selection)


def _compact(pilots: Sequence[Problem], settings: Settings) -> InputMap | None:
    """Scales under which cells are compact for these outputs."""
    maps = []
    for problem in pilots:
        active = problem.extent.varies[:-1]
        start = starts.plain(problem, active)
        if settings.method == "scaled" and problem.extent.varies[-1]:
            objective = problem.on_sample(_PILOT_SIZE, active)
            moving, label = start.free.changed(places=[]), "Estimating pilot ranges"
            found = maximise(objective, start.parameters, moving, _PILOT_STEPS, label=label)
            start = found.as_start()
        maps.append(start.parameters.inputs)
    if not maps:
        return None
    scales = np.max([each.scales / max(each.scales.max(), 1e-300) for each in maps], axis=0)
    return replace(maps[0], scales=scales)
