"""Outputs that look like a simulator's way of saying that it failed: −999, 1e30, a lone 0."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.fit.problem import Problem
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.runs import Piece

_FEWEST_VALUES = 12  # with fewer, no value stands apart
_MOST_SUSPECTS, _SHOWN_ROWS = 4, 8
# How far past all the other outputs a value must lie, in widths of their range:
_TYPED_GAP, _WHOLE_GAP, _ANY_GAP = 0.25, 3.0, 1e6  # if typed; if all are typed; if it is not
_FORESEEN = 0.05  # of the distance from the median
_SURPRISE = 8.0  # times the held-out error that nine in ten other runs stay within


def sentinel_warning(problem: Problem, y: Floats, errors: Floats) -> str | None:
    """Name any such values and their rows. `errors` are those of the held-out outputs `y`."""
    extent, bounds = problem.extent, problem.bounds
    outputs = np.r_[problem.sample.y[:, 0], extent.low[-1], extent.high[-1]]
    distinct = np.unique(outputs)
    if len(distinct) < _FEWEST_VALUES:
        return None
    apart = _set_apart(distinct, problem.sample.y[:, 0])
    found = {*(v for v in apart if not _foreseen(v, y, errors)), *_unforeseen(y, abs(errors))}
    if not (values := sorted(found - set(bounds))[:_MOST_SUSPECTS]):
        return None
    find = partial(_rows, problem.selection, values)
    rows = np.sort(np.concatenate(problem.executor.map(find, problem.cells.dataset.pieces)))
    typed = [f"{value:.9g}" for value in values]
    every = [*(f"{value:.9g}" for value in problem.settings.failed_values), *typed]
    return (
        f"{problem.name} is {' or '.join(typed)} in {rows_in_words(rows.tolist())}, unlike the "
        "runs around. If that marks a failed run, it ruins the emulator; pass "
        f"failed_values=[{', '.join(every)}] (--failed-values={','.join(every)})."
    )


def rows_in_words(rows: Sequence[int]) -> str:
    shown = ", ".join(map(str, rows[:_SHOWN_ROWS]))
    more = f" and {len(rows) - _SHOWN_ROWS:,} more" * (len(rows) > _SHOWN_ROWS)
    return f"row{'s' * (len(rows) > 1)} {shown}{more} (counting from 0)"


def _typed(values: Floats) -> Mask:
    """Whether each was more likely written by a person than computed: 0, −1, 1e30, −9999.9."""
    digits = [f"{abs(value):.6e}"[:8].replace(".", "").rstrip("0") for value in values]
    return np.array([len(each) <= 1 or (len(set(each)) == 1 and len(each) > 2) for each in digits])


def _set_apart(distinct: Floats, y: Floats) -> list[float]:
    """The outermost values, if a wide gap parts them from the rest."""
    usual = _typed(distinct[:: -(-len(distinct) // 200)]).mean() > 0.1
    middle, found = distinct[_MOST_SUSPECTS:-_MOST_SUSPECTS], []
    repeats = len(distinct) < 0.5 * len(y) and np.isin(y, middle).sum() > 1.5 * len(middle)
    for ends in (distinct[_MOST_SUSPECTS::-1], distinct[-_MOST_SUSPECTS - 1 :]):
        far_end = middle[-1] if ends[0] == middle[0] else middle[0]
        marked = _typed(ends) | [np.count_nonzero(y == end) > 2 and not repeats for end in ends]
        least = np.where(marked, _WHOLE_GAP if usual else _TYPED_GAP, _ANY_GAP)[1:]
        apart = abs(np.diff(ends)) > least * abs(ends[:-1] - far_end)
        found += ends[1:][np.logical_or.accumulate(apart)].tolist()
    return found


def _foreseen(value: float, y: Floats, errors: Floats) -> bool:
    """Whether the other runs predict every run with this value, as they do a skewed output's."""
    own = abs(errors[y == value])
    return bool(len(own) and own.max() < _FORESEEN * abs(value - np.median(y)))


def _unforeseen(y: Floats, errors: Floats) -> list[float]:
    """Typed values amid computed ones, if the other runs predict something quite different."""
    values = np.unique(y[errors > _SURPRISE * np.quantile(errors, 0.9)])
    if not len(values) or _typed(y[:200]).mean() > 0.1:
        return []
    least = max(_SURPRISE * np.quantile(errors, 0.9), 0.01 * np.std(y))
    return [v for v in values[_typed(values)].tolist() if np.median(errors[y == v]) > least]


def _rows(selection: Selection, values: list[float], piece: Piece) -> Integers:
    runs = selection(piece.load())
    return runs.row[np.isin(runs.y[:, 0], values)]
