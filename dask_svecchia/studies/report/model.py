"""The report on a fitted model."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_svecchia.emulator import ScaledVecchia
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp.summary import Summary
from dask_svecchia.studies import scores
from dask_svecchia.studies.fields.emulator import FieldEmulator
from dask_svecchia.studies.report import plots
from dask_svecchia.studies.report.evidence import Evidence, held_out, tested
from dask_svecchia.studies.report.failures import failure_section
from dask_svecchia.studies.report.fields import write_field_report
from dask_svecchia.studies.report.page import (
    MOST_LISTED,
    MOST_SECTIONS,
    Cases,
    check_page,
    panels,
    picture,
    write_page,
)
from dask_svecchia.studies.report.verdict import Verdict, overall
from dask_svecchia.studies.sensitivity import main_effects

_EFFECTS = 6


def write_report(
    model: ScaledVecchia | FieldEmulator,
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
    if isinstance(model, FieldEmulator):
        if show:
            raise InputError("A model of fields has one output, the field; leave out show.")
        return write_field_report(model, path, overwrite, X, y, title, executor)
    if not hasattr(model, "fits_"):
        raise InputError("A report needs a fitted ScaledVecchia; call fit or load first.")
    names = [show] if isinstance(show, str) else list(show or ())
    if unknown := [name for name in names if name not in model.outputs_]:
        known = ", ".join(model.outputs_[:20]) + ", ..." * (len(model.outputs_) > 20)
        raise InputError(f"The model has no output {unknown[0]!r}; choose from {known}.")
    evidence = held_out(model) if X is None else tested(model, X, y, executor)
    ranked = sorted(evidence, key=lambda each: (each.verdict.rank, each.share), reverse=True)
    shown = [each for each in ranked if each.name in names] or ranked[:MOST_SECTIONS]
    about = f"{len(ranked):,} outputs" if len(ranked) > 1 else ranked[0].name
    write_page(
        "model.html",
        path,
        overwrite,
        title=title or f"Emulator of {about}",
        runs=max(sum(level.record.runs for level in fit.levels) for fit in model.fits_),
        inputs=len(model.inputs_),
        outputs=len(ranked),
        tested=X is not None,
        calibrated=model.calibration is not None,
        overall=overall([each.verdict for each in ranked], "outputs"),
        listed=ranked[:MOST_LISTED],
        anchors={each.name: k for k, each in enumerate(shown)},
        sections=[_section(model, each, executor) for each in shown],
        failures=failure_section(model, executor),
    )
    return {each.name: each.verdict for each in evidence}


def _section(model: ScaledVecchia, each: Evidence, executor: Executor | None) -> dict[str, Any]:
    summary, relevance = Summary.of([each.fit]), each.fit.process.model.relevance
    section = {
        "name": each.name,
        "verdict": each.verdict,
        "warnings": each.fit.warnings,
        "notes": (*each.notes, *each.fit.record.notes),
        "summary": str(summary),
        "panels": None,
    }
    if not each.spread:
        return section
    cases = Cases(each.row, each.x, each.y, each.laws.mean, each.laws.standardized(each.y))
    return section | {
        "scores": scores.score(each.laws, each.y),
        "noise": summary.outputs[each.name]["noise_std"],
        "panels": panels(model.inputs_, relevance, cases, cases, 8, model._categories),
        "effects": _effects(model, each, executor),
    }


def _effects(model: ScaledVecchia, each: Evidence, executor: Executor | None) -> dict[str, str]:
    """Pictures of the largest main effects, all on one scale."""
    if not each.fit.process.model.relevance.any():
        return {}
    alone = copy.copy(model)  # so that the outputs that are not shown cost nothing
    alone.fits_, alone.outputs_ = (each.fit,), (each.name,)
    samples = 128 if len(model.inputs_) <= 10 else 32
    table = main_effects(alone, points=15, samples=samples, executor=executor)
    curves = table.groupby("input", sort=False)
    low, high = table["mean"].min(), table["mean"].max()
    margin = 0.05 * max(high - low, 0.2 * each.spread)

    def draw(name: str, ax: Any) -> None:
        curve = curves.get_group(name)
        plots.plot_main_effect(curve["value"], curve["mean"], name, ax=ax)
        ax.set_ylim(low - margin, high + margin)

    largest = curves["effect"].agg(lambda effect: (effect**2).mean()).nlargest(_EFFECTS).index
    return {name: picture(draw, name, size=(2.3, 1.75)) for name in largest}
