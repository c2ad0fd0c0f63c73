"""The reports on a calibration and on a history match."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.studies.calibration.checks import DOMINANT
from dask_svecchia.studies.calibration.identifiability import (
    credible_shares,
    grade,
    identifiability,
)
from dask_svecchia.studies.calibration.match import Match
from dask_svecchia.studies.calibration.posterior import Posterior
from dask_svecchia.studies.calibration.summaries import digits, percent
from dask_svecchia.studies.report import calibration_plots as drawn, plots
from dask_svecchia.studies.report.page import (
    MOST_LISTED,
    MOST_SECTIONS,
    check_page,
    picture,
    write_page,
)
from dask_svecchia.summary.verdict import Finding, Grade

_MOST_PAIRED, _MOST_PLOTTED = 8, 30
_NARROW = 0.12  # a parameter with less of its width left needs a picture close up
_HEADLINES: dict[str, tuple[Grade, str]] = {
    "convergence": ("poor", "Not converged"),
    "conflict": ("poor", "The observations cannot be explained"),
    "empty": ("poor", "Nothing remains"),
    "bounds": ("fair", "Pressed against the prior's edge"),
    "emulator": ("fair", "The emulator limits the result"),
    "vague": ("fair", "A conflict may be hidden"),
    "extrapolation": ("fair", "Beyond the runs"),
    "risk": ("fair", "The truth may have been ruled out"),
}


def write_calibration_report(
    result: Posterior | Match,
    path: str | Path,
    *,
    overwrite: bool = False,
    title: str | None = None,
) -> None:
    """Write one self-contained web page of what observations say of the parameters.

    Parameters
    ----------
    result : Posterior or Match
        From `calibrate` or `history_match`.
    path, overwrite, title
        As in `write_report`.
    """
    check_page(path, overwrite=overwrite)
    own = _of_posterior(result) if isinstance(result, Posterior) else _of_match(result)
    prior, table, summary = result.prior, result.predictions, result.summary()
    shares = credible_shares(prior, result.theta)
    worst = np.argsort(-abs(table["misfit"].to_numpy()), kind="stable")
    labels = {i: result.observed.label(i) for i in worst[:MOST_LISTED]}
    plotted = np.sort(worst[:_MOST_PLOTTED])
    names = [labels[i].partition(" (")[2][:-1] for i in plotted]
    size = (6.4, 0.8 + 0.22 * len(plotted))
    alarms = [Finding(*_HEADLINES[kind], text) for kind, text in result.warnings.items()]
    write_page(
        "calibration.html",
        path,
        overwrite,
        **own | {"title": title or own["title"], "findings": alarms + own["findings"]},
        rows=len(table),
        notes=[*result.observed.notes, *prior.notes],
        identifiability=identifiability(prior, result.theta) if len(summary) else [],
        parameters=[_row(row, shares) for row in result.spelled_out.to_dict("records")],
        pairs=_pairs(result, list(shares)[:_MOST_PAIRED]),
        unpaired=len(shares) > _MOST_PAIRED and _MOST_PAIRED,
        misfits=picture(drawn.plot_misfits, table.iloc[plotted], names, size=size),
        spread=len(table) > _MOST_PLOTTED and picture(plots.plot_errors, table["misfit"]),
        curves=_curves(table, result.observed.table.shape[1]),
        listed=[
            {"label": label, "digits": digits(table["value"].iloc[i], table["std"].iloc[i])}
            | table.iloc[i].to_dict()
            for i, label in labels.items()
        ],
    )


def _row(row: dict[str, Any], shares: Mapping[str, float]) -> dict[str, Any]:
    """Of a parameter, or of one of its levels or modes. What it lacks is left out."""
    row = {key: value for key, value in row.items() if not pd.isna(value)}
    if "chance" in row:
        row["verdict"] = percent(row["chance"])
    else:
        row["verdict"] = grade(shares[row["parameter"]]) if row["parameter"] in shares else "Fixed"
    return row | ({"digits": digits(row["mean"], row["std"])} if "mean" in row else {})


def _of_posterior(posterior: Posterior) -> dict[str, Any]:
    findings, summary = [], posterior.summary()
    if "conflict" not in posterior.warnings:
        evidence = (
            f"The largest misfit is {abs(posterior.predictions['misfit']).max():.1f} deviations, "
            "counting the errors of measurement, emulator and discrepancy."
        )
        findings.append(Finding("good", "The observations can be explained", evidence))
    if posterior.converged:
        worth = summary["ess"].fillna(len(posterior.z)).min()
        evidence = (
            f"The {len(posterior.z):,} draws are worth at least {worth:,.0f} independent ones, and "
            "the two halves of the sampler agree."
        )
        findings.append(Finding("good", "Converged", evidence))
    if posterior.emulator_share <= DOMINANT:
        evidence = f"Its error makes up {_about(posterior.emulator_share)} of the uncertainty."
        findings.append(Finding("good", "The emulator is good enough", evidence))
    gaps = posterior.discrepancy.quantile([0.05, 0.5, 0.95]) if posterior.discrepancy.size else {}
    return {
        "title": "Calibration",
        "result": "posterior",
        "findings": findings,
        "gaps": {name: gaps[name].tolist() for name in list(gaps)[:MOST_LISTED]},
    }


def _of_match(match: Match) -> dict[str, Any]:
    findings = []
    if not match.empty:
        findings.append(Finding("good", f"{match.share} of the prior remains", match.rule))
        headline, advice = (
            "Another wave would change little",
            "The observations' errors set the size of the region.",
        )
        if more := match.emulator_share > DOMINANT / 2:
            headline, advice = (
                "Another wave would help",
                "Make the next runs, fit them, and match again.",
            )
        evidence = f"The emulator's error is {_about(match.emulator_share)} of the variance here."
        findings.append(Finding("fair" if more else "good", headline, f"{evidence} {advice}"))
    result = "least implausible values" if match.empty else "region that remains"
    return {"title": "History match", "result": result, "findings": findings, "gaps": {}}


def _pairs(result: Posterior | Match, chosen: list[str]) -> dict[str, str]:
    prior = result.prior
    names = [name for name in prior.names if name in chosen]
    before, after = (prior.coded(theta)[names] for theta in (prior.sample, result.theta))
    levels = {prior.names[c.input]: [*map(str, c.levels)] for c in prior.categories}
    side = min(8.0, 2.2 + 0.9 * len(names))
    views = {"Over the range of the prior": False}
    if (after.std() < _NARROW * before.std()).drop([*levels], errors="ignore").any():
        views["Close up"] = True
    return {
        heading: picture(drawn.plot_pairs, before, after, levels, close, size=(side, side))
        for heading, close in views.items()
    }


def _curves(table: pd.DataFrame, places: int) -> list[str]:
    """Of the worst-fitted outputs whose rows differ in one number alone."""
    found = []
    groups = [rows for _, rows in table.groupby("output", sort=False) if len(rows) > 2]
    for rows in sorted(groups, key=lambda rows: -abs(rows["misfit"]).max()):
        varying = [name for name in table.columns[1:places] if rows[name].nunique() > 1]
        if len(varying) == 1 and rows[varying[0]].dtype.kind in "iuf":
            found.append((rows, varying[0]))
    return [picture(drawn.plot_curve, *each) for each in found[:MOST_SECTIONS]]


def _about(share: float) -> str:
    return "under 1%" if share < 0.01 else f"about {min(share, 0.99):.0%}"
