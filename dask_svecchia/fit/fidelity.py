"""Several fidelities: each is a multiple of the emulator below it, plus a process of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit import starts
from dask_svecchia.fit.few_runs import FEW, from_few
from dask_svecchia.fit.problem import HeldOut, Problem
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.selection import Witnesses, hear
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.starts import Resumed, Start
from dask_svecchia.fit.survey import scan
from dask_svecchia.fit.tested import evidence_on
from dask_svecchia.model.parts import PARTS
from dask_svecchia.model.terms.fidelity import LinkedTrend, carried
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.variance_correction import Moments
from dask_svecchia.storage.category import Category, by_input, label_of, listed
from dask_svecchia.storage.ranking import ranked
from dask_svecchia.storage.runs import Dataset, Piece, Runs

MOST_FIDELITIES = 10
NAME, WORDS = "lower", "building on the cheaper runs"

_BURDEN = 0.2  # if the cheaper level brings this share of the variance, it may do harm
_ASKED = -0.2  # its toll: it rests on more runs than the few that can test it


def levels(
    dataset: Dataset, settings: Settings, selection: Selection, executor: Executor
) -> list[tuple[int, float] | None]:
    """The `level` of each fidelity's selection, from the cheapest. Without any, just None."""
    if (k := settings.fidelity) is None:
        return [None]
    name, category = dataset.inputs[k], by_input(dataset.categories).get(k, Category(k))
    selection = replace(selection, failed_values=settings.failed_values)
    scan(dataset, selection, settings.drop_failed, executor)
    codes, good, every = np.hstack(executor.map(partial(_count, selection, k), dataset.pieces))
    codes, which = np.unique(codes, return_inverse=True)
    shown, good = category.shown(codes), np.bincount(which, good)
    if len(codes) == 1:
        raise InputError(
            f"The fidelity {name!r} has the one level {listed(shown)}; add runs at another, or "
            "leave out fidelity."
        )
    if len(codes) > MOST_FIDELITIES:
        raise InputError(
            f"The fidelity {name!r} has over {MOST_FIDELITIES} levels; group them into a few, or "
            "leave out fidelity, so that it is an ordinary input."
        )
    if good.min() < 2:
        raise InputError(
            f"{dataset.outputs[selection.output]!r} has {good.min():.0f} usable run(s) at the "
            f"{name!r} of {listed(shown[[good.argmin()]])}; each fidelity needs at least 2, and "
            "better 3. Add some, or remove that level."
        )
    runs = np.bincount(which, every).astype(float)
    return [(k, code) for code in ranked(category, codes, runs, name, settings.best_fidelity)]


def with_order_checked(fit: Fit, settings: Settings) -> Fit:
    """The best runs are seldom the most, and a mesh's size falls as its fidelity rises."""
    *cheaper, _ = fit.levels
    if not cheaper or settings.best_fidelity is not None:
        return fit
    if fit.record.runs <= max(each.record.runs for each in cheaper):
        return fit
    data, k = fit.process.cells.dataset, settings.fidelity or 0
    codes = [level[1] for each in (cheaper[0], fit) if (level := each.process.selection.level)]
    first, last = map(
        label_of, by_input(data.categories).get(k, Category(k)).shown(np.array(codes))
    )
    doubt = (
        f"The best {data.inputs[k]} was taken to be {last}, which has the most runs. If it is "
        f"{first}, predictions are of the wrong level. Say which with best_fidelity "
        f"(--best-fidelity {first})."
    )
    warnings, doubts = (*fit.record.warnings, doubt), (*fit.record.doubts, doubt)
    return replace(fit, record=replace(fit.record, warnings=warnings, doubts=doubts))


def _count(selection: Selection, k: int, piece: Piece) -> Floats:
    """Each level, how many usable runs it has, and how many in all."""
    runs = piece.load()
    codes = np.unique(runs.x[np.isfinite(runs.x[:, k]), k])[: MOST_FIDELITIES + 1]
    counts = ((x[:, k, None] == codes).sum(axis=0) for x in (selection(runs).x, runs.x))
    return np.array([codes, *counts])


