"""The report on a fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import singledispatch
from pathlib import Path
from typing import Any

from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.storage.readers.names import among
from dask_svecchia.studies.report.failures import failure_section
from dask_svecchia.studies.report.fields import write_field_report
from dask_svecchia.studies.report.page import (
    MOST_LISTED,
    MOST_SECTIONS,
    check_page,
    write_page,
)
from dask_svecchia.studies.report.section import section_of
from dask_svecchia.summary.verdict import Verdict, overall
from dask_svecchia.surrogate.evidence import Evidence, held_out, tested
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of


def write_report(
    model: Any,
    path: str | Path,
    *,
    overwrite: bool = False,
    X: Any = None,
    y: Any = None,
    show: str | Sequence[str] | None = None,
    title: str | None = None,
    executor: Executor | None = None,
) -> dict[str, Verdict]:
    """Write one self-contained web page on whether to trust `model`.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator
        A field is judged as one output, and pictured.
    path : path
        Ending in .html. It replaces an earlier report, or with `overwrite` any file.
    X, y : optional
        Test runs, given as to `fit`. By default the model is judged on the sample of its own
        runs that the fit predicted from all the others.
    show : names, optional
        The outputs that get plots. By default all, or of more than six the worst.
    title : str, optional
    executor : Executor, optional

    Returns
    -------
    dict
        Each output's verdict, whose `accuracy` and `calibration` have a `grade` ("good", "fair"
        or "poor"), a `headline` and `evidence`.
    """
    check_page(path, overwrite=overwrite)
    if X is None and y is not None:
        raise InputError("y was given without X; pass the inputs of the test runs too.")
    return _write_model(surrogate_of(model), path, overwrite, X, y, show, title, executor)


@singledispatch
def _write_model(
    model: Surrogate,
    path: str | Path,
    overwrite: bool,
    X: Any,
    y: Any,
    show: str | Sequence[str] | None,
    title: str | None,
    executor: Executor | None,
) -> dict[str, Verdict]:
    """The page of a model of numbers. Another kind registers its own."""
    evidence = held_out(model) if X is None else tested(model, X, y, executor)
    failures = failure_section(model, executor)
    return _write(evidence, path, overwrite, show, title, X is not None, failures, executor)


_write_model.register(FieldSurrogate, write_field_report)


def write_batch_report(
    models: Mapping[str, Surrogate],
    path: str | Path,
    overwrite: bool,
    show: Sequence[str],
    title: str | None,
    executor: Executor | None,
) -> dict[str, Verdict]:
    """One page on the models of a batch, whose outputs are called SPECIES: OUTPUT."""
    if any(model.outputs.names != model.outputs.processes for model in models.values()):
        raise InputError(
            "Each field needs a page of its own; name one species' model in the batch."
        )
    evidence = [
        replace(each, name=f"{species}: {each.name}")
        for species, model in models.items()
        for each in held_out(model)
    ]
    title = title or f"Emulators of {len(models):,} species"
    return _write(evidence, path, overwrite, show, title, False, None, executor)


def _write(
    evidence: Sequence[Evidence],
    path: str | Path,
    overwrite: bool,
    show: str | Sequence[str] | None,
    title: str | None,
    tested: bool,
    failures: Any,
    executor: Executor | None,
) -> dict[str, Verdict]:
    outputs, model = [each.name for each in evidence], evidence[0].model
    names = among(outputs, show or ())
    if unknown := [name for name in names if name not in outputs]:
        known = ", ".join(outputs[:20]) + ", ..." * (len(outputs) > 20)
        raise InputError(f"The model has no output {unknown[0]!r}; choose from {known}.")
    ranked = sorted(evidence, key=lambda each: (each.verdict.rank, each.share), reverse=True)
    shown = [each for each in ranked if each.name in names] or ranked[:MOST_SECTIONS]
    about = f"{len(ranked):,} outputs" if len(ranked) > 1 else ranked[0].name
    write_page(
        "model.html",
        path,
        overwrite,
        title=title or f"Emulator of {about}",
        runs=max(each.runs for each in evidence),
        inputs=len(model.inputs.names),
        outputs=len(ranked),
        tested=tested,
        calibrated=model.usage.corrected,
        overall=overall([each.verdict for each in ranked], "outputs"),
        listed=ranked[:MOST_LISTED],
        anchors={each.name: k for k, each in enumerate(shown)},
        sections=[section_of(each, executor) for each in shown],
        failures=failures,
    )
    return {each.name: each.verdict for each in evidence}
