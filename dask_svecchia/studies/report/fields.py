"""The report on a model of fields."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.checks import Check
from dask_svecchia.fields.evidence import tested
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.studies.report import field_plots
from dask_svecchia.studies.report.failures import failure_section
from dask_svecchia.studies.report.page import Cases, panels, write_page
from dask_svecchia.summary.verdict import Verdict
from dask_svecchia.summary.wording import verdict_of

_CASES = 4000


def write_field_report(
    model: FieldSurrogate,
    path: str | Path,
    overwrite: bool,
    X: Any,
    fields: Any,
    show: Any,
    title: str | None,
    executor: Executor | None,
) -> dict[str, Verdict]:
    """`write_report`, which judges a field as one output."""
    if show:
        raise InputError("A model of fields has one output, the field; leave out show.")
    flat, inputs = model.outputs.cells, model.inputs
    check, notes = (model.held_out(), []) if X is None else tested(model, X, fields, executor)
    if check is None:
        raise InputError(
            "This model keeps none of its own fields to be judged on; fit it again, or pass test "
            "runs with X and y (--test and --fields)."
        )
    summary = model.summary(check)
    verdict, relevance = verdict_of(summary.facts), np.array([*summary.facts["relevance"].values()])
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
        panels=panels(inputs.names, relevance, sample, worst, 4, inputs.categories),
        failures=failure_section(model, executor),
        **_pictures(check),
    )
    return {flat.name: verdict}


def _pictures(check: Check) -> dict[str, Any]:
    flat, unflattened = check.flat, check.flat.unflattened
    spread = check.rms(check.actual - flat.mean)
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
                "RMSE": check.rms(check.actual - check.mean),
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
    places = ", ".join(f"{d} = {flat.template[d].to_numpy()[i]}" for d, i in where.items())
    return {"groups": groups, "sliced": places}


def _rms(values: Floats, axis: int) -> Floats:
    return np.sqrt(np.mean(values**2, axis=axis))