def built_on(
    below: Fit,
    problem: Problem,
    fit: Callable[[Problem, Resumed], Fit],
    resume: Callable[[Problem], Resumed],
) -> Fit:
    """The fit of `problem`'s level. With enough runs of its own, it may do better alone."""
    alone = in_box_of(below, problem)
    if below.record.resumed and (earlier := resume(alone)).start:
        return _kept(below, alone, earlier, fit)
    logged = any(trial.name == "log" and trial.accepted for trial in below.record.trials)
    box_cox = problem.settings.box_cox
    if box_cox is None and problem.extent.low[-1] > 0 and (logged or _is_fixed(below)):
        box_cox = 0.0
    automatic = problem.settings.choose_warping  # then `obstacles` rules those out, and says so
    parts = tuple(
        name for name in problem.settings.parts if automatic or not PARTS[name].moves_output
    )
    form, output = problem.settings.trend.form, below.parameters.output
    trend = LinkedTrend(form, below.process, output, free=True).knowing(problem.sample.x)
    trend = replace(trend, units=_units(trend, problem.sample, box_cox is not None))
    problem = alone.having(trend=trend, parts=parts, box_cox=box_cox)
    plain = starts.plain(problem, problem.extent.varies[:-1])
    if problem.extent.size < FEW:
        found = fit(problem, Resumed(from_few(problem, plain, below.parameters)))
        found = replace(found, record=replace(found.record, resumed=False))
        return _as_new(replace(found, lower=below))
    problem = problem.having(trend=replace(trend, gain=trend.gain_in(plain.parameters.beta)))
    best = _as_new(replace(fit(problem, Resumed()), lower=below))
    held, model = best.held_out, best.process.model
    x = held.x[:500]
    inherited = model.parameters.trend.at(model.frame, x, model.parameters.inputs.warped(x))
    if np.mean(inherited.variance) < _BURDEN * np.mean(held.scale**2):
        return best
    other = fit(alone, Resumed())
    both = np.intersect1d(held.row, other.held_out.row)
    trial = hear(_evidence(alone, other, both), _evidence(alone, best, both), NAME, WORDS, _ASKED)
    best = best if trial.accepted else replace(other, lower=below)
    return replace(best, record=replace(best.record, trials=(*best.record.trials, trial)))


def _units(trend: LinkedTrend, runs: Runs, by_ratio: bool) -> float:
    """The factor that gives the cheaper level the size of these runs, or else their spread."""
    both = np.array([runs.y[:, 0], trend.output.inverse(trend(runs.x)[0])])
    with np.errstate(all="ignore"):
        ours, theirs = np.exp(np.log(both).mean(axis=1)) if by_ratio else both.std(axis=1)
        varies = by_ratio or theirs > 1e-9 * abs(both[1]).max()
        return float(ours / theirs) if varies and 0 < ours / theirs < np.inf else 1.0


def _kept(
    below: Fit, problem: Problem, earlier: Resumed, fit: Callable[[Problem, Resumed], Fit]
) -> Fit:
    """With the parameters that it had, over what the cheaper fidelity has become."""
    assert earlier.start is not None
    parameters, free = earlier.start
    trend = parameters.trend.following(lambda _: below.process).knowing(problem.sample.x)
    start = Start(replace(parameters, trend=trend), free)
    found = replace(fit(problem.having(trend=trend), earlier._replace(start=start)), lower=below)
    return found if trend.is_exact else _as_new(found)


def _is_fixed(fit: Fit) -> bool:
    """Whether it took the logarithm from the level below it."""
    return not fit.parameters.trend.is_exact and fit.parameters.output.warp is not None


def in_box_of(below: Fit | None, problem: Problem) -> Problem:
    """With a training box that holds any cheaper runs too."""
    if below is None:
        return problem
    low, high, selection = problem.extent.low.copy(), problem.extent.high.copy(), problem.selection
    low[:-1] = selection.moved(np.minimum(low[:-1], below.record.low)[None])
    high[:-1] = selection.moved(np.maximum(high[:-1], below.record.high)[None])
    return replace(problem, extent=problem.extent._replace(low=low, high=high))


def _as_new(fit: Fit) -> Fit:
    """With its held-out runs predicted as new inputs would be: without any cheap run there."""
    held, model = fit.held_out, fit.process.model
    trend = model.parameters.trend
    assert isinstance(trend, LinkedTrend)
    process, (term, variance), gain = trend.process, trend(held.x), trend.gain_in(model.frame.net)
    runs = Runs(process.selection.moved(held.x), held.y[:, None], held.row)
    blocks = map(process.model.merger.separate(runs).take, spans(len(held.y), process.block_rows))
    laws = process.latent(Moments.join([process.leave_out(each)[0] for each in blocks]))
    blind, pull = carried(trend.theirs, trend.output, laws.location)
    added = gain**2 * np.maximum((pull * laws.scale) ** 2 - variance, 0)
    held = held._replace(
        location=held.location + gain * (blind - term), scale=np.sqrt(held.scale**2 + added)
    )
    return replace(fit, held_out=held)


def _evidence(problem: Problem, fit: Fit, rows: Integers) -> Witnesses:
    held = fit.held_out
    at = np.intersect1d(held.row, rows, return_indices=True)[1]
    held = HeldOut._make(each[at] for each in held)
    return evidence_on(problem, fit.process, held.laws(fit.process), held.y)
