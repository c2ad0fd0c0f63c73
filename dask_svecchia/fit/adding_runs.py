"""Add runs to fitted outputs, keeping their parameters or refitting from them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit import starts
from dask_svecchia.fit.driver import fit_output, make_cells
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.starts import Resumed, Start
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import LEAST_VARIANCE
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.terms.shared import offer_behind
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.runs import Dataset, Piece, Runs, piece_rows
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of

_GROWN = 1.2  # past this growth of its span, an input's warp or idleness is judged again
_OUTGROWN, _SLIGHT = 2.0, 1e-4  # runs should lower the error; the second is a share of the spread


def add_runs(
    fits: Sequence[Fit],
    new: Dataset,
    settings: Settings,
    refit: bool,
    executor: Executor,
    scratch: Scratch,
) -> list[Fit]:
    """The fits given `new` too, which has their columns. Its rows are numbered on from theirs."""
    old = fits[0].process.cells.dataset
    first = new.pieces[0].load()
    if (first.noise is not None) != fits[0].process.model.observation.known_noise:
        raise InputError("Pass known noise variances with both the old and new runs, or neither.")
    if (grouped := old.pieces[0].load().group is not None) != (first.group is not None):
        raise InputError(
            "The model's runs have groups; give the new runs' with groups (--group)."
            if grouped
            else "The model's runs have no groups; leave them out of the new runs too, or fit "
            "afresh to all the runs with their groups."
        )
    with scratch.section() as section:
        rows = piece_rows(len(old.inputs) + len(old.outputs))
        spills, lasts = zip(*executor.map(partial(_by_row, rows, section), old.pieces), strict=True)
        pieces: tuple[Piece, ...] = (
            *(Deferred(each.size, _in_row_order, (each,)) for each in buckets_of(spills)),
            *(Deferred(each.size, _renumbered, (each, max(lasts) + 1)) for each in new.pieces),
        )
        cautions = tuple(dict.fromkeys(old.cautions + new.cautions))
        dataset = replace(old, pieces=pieces, cautions=cautions, categories=new.categories)
        cells = make_cells(dataset, settings, executor, scratch)
        trends = (each.levels[0].process.model.term(Learned) for each in fits)
        taken = zip(old.outputs, map(offer_behind, trends), strict=True)
        settings = replace(settings, offers={name: offer for name, offer in taken if offer})
        fit = partial(fit_output, dataset, cells, settings, executor, scratch)
        found = []
        for k, before in enumerate(fits):
            after = fit(Selection(k), partial(_resumed, before, refit))
            after = after.changed(partial(_with_history, before, refit))
            afresh = refit and any(level.record.outgrown for level in after.levels)
            found.append(fit(Selection(k)) if afresh else after)
        return found


def _resumed(fit: Fit, refit: bool, problem: Problem) -> Resumed:
    """With `refit`, every fidelity but the cheapest is fitted afresh on top of that one."""
    before = _same_fidelity(fit, problem.selection)
    if before is None or (refit and before.lower):
        return Resumed()
    known = {each.input: each.codes for each in before.parameters.inputs.categories}
    if not all(np.isin(each[0], known.get(k, ())).all() for k, each in problem.counts.items()):
        return Resumed()
    start = _resume(before, refit, problem)
    return Resumed(start, before.process.model.term(Learned) if start and not refit else None)


def _same_fidelity(fit: Fit, selection: Selection) -> Fit | None:
    return next((f for f in fit.levels if f.process.selection.level == selection.level), None)


def _resume(before: Fit, refit: bool, problem: Problem) -> Start | None:
    """Where to go on from; None if nothing was estimated, or what was may no longer hold."""
    record, old, extent = before.record, before.parameters, problem.extent
    width = record.high - record.low
    grown = extent.varies[:-1] & (extent.span[:-1] > _GROWN * width)
    woken = grown & (old.inputs.relevance == 0) & (problem.settings.ranges is None)
    starts.box_cox(problem.settings, extent)  # the new outputs must be positive too
    if woken.any() or (old.variance <= LEAST_VARIANCE and extent.varies[-1]):
        return None
    logs = [trial.name for trial in record.trials if trial.accepted and trial.name in starts.LOGS]
    logged = "log" in logs or (old.output.warp and not old.output.warp.power.any())
    if logged and extent.low[-1] <= 0 <= extent.high[-1]:
        return None
    if not refit:
        given = problem.settings.plain_because and not (record.free.names or record.trials)
        return None if given else Start(old, Free())
    if grown[record.free["bend"]].any():  # a warp says nothing of what lies beyond its box
        return None
    base = starts.plain(problem, old.inputs.relevance > 0, logs).parameters
    scales = old.inputs.scales.copy()
    scales[: len(base.inputs.span)] *= base.inputs.span / old.inputs.span
    inputs = replace(old.inputs, low=base.inputs.low, span=base.inputs.span, scales=scales)
    output = base.output
    if "output_bend" in record.free:
        output = replace(output, warp=old.output.warp)
    variance = old.variance * (old.output.scale / output.scale) ** 2
    return Start(
        replace(old, inputs=inputs, output=output, variance=variance, beta=base.beta), record.free
    )


def _with_history(fit: Fit, refit: bool, after: Fit) -> Fit:
    """`after`, remembering how the form of its model, and any kept parameters, were found."""
    if not (after.record.resumed and (before := _same_fidelity(fit, after.process.selection))):
        return after
    estimation = ["free", "errors", "estimated_from", "iterations", "converged", "stopped"]
    history = {name: getattr(before.record, name) for name in (() if refit else estimation)}
    again = {"all runs", *(trial.name for trial in after.record.trials)}
    if after.parameters.output.warp is None and before.parameters.output.warp is not None:
        again |= starts.OUTPUT_WARPS
    trials = (*(t for t in before.record.trials if t.name not in again), *after.record.trials)
    first = before.record.first_rmse or before.rmse
    record = replace(after.record, trials=trials, first_rmse=first, **history)
    if record.free.names and after.rmse > _OUTGROWN * first + _SLIGHT * np.std(after.held_out.y):
        name = after.process.cells.dataset.outputs[after.process.selection.output]
        warning = (
            f"The added runs are unlike those that {name} was fitted to: its held-out error has "
            f"grown from {first:.3g} to {after.rmse:.3g}. Update with refit=True (--refit), or fit "
            "afresh to all the runs."
        )
        record = replace(record, outgrown=True, warnings=(*record.warnings, warning))
    return replace(after, record=record)


def _by_row(rows: int, scratch: Scratch, piece: Piece) -> tuple[Spill, int]:
    runs = piece.load()
    return Spill.of(runs.arrays(), runs.row // rows, scratch), int(np.max(runs.row))


def _in_row_order(bucket: Bucket) -> Runs:
    return Runs(**bucket.load(by="row"))


def _renumbered(piece: Piece, first: int) -> Runs:
    runs = piece.load()
    return runs._replace(row=runs.row + first)
