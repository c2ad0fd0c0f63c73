"""What the user should be told about a fit: notes, warnings, and doubts about the data."""

import math
from textwrap import shorten
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.error_bars import Corrected
from dask_svecchia.fit.fisher_scoring import OUT_OF_STEPS, Estimate
from dask_svecchia.fit.grid_error import Between
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.results_as_inputs import is_farthest_first, results_among
from dask_svecchia.fit.sentinels import sentinel_warning

STILL_IMPROVING = "The transforms were still improving; a larger max_iter may lower the error."

_USELESS = 0.97  # a held-out error above this share of the output's spread explains nothing
_FINE, _USUAL_STEPS = 0.1, 40  # one below this needs no more steps, unless fewer were allowed
_LISTED_LEVELS = 12
_PASSING = 0.01  # the share of held-out intervals that must pass a natural limit


def notes(problem: Problem, found: Corrected, repeats: int) -> list[str]:
    """What is worth knowing, and is no fault."""
    extent, estimate, model = problem.extent, found.estimation.estimate, found.process.model
    names, inputs = np.array(problem.cells.dataset.inputs), estimate.parameters.inputs
    varies, notes = extent.varies[:-1], []
    if extent.failed:
        notes.append(f"Left out {extent.failed:,} failed run{'s' * (extent.failed > 1)}.")
    if repeats:
        notes.append(
            f"Merged {repeats:,} repeated run{'s' * (repeats > 1)} into the first at its inputs."
        )
    if problem.grouped:
        notes.append("Runs were held out with their groups, so errors are those of new groups.")
    if not extent.varies[-1]:
        return [*notes, f"The output is constant, at {extent.low[-1]:.10g}."]
    if (constant := ~varies & (np.arange(len(names)) != problem.settings.fidelity)).any():
        notes.append(f"Constant inputs, whose effect cannot be learned: {_some(names[constant])}.")
    if (idle := varies & (model.relevance == 0)).any():
        notes.append(f"Inputs with no effect that the runs can show: {_some(names[idle])}.")
    u = inputs.unit(problem.sample.x[:1000])[:, varies]
    for k in range(1, u.shape[1] if len(u) > 10 else 0):
        if (same := (abs(u[:, :k] - u[:, k, None]) < 1e-9).all(axis=0)).any():
            twin = int(np.argmax(same))
            pair = f"{names[varies][twin]} and {names[varies][k]}"
            raw = problem.sample.x[:1000, varies][:, [twin, k]]
            how = "in a straight-line relation" if np.ptp(raw, axis=1).any() else "identical"
            notes.append(f"Inputs {pair} are {how}, so their effects cannot be told apart.")
    notes += [_levels(problem, each) for each in found.between if _worth_a_note(found, each)]
    notes += _bounds(problem, found)
    if _still_improving(estimate):
        notes.append(STILL_IMPROVING)
    elif not estimate.converged and _is_fine(problem, found):
        notes.append(f"Estimation ended as {estimate.stopped}, but held-out runs show no harm.")
    if jittered := estimate.likelihood.jittered + np.count_nonzero(found.held_out.raised):
        notes.append(f"{jittered:,} nearly singular blocks needed more than the least jitter.")
    if jitter := model.jitter:
        notes.append(f"Predictions add a jitter of {jitter:g}, which lowered the held-out error.")
    return notes


def doubts(problem: Problem, found: Corrected) -> list[str]:
    """Warnings that the data are not what they seem, so that no held-out error can be trusted."""
    data, sample, held = problem.cells.dataset, problem.sample, found.held_out
    sentinels = sentinel_warning(problem, held.y, found.laws.quantile(0.5) - held.y)
    doubts = [sentinels] if sentinels else []
    numbers = np.setdiff1d(range(len(data.inputs)), [*problem.counts])
    x = sample.x[:, numbers]
    meant = data.chosen or is_farthest_first(x[np.argsort(sample.row)])
    suspects = ([], []) if meant else results_among(x, sample.y[:, 0])
    copies, results = ([data.inputs[k] for k in numbers[each]] for each in suspects)
    if problem.name in data.inputs and np.array_equal(
        sample.x[:, data.inputs.index(problem.name)], sample.y[:, 0]
    ):
        doubts.append(f"The output {problem.name} is also an input; drop that column from X.")
    elif copies or results:
        named = [*(f"{name} (a near-copy of {problem.name})" for name in copies), *results]
        doubts.append(
            "Inputs that look like results of the simulator, not settings of it: "
            f"{shorten(', '.join(named), 600)}. If so, they flatter the held-out error, and new "
            "queries will lack them; name the true inputs with --inputs, or leave these out with "
            "--exclude (in Python, drop them from X)."
        )
    return doubts


