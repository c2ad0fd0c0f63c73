"""The report on a model of fields."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, warn
from dask_svecchia.estimators.fields import FieldEmulator
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.checks import Check, thinned
from dask_svecchia.fields.pairs import Paired
from dask_svecchia.fields.summary import FieldSummary, relevance
from dask_svecchia.fields.surrogate import score_moments
from dask_svecchia.studies.report import field_plots
from dask_svecchia.studies.report.failures import failure_section
from dask_svecchia.studies.report.page import Cases, panels, write_page
from dask_svecchia.summary.verdict import Verdict
from dask_svecchia.summary.wording import verdict_of
from dask_svecchia.surrogate.evidence import count_seen

_CASES, _ROOM = 4000, 4


def write_field_report(
    model: FieldEmulator,
    path: str | Path,
    overwrite: bool,
    X: Any,
    fields: Any,
    title: str | None,
    executor: Executor | None,
) -> dict[str, Verdict]:
    """`write_report`, which judges a field as one output."""
    flat, inner = model._flat_basis(), model.model_
    check, notes = (model._check(), []) if X is None else _tested(model, X, fields, executor)
    if check is None:
        raise InputError(
            "This model keeps none of its own fields to be judged on; fit it again, or pass test "
            "runs with X and y (--test and --fields)."
        )
    summary = FieldSummary.of(inner.fits_, model.basis_, check)
    verdict = verdict_of(summary.facts)
    sample, worst = (
        Cases(table[:, 0].astype(int), table[:, 5:], *table[:, [1, 2, 4]].T)
        for table in check.cases(_CASES)
    )
    write_page(
        "fields.html",
        path,
        overwrite,
        title=title or f"Emulator of {flat.name}",
        summary=summary,
        tested=X is not None,
        verdict=verdict,
        notes=[*notes, *summary.facts["notes"]],
        panels=panels(
            inner.inputs_, relevance(inner.fits_, flat), sample, worst, 4, inner._categories
        ),
        failures=failure_section(inner, executor),
        **_pictures(model, check),
    )
    return {flat.name: verdict}


def _tested(
    model: FieldEmulator, X: Any, fields: Any, executor: Executor | None
) -> tuple[Check, list[str]]:
    flat, inner, name = model._flat_basis(), model.model_, model.basis_.mean.name
    variable = str(name) if isinstance(fields, xr.Dataset) and name in fields else None
    data, training = Paired.of(X, fields, variable), inner.fits_[0].process.cells.dataset
    executor, source = executor or data.executor(inner.n_jobs), model.basis_._matching(data.source)
    blank = np.zeros((source.size, len(training.outputs)))
    runs = inner._like_runs(data.scored(blank, executor), None).load()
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
    moments = score_moments(inner, runs.x, executor=executor)
    return Check.of(flat, runs.row, runs.x, values[ended], *moments), notes


def _pictures(model: FieldEmulator, check: Check) -> dict[str, Any]:
    flat, unflattened = check.flat, model.basis_._unflattened
    spread = _rms(check.actual - flat.mean, 0)
    where = field_plots.view(unflattened(spread))

    def shown(values: Floats) -> xr.DataArray:
        return unflattened(values).isel(where)

    def drawn(fields: dict[str, Floats], **options: Any) -> list[str]:
        return field_plots.draw({label: shown(v) for label, v in fields.items()}, **options)

    groups = {
        ("The mean field", "Of the training runs."): drawn({"mean": flat.mean}),
        (
            "Error in each cell",
            "The RMSE should match the error bars, well under the spread.",
        ): drawn(
            {
                "RMSE": _rms(check.actual - check.mean, 0),
                "error bars": _rms(check.std, 0),
                "spread": spread,
            },
            log=True,
        ),
    }
    ranked = np.argsort(_rms(check.errors, 1), kind="stable")
    for kind, i in (("A typical run", ranked[len(ranked) // 2]), ("The worst run", ranked[-1])):
        actual, mean, half = (
            check.actual[i] - flat.mean,
            check.mean[i] - flat.mean,
            1.96 * check.std[i],
        )
        band = shown(mean - half), shown(mean + half)
        pictures = drawn({"predicted": mean, "actual": actual}, band=band)
        pictures += drawn(
            {"actual less predicted": actual - mean}, band=(shown(-half), shown(half))
        )
        words = "Less the mean field." + " The band is the 95% interval." * (band[0].ndim == 1)
        groups[f"{kind}: row {check.row[i]}", words] = pictures
    places = ", ".join(f"{d} = {model.basis_.mean[d].to_numpy()[i]}" for d, i in where.items())
    return {"groups": groups, "sliced": places}


def _rms(values: Floats, axis: int) -> Floats:
    return np.sqrt(np.mean(values**2, axis=axis))
