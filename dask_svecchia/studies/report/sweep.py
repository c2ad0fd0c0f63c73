"""The report on a cross-validation sweep."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats, root_mean_square
from dask_svecchia.errors import StoreError
from dask_svecchia.studies.report import classes, field_plots, plots
from dask_svecchia.studies.report.page import (
    MOST_LISTED,
    MOST_SECTIONS,
    Cases,
    check_page,
    panels,
    picture,
    write_page,
)
from dask_svecchia.studies.sweep.result import Sweep
from dask_svecchia.summary.verdict import (
    LEVEL,
    Error,
    Verdict,
    at_every_level,
    doubted,
    overall,
    own_error,
    refined,
    spread_of,
    verdict_on,
)

_KEYS = ["dataset", "output", "setting"]
_MOST_PLOTTED, _MOST_FOLDS, _MOST_MESSAGES = 30, 600, 10


class _PageKind(NamedTuple):
    """What the report does for one kind of estimator."""

    template: str
    error: str  # the score that ranks settings
    judge: Callable[[Sweep, list[dict[str, Any]]], None]  # adds to the rows of an output's settings
    plotted: tuple[tuple[str, str, str, float | None], ...]  # score, heading, label and target
    section: Callable[[Sweep, dict[str, Any]], dict[str, Any]]


class _OutputScores(NamedTuple):
    """One output of one data set, with the pooled scores of each setting, the best first."""

    name: str
    settings: list[dict[str, Any]]

    @property
    def best(self) -> dict[str, Any]:
        return self.settings[0]


def write_sweep_report(
    sweep: Sweep, path: str | Path, *, overwrite: bool = False, title: str | None = None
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
    layout, groups = _LAYOUTS[sweep.kind], sweep.summary().groupby(_KEYS[:2], sort=False)
    subjects = [_subject(sweep, layout, pooled) for _, pooled in groups]
    ranked = sorted(subjects, key=lambda s: (s.best["verdict"].rank, s.best["share"]), reverse=True)
    rows = [row for subject in ranked for row in subject.settings]
    folds = [_rows_of(sweep.scores, row).assign(name=row["name"]) for row in rows[:MOST_LISTED]]
    write_page(
        layout.template,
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
            layout, rows[:_MOST_PLOTTED], folds, len(ranked) > 1, len(sweep.settings) > 1
        ),
        plotted=min(len(rows), _MOST_PLOTTED),
        folds=[fold for table in folds for fold in table.to_dict("records")][:_MOST_FOLDS],
        sections=[layout.section(sweep, subject.best) for subject in ranked[:MOST_SECTIONS]],
    )
    return {subject.name: subject.best["verdict"] for subject in subjects}


def _subject(sweep: Sweep, layout: _PageKind, pooled: pd.DataFrame) -> _OutputScores:
    # A setting that failed on some folds may have missed the hard ones.
    rows = pooled.sort_values(["folds", layout.error], ascending=[False, True]).to_dict("records")
    name = f"{rows[0]['dataset']}: " * (len(sweep.datasets) > 1) + rows[0]["output"]
    for row in rows:
        row.update(name=name, best=row is rows[0], own=None)
    layout.judge(sweep, rows)
    return _OutputScores(name, rows)


def _judge_numbers(sweep: Sweep, rows: list[dict[str, Any]]) -> None:
    sample = sweep.sample(**_which(rows[0]))
    spread = spread_of(sample["actual"].to_numpy(float))
    spread = spread or spread_of(sweep.worst(**_which(rows[0]))["actual"].to_numpy(float))
    missed = (sample["mean"] - sample["actual"]).to_numpy(float)
    for row in rows:
        fits = sweep.fit_summaries(**_which(row))
        between = max(fit["held_out"].get("between_levels", 0.0) for fit in fits)
        verdict = verdict_on(row["rmse"], spread, row["coverage"], int(row["n_test"]))
        noise, stated = (_typical(fits, key) for key in ("noise_rmse", "stated_rmse"))
        own = row["own"] = own_error(row["rmse"], missed, spread, noise or 0.0, stated)
        verdict = refined(verdict, Error(row["rmse"], spread), own, between)
        if row["best"] and spread:
            errors = sample["standardized"].to_numpy(float)
            verdict = at_every_level(verdict, errors, sample["row"].nunique())
        verdict = doubted(verdict, max((fit.get("doubts", ()) for fit in fits), key=len))
        row.update(spread=spread, share=row["rmse"] / spread if spread else 0.0, verdict=verdict)


def _typical(fits: list[dict[str, Any]], key: str) -> float | None:
    """Over the folds, if all have it."""
    values = [fit["held_out"].get(key) for fit in fits]
    return None if None in values else root_mean_square(np.array(values))


def _judge_classes(sweep: Sweep, rows: list[dict[str, Any]]) -> None:
    counts = sweep.datasets[rows[0]["dataset"]]["counts"]
    rate = min(counts) / sum(counts)
    for row in rows:
        share = row["brier_score"] / (variance := rate * (1 - rate))
        rates = row["error_rate"], row["expected_error_rate"]
        verdict = classes.verdict_on_classes(*rates, rate, share, int(row["n_test"]))
        row.update(spread=variance**0.5, share=share, verdict=verdict)


def _which(row: dict[str, Any]) -> dict[str, str]:
    return {key: row[key] for key in _KEYS}


def _rows_of(table: pd.DataFrame, row: dict[str, Any]) -> pd.DataFrame:
    return table[table[_KEYS].eq(pd.Series(_which(row))).all(axis=1)]


def _score_pictures(
    layout: _PageKind,
    rows: list[dict[str, Any]],
    folds: list[pd.DataFrame],
    by_name: bool,
    by_setting: bool,
) -> dict[str, str]:
    """A picture of each score, with a row for each setting of an output that varies."""
    tables = {}
    for row, table in zip(rows, folds, strict=False):
        words = [row["name"]] * (by_name or not by_setting) + [row["setting"]] * by_setting
        if row["spread"]:
            tables["\n".join(words)] = table.assign(spread=row["spread"])
    size, pictures = (5.2, 0.8 + (0.36 if by_name and by_setting else 0.26) * len(tables)), {}
    for score, heading, label, target in layout.plotted:
        scores = {name: np.array(table.eval(score), float) for name, table in tables.items()}
        most = 100 if score == "rmspe" else np.inf  # more shows only that some values are near 0
        if any((abs(values) < most).any() for values in scores.values()):
            pictures[heading] = picture(plots.plot_scores, scores, label, target=target, size=size)
    return pictures


def _relevance(sweep: Sweep, best: dict[str, Any]) -> tuple[list[str], Floats]:
    inputs = sweep.datasets[best["dataset"]]["inputs"]
    relevance = _rows_of(sweep.relevance, best).groupby("input")["relevance"].mean()
    return inputs, relevance[inputs].to_numpy()


def _number_section(sweep: Sweep, best: dict[str, Any]) -> dict[str, Any]:
    said = _rows_of(sweep.fits, best)["warnings"].explode().dropna().value_counts()
    section = {
        **best,
        "warnings": said.head(_MOST_MESSAGES).to_dict(),
        "panels": None,
        "errors": [],
    }
    if best["spread"]:
        sample, worst = (_cases(read(**_which(best))) for read in (sweep.sample, sweep.worst))
        section["sampled"] = len(sample.row)
        section["panels"] = panels(*_relevance(sweep, best), sample, worst, width=4)
    return section


def _field_section(sweep: Sweep, best: dict[str, Any]) -> dict[str, Any]:
    if (section := _number_section(sweep, best))["panels"]:
        with suppress(StoreError):  # they are written when the sweep ends
            rmse = sweep.predictions(best["dataset"], best["setting"])[f"{best['output']}_rmse"]
            shown = rmse.compute().isel(field_plots.view(rmse))
            section["errors"] = field_plots.draw({"RMSE": shown}, log=True)
    return section


def _class_section(sweep: Sweep, best: dict[str, Any]) -> dict[str, Any]:
    sample, worst = (_cases(read(**_which(best))) for read in (sweep.sample, sweep.worst))
    labels = sweep.datasets[best["dataset"]]["classes"]
    return best | classes.class_panels(*_relevance(sweep, best), labels, sample, worst)


def _cases(table: pd.DataFrame) -> Cases:
    x = np.array([list(point.values()) for point in table["inputs"]], object)
    values = (table[name].to_numpy(float) for name in ("actual", "mean", "standardized"))
    return Cases(table["row"].to_numpy(), x, *values)


_LOG_SCORE = "log_score", "Log score", "Surprise at each run; lower is better", None
_OF_NUMBERS = (
    ("100 * rmse / spread", "Error", "RMSE (% of the output's standard deviation)", None),
    ("100 * coverage", "Coverage", "Runs inside their 95% interval (%)", 100 * LEVEL),
    ("rmspe", "Relative error", "RMSPE (%)", None),
    _LOG_SCORE,
)
_OF_CLASSES = (
    ("100 * error_rate", "Error rate", "Runs put in the wrong class (%)", None),
    _LOG_SCORE,
)
_LAYOUTS = {
    "model": _PageKind("sweep.html", "rmse", _judge_numbers, _OF_NUMBERS, _number_section),
    "fields": _PageKind("sweep.html", "rmse", _judge_numbers, _OF_NUMBERS, _field_section),
    "classifier": _PageKind(
        "classes.html", "brier_score", _judge_classes, _OF_CLASSES, _class_section
    ),
}