def warnings(problem: Problem, found: Corrected, doubts: list[str]) -> list[str]:
    """What may make the emulator or its error bars wrong."""
    estimate, warnings = found.estimation.estimate, [*problem.cells.dataset.cautions, *doubts]
    if problem.sample.group is not None and not problem.grouped:
        warnings.append(
            "One group holds most of the runs, so they were held out singly, which flatters the "
            "error on other groups."
        )
    if doubts:  # they would be the cause of what follows
        return warnings
    if problem.settings.correction != "local" and between_levels(found) > 3 * found.rmse:
        warnings.append(
            f"Between the levels of its inputs, {problem.name} may be far less accurate than the "
            'intervals say; calibration="local" (--calibration local) widens them there.'
        )
    if estimate.saturated:
        warnings.append(
            f"The emulator of {problem.name} has {len(estimate.free.names):,} parameters for "
            f"{estimate.likelihood.runs:,} runs, so new runs may err several times as much as the "
            "held-out ones; test it on new runs, or add runs."
        )
    if not (estimate.converged or _is_fine(problem, found) or _still_improving(estimate)):
        warnings.append(
            f"The fit of {problem.name} did not converge: {estimate.stopped}. Check its error"
            + ("; a larger max_iter may help." if estimate.stopped == OUT_OF_STEPS else ".")
        )
    if (
        problem.extent.varies[-1]
        and problem.settings.trend.is_exact
        and found.rmse > _USELESS * np.std(found.held_out.y)
    ):
        warnings.append(
            f"The emulator of {problem.name} does no better than the mean on held-out runs; add "
            "runs, check the columns, or leave out inputs that cannot matter."
        )
    return warnings


def _is_fine(problem: Problem, found: Corrected) -> bool:
    cut_short = found.estimation.estimate.stopped == OUT_OF_STEPS
    cut_short &= problem.settings.max_iter < _USUAL_STEPS
    return not cut_short and bool(found.rmse < _FINE * np.std(found.held_out.y))


def between_levels(found: Corrected) -> float:
    """The RMSE that queries between levels add. None is expected between the values of a flag."""
    return math.sqrt(sum(each.square for each in found.between if not _is_flag(each)))


def _some(names: Any) -> str:
    rest = len(names) - _LISTED_LEVELS
    return ", ".join(names[:_LISTED_LEVELS]) + f" and {rest:,} more" * (rest > 0)


def _is_flag(between: Between) -> bool:
    return np.array_equal(between.ends, [[0, 0], [1, 1]])


def _worth_a_note(found: Corrected, between: Between) -> bool:
    few = len(between.gaps.ends) <= _LISTED_LEVELS
    return not _is_flag(between) and (few or math.sqrt(between.square) > found.rmse)


def _levels(problem: Problem, between: Between) -> str:
    levels: Floats = between.ends.mean(axis=1)
    listed = ", ".join(f"{level:.4g}" for level in levels)
    if len(levels) > _LISTED_LEVELS:
        listed = f"{levels[0]:.4g} to {levels[-1]:.4g}"
    return (
        f"{problem.cells.dataset.inputs[between.gaps.input]} was run at only {len(levels)} levels "
        f"({listed}). Between them, expect an added error of about {math.sqrt(between.square):.2g}"
        "; runs at other values would lower it."
    )


def _bounds(problem: Problem, found: Corrected) -> list[str]:
    """Suggest bounds where runs pile up on an end, or where intervals pass a natural limit."""
    y, extent = problem.sample.y[:, 0], problem.extent
    low, high = extent.low[-1], extent.high[-1]
    if found.process.model.parameters.output.bounded or len(y) < 20:
        return []
    piled = problem.piled
    lower, upper = found.laws.interval()
    floor = low if piled[0] else 0.0 if low >= 0 and np.mean(lower < 0) > _PASSING else None
    whole = next((top for top in (1.0, 100.0) if low >= 0 and 0.9 * top < high <= top), math.inf)
    ceiling = high if piled[1] else whole if np.mean(upper > whole) > _PASSING else None
    if floor is None and ceiling is None:
        return []
    ends = [None if end is None else float(end) for end in (floor, ceiling)]
    side = " or ".join(
        f"{word} {end:.6g}"
        for word, end in zip(("below", "above"), ends, strict=True)
        if end is not None
    )
    flag = ":".join("" if end is None else repr(end).removesuffix(".0") for end in ends)
    return [
        f"No run of {problem.name} is {side}, but predictions can be. If it cannot be, pass "
        f"output_bounds={tuple(ends)} (--output-bounds={flag})."
    ]


def _still_improving(found: Estimate) -> bool:
    """Transforms can simplify a smooth simulator almost without end, which is no fault."""
    return found.stopped == OUT_OF_STEPS and bool(found.free.parts)
