"""Test runs of a model of fields, beside its predictions of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.checks import Check, thinned
from dask_svecchia.fields.modes import matching
from dask_svecchia.fields.pairs import Paired
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.surrogate.evidence import count_seen

_ROOM = 4


def tested(
    model: FieldSurrogate, X: Any, fields: Any, executor: Executor | None
) -> tuple[Check, list[str]]:
    """Of those that did not fail, or a sample of them; and notes."""
    flat, name = model.outputs.cells, model.outputs.template.name
    variable = str(name) if isinstance(fields, xr.Dataset) and name in fields else None
    data, training = Paired.of(X, fields, variable), model.runs
    executor = executor or data.executor(model.usage.n_jobs)
    source = matching(model.outputs.basis, data.source)
    blank = np.zeros((source.size, len(training.outputs)))
    runs = (every := model.test_runs(data.scored(blank, executor), None)).load()
    runs = runs.take(np.sort(thinned(runs.row, flat, _ROOM)))
    values, notes = source.load(runs.row, executor)[:, flat.cells], []
    if len(values) < source.size:
        notes.append(f"A random {len(values):,} of the {source.size:,} test runs were used.")
    ended = np.asarray(np.isfinite(values).any(axis=1) & np.isfinite(runs.x).all(axis=1))
    if not ended.any():
        raise InputError("No test run has finite inputs and a field; check the data.")
    if not ended.all():
        notes.append(f"Failed test runs, left out: {np.count_nonzero(~ended):,}.")
    runs = runs.take(ended)
    if seen := count_seen(runs, training, outputs=False):
        notes.append(
            f"{seen:,} of the {len(runs.row):,} test runs are at the inputs of training runs, so "
            "the verdict flatters the model; test it on new runs."
        )
        warn(notes[-1])
    points = replace(model.inputs.points(runs.x), lacking=every.lacking)
    own, (mean, std) = model.moments(*model.asked(points, executor))
    check = Check.of(flat, runs.row, runs.x, values[ended], own(mean), own.std(std))
    check = check if model.usage.drops_failed else check.without_gaps()
    return check.within(model.outputs.bounds), notes
