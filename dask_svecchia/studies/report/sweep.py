"""The report on a cross-validation sweep."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dask_svecchia.errors import StoreError
from dask_svecchia.studies.report import field_plots, plots
from dask_svecchia.studies.report.page import (
    MOST_LISTED,
    MOST_SECTIONS,
    Cases,
    check_page,
    panels,
    picture,
    write_page,
)
from dask_svecchia.summary.verdict import (
    LEVEL,
    Verdict,
    at_every_level,
    doubted,
    overall,
    spread_of,
    verdict_on,
    with_levels,
)

if TYPE_CHECKING:  # a sweep may write its own report
    from dask_svecchia.studies.sweep.result import Sweep

_KEYS = ["dataset", "output", "setting"]
_MOST_PLOTTED, _MOST_FOLDS, _MOST_MESSAGES = 30, 600, 10


class _OutputScores(NamedTuple):
    """One output of one data set, with the pooled scores of each setting, the best first."""

    name: str
    spread: float
    settings: list[dict[str, Any]]

    @property
    def best(self) -> dict[str, Any]:
        return self.settings[0]


def write_sweep_report(
    sweep: "Sweep", path: str | Path, *, overwrite: bool = False, title: str | None = None
) -> dict[str, Verdict]:
    """Write one self-contained web page of a sweep's scores, by data set, setting and fold.

    Parameters
    ----------
    sweep : Sweep
        From `cross_validate` or `open_sweep`. It need not be finished.
    path, overwrite, title
        As in `write_report`.

    Returns
    -------
    dict
        The verdict on each output of each data set, under its setting of least error.
    """
    check_page(path, overwrite=overwrite)
    groups = sweep.summary().groupby(_KEYS[:2], sort=False)
    subjects = [_subject(sweep, pooled) for _, pooled in groups]
    ranked = sorted(subjects, key=lambda s: (s.best["verdict"].rank, s.best["share"]), reverse=True)
    rows = [row for subject in ranked for row in subject.settings]
    folds = [_rows_of(sweep.scores, row).assign(name=row["name"]) for row in rows[:MOST_LISTED]]
    write_page(
        "sweep.html",
        path,
        overwrite,
        title=title or "Cross-validation",
        sweep=sweep,
        runs=sum(each["runs"] for each in sweep.datasets.values()),
        failures=sweep.failures.head(_MOST_MESSAGES).to_dict("records"),
        subjects=len(ranked),
        overall=overall([each.best["verdict"] for each in ranked], "outputs") if rows else (),
        listed=rows[:MOST_LISTED],
        unlisted=len(rows[MOST_LISTED:]),
        scores=_score_pictures(
            rows[:_MOST_PLOTTED], folds, len(ranked) > 1, len(sweep.settings) > 1
        ),
        plotted=min(len(rows), _MOST_PLOTTED),
        folds=[fold for table in folds for fold in table.to_dict("records")][:_MOST_FOLDS],
        sections=[_section(sweep, subject) for subject in ranked[:MOST_SECTIONS]],
    )
    return {subject.name: subject.best["verdict"] for subject in subjects}


def _subject(sweep: "Sweep", pooled: pd.DataFrame) -> _OutputScores:
    # A setting that failed on some folds may have missed the hard ones.
    settings = pooled.sort_values(["folds", "rmse"], ascending=[False, True]).to_dict("records")
    which = _which(settings[0])
    spread = spread_of(sweep.sample(**which)["actual"].to_numpy(float))
    spread = spread or spread_of(sweep.worst(**which)["actual"].to_numpy(float))
    name = f"{which['dataset']}: " * (len(sweep.datasets) > 1) + which["output"]
    for row in settings:
        fits = sweep._fit_facts(**_which(row))
        between = max(fit["held_out"].get("between_levels", 0.0) for fit in fits)
        verdict = verdict_on(row["rmse"], spread, row["coverage"], int(row["n_test"]))
        verdict = with_levels(verdict, row["rmse"], between, spread)
        if row is settings[0] and spread:
            sample = sweep.sample(**which)
            errors = sample["standardized"].to_numpy(float)
            verdict = at_every_level(verdict, errors, sample["row"].nunique())
        verdict = doubted(verdict, max((fit.get("doubts", ()) for fit in fits), key=len))
        share = row["rmse"] / spread if spread else 0.0
        row.update(name=name, spread=spread, share=share, verdict=verdict, best=row is settings[0])
    return _OutputScores(name, spread, settings)


def _which(row: dict[str, Any]) -> dict[str, str]:
    return {key: row[key] for key in _KEYS}


def _rows_of(table: pd.DataFrame, row: dict[str, Any]) -> pd.DataFrame:
    return table[table[_KEYS].eq(pd.Series(_which(row))).all(axis=1)]


def _score_pictures(
    rows: list[dict[str, Any]], folds: list[pd.DataFrame], by_name: bool, by_setting: bool
) -> dict[str, str]:
    """A picture of each score, with a row for each setting of an output that varies."""
    tables = {}
    for row, table in zip(rows, folds, strict=False):
        words = [row["name"]] * (by_name or not by_setting) + [row["setting"]] * by_setting
        if row["spread"]:
            tables["\n".join(words)] = table.assign(
                share=100 * table["rmse"] / row["spread"], coverage=100 * table["coverage"]
            )
    size, pictures = (5.2, 0.8 + (0.36 if by_name and by_setting else 0.26) * len(tables)), {}
    for column, heading, label, target in (
        ("share", "Error", "RMSE (% of the output's standard deviation)", None),
        ("coverage", "Coverage", "Runs inside their 95% interval (%)", 100 * LEVEL),
        ("rmspe", "Relative error", "RMSPE (%)", None),
        ("log_score", "Log score", "Surprise at each run; lower is better", None),
    ):
        scores = {name: table[column].to_numpy(float) for name, table in tables.items()}
        most = 100 if column == "rmspe" else np.inf  # more shows only that some values are near 0
        if any((abs(values) < most).any() for values in scores.values()):
            pictures[heading] = picture(plots.plot_scores, scores, label, target=target, size=size)
    return pictures


def _section(sweep: "Sweep", subject: _OutputScores) -> dict[str, Any]:
    best, fits = subject.best, _rows_of(sweep.fits, subject.best)
    inputs = sweep.datasets[best["dataset"]]["inputs"]
    said = fits["warnings"].explode().dropna().value_counts().head(_MOST_MESSAGES)
    section = {**best, "warnings": said.to_dict(), "panels": None, "errors": []}
    if subject.spread:
        relevance = _rows_of(sweep.relevance, best).groupby("input")["relevance"].mean()
        sample, worst = (_cases(read(**_which(best))) for read in (sweep.sample, sweep.worst))
        section["sampled"] = len(sample.row)
        section["panels"] = panels(inputs, relevance[inputs].to_numpy(), sample, worst, width=4)
        if sweep.datasets[best["dataset"]].get("fields"):
            with suppress(StoreError):  # they are written when the sweep ends
                rmse = sweep.predictions(best["dataset"], best["setting"])[f"{best['output']}_rmse"]
                shown = rmse.compute().isel(field_plots.view(rmse))
                section["errors"] = field_plots.draw({"RMSE": shown}, log=True)
    return section


def _cases(table: pd.DataFrame) -> Cases:
    x = np.array([list(point.values()) for point in table["inputs"]], object)
    values = (table[name].to_numpy(float) for name in ("actual", "mean", "standardized"))
    return Cases(table["row"].to_numpy(), x, *values)
