"""One output's fit as plain values and an array, and back, without changing a bit."""

from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.problem import HeldOut
from dask_svecchia.fit.record import Fit
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.codec import decode
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection

_HELD_OUT = ("row", "y", "location", "scale", "raised")  # the first columns; the inputs follow


def entries_of(fit: Fit) -> dict[str, Any]:
    """All but its runs and held-out runs, for `encode`."""
    selection = fit.process.selection
    return {
        "model": fit.process.model,
        "record": fit.record,
        "held_out": len(fit.held_out.y),
        "failed_values": selection.failed_values,
        "level": selection.level,
        "dropped": selection.dropped,
        "lower": fit.lower and entries_of(fit.lower),
    }


def held_out_rows(fit: Fit) -> Floats:
    """Those of each fidelity in turn."""
    held = (attrgetter(*_HELD_OUT, "x")(level.held_out) for level in fit.levels)
    return np.vstack([*map(np.column_stack, held)])


def fit_from(
    written: dict[str, Any],
    rows: Floats,
    cells: Cells,
    output: int,
    trend: str | Callable[[Floats], Any],
    executor: Executor,
) -> Fit:
    """From its encoded entries, and `rows` that begin with its held-out runs."""
    fit: Fit | None = None
    for entries in _fidelities(written):
        level = decode(entries | {"lower": None}, form=trend, process=fit and fit.process)
        own, rows = np.split(rows, [level["held_out"]])
        picked = Selection(output, None, level["failed_values"], level["level"], level["dropped"])
        process = Process.of(level["model"], cells, picked, executor)
        fit = Fit(process, level["record"], _held_out(own), fit)
    assert fit is not None
    return fit


def _fidelities(output: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """From the cheapest up."""
    if output["lower"]:
        yield from _fidelities(output["lower"])
    yield output


def _held_out(rows: Floats) -> HeldOut:
    row, y, location, scale, raised = rows.T[: len(_HELD_OUT)]
    return HeldOut(row.astype(np.int64), rows[:, len(_HELD_OUT) :], y, location, scale, raised)
