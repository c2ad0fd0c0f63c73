"""The report on a spread, a chance of passing a limit, shares of the variance, or an optimum."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_svecchia.errors import InputError
from dask_svecchia.studies.report import plots, study_plots as drawn
from dask_svecchia.studies.report.page import (
    MOST_LISTED,
    MOST_SECTIONS,
    check_page,
    picture,
    write_page,
)
from dask_svecchia.studies.sensitivity import INDEX_COLUMNS, SHAPLEY_COLUMNS
from dask_svecchia.studies.spread.exceeding import Exceedance
from dask_svecchia.studies.spread.propagating import PARTS, Propagation
from dask_svecchia.summary.verdict import Finding

_BARS = 12
_HEADLINES = {
    "beyond": "No run passes the limit",
    "extrapolation": "Beyond the runs",
    "emulator": "The emulator limits the result",
    "sampling": "Too few samples",
    "failures": "The simulator fails",
    "table": "Too few draws",
    "correlation": "Inputs that go together",
}


class StudySection(NamedTuple):
    heading: str
    words: str
    findings: list[Finding]
    figures: list[tuple[str, str, str]]  # each with its heading and caption
    table: pd.DataFrame
    notes: list[str]


def write_study_report(
    results: Any, path: str | Path, *, overwrite: bool = False, title: str | None = None
) -> None:
    """Write one self-contained web page of what some studies found.

    Parameters
    ----------
    results : one result, or a list
        From `propagate`, `exceedance`, `optimize`, `shapley_effects` or `sobol_indices`.
    path, overwrite, title
        As in `write_report`.
    """
    check_page(path, overwrite=overwrite)
    results = list(results) if isinstance(results, list | tuple) else [results]
    chances = [each for each in results if isinstance(each, Exceedance)]
    sections = [section_of(each, chances) for each in results or [None]]
    notes = list(dict.fromkeys(note for each in sections for note in each.notes))
    title = title or sections[0].heading
    write_page("studies.html", path, overwrite, title=title, sections=sections, notes=notes)


def section_of(result: Any, chances: list[Exceedance]) -> StudySection:
    if isinstance(result, Exceedance):
        return _of_exceedance(result)
    if isinstance(result, Propagation):
        return _of_spread(result, chances)
    if isinstance(result, pd.DataFrame) and "objectives" in result.attrs:
        return _of_optimum(result)
    if isinstance(result, pd.DataFrame) and tuple(result) in (INDEX_COLUMNS, SHAPLEY_COLUMNS):
        return _of_shares(result)
    raise InputError(
        f"A result is a {type(result).__name__} that no study gave; pass what propagate, "
        "exceedance, optimize, shapley_effects or sobol_indices returned, unchanged."
    )


def _cautions(table: pd.DataFrame) -> list[Finding]:
    return [Finding("fair", "Take care", text) for text in table.attrs.get("warnings", ())]


def _of_spread(spread: Propagation, chances: list[Exceedance]) -> StudySection:
    names, figures = list(dict.fromkeys(spread.density["output"])), []
    if len(spread) > 2 * MOST_SECTIONS:
        along = picture(drawn.plot_spread_along, spread)
        figures.append((along, "Every output", "In their order, which for a field is its cells'."))
    for name in names[:: -(-len(names) // MOST_SECTIONS)] if len(names) > 9 else names:
        limits = [each.limit.value for each in chances if each.response.name == name]
        caption = "The band is the density's interval." + " Red marks the limit." * bool(limits)
        figures.append((picture(drawn.plot_density, spread, name, limits=limits), name, caption))
    shown = spread.iloc[:: -(-len(spread) * len(spread.statistics) // MOST_LISTED)]
    rows = [
        (row["output"], _statistic(name), *(row[name + part] for part in PARTS))
        for row in shown.to_dict("records")
        for name in spread.statistics
    ]
    heads = ["Output", "Statistic", "Value", "From", "To", "Sampling ±", "Emulator ±"]
    words = (
        "What the uncertain inputs do to each output. Each value has a "
        f"{100 * spread.attrs['level']:g}% interval, from two errors: more samples narrow the "
        "first, and more runs the second."
    )
    table = pd.DataFrame(rows, columns=heads)
    return StudySection(
        "The spread of the outputs", words, _cautions(spread), figures, table, spread.attrs["notes"]
    )


def _statistic(name: str) -> str:
    return {"mean": "Mean", "std": "Deviation"}.get(name) or f"{float(name[1:]):g}% quantile"


def _of_exceedance(found: Exceedance) -> StudySection:
    findings = [Finding("fair", _HEADLINES[kind], text) for kind, text in found.warnings.items()]
    often = f"About 1 in {float(f'{1 / (found.probability or 1):.2g}'):,.0f}"
    headline = often if 0 < found.probability < 0.1 else f"About {found.probability:.0%}"
    headline = headline if found.probability else "None is predicted"
    findings.insert(0, Finding("fair" if findings else "good", headline, found.sentence))
    top, figures = found.drivers.head(_BARS), []
    if len(top):
        bars = picture(
            drawn.plot_shares, top["input"], top["share"], label="Share of the cause (%)"
        )
        figures = [
            (bars, "What drives it", "How far each input is from usual when the limit is passed."),
            (
                picture(drawn.plot_exceedance, found),
                "Where",
                "Separate red clouds are separate ways to pass it.",
            ),
        ]
    heads = ["Input", "Share (%)", "Usually", "Past the limit", "90% of those from", "To"]
    table = top.assign(share=(100 * top["share"]).astype(float).round()).set_axis(heads, axis=1)
    return StudySection(f"The chance of {found.event}", "", findings, figures, table, found.notes)


def _of_shares(shares: pd.DataFrame) -> StudySection:
    shapley, figures = "effect" in shares, []
    for name, own in list(shares.groupby("output", sort=False))[:MOST_SECTIONS]:
        own = own.nlargest(_BARS, "effect" if shapley else "total")
        size = (3.4, max(1.8, 1.0 + 0.28 * len(own)))
        if shapley:
            ends = own["low"], own["high"]
            bars = picture(drawn.plot_shares, own["input"], own["effect"], interval=ends, size=size)
        else:
            bars = picture(
                plots.plot_sobol, own["input"], own["first_order"], own["total"], size=size
            )
        figures.append((bars, str(name), "Lines are the intervals." * shapley))
    words = (
        "Shapley effects: each input's share of the variance. They sum to 1. Inputs share their "
        "interactions, and one that goes with an important input gets part of its share."
        if shapley
        else "Sobol indices: each input's share of the variance, alone and with its interactions."
    )
    table, notes = shares.head(MOST_LISTED).round(3), shares.attrs.get("notes", [])
    return StudySection("Which inputs matter", words, _cautions(shares), figures, table, notes)


def _of_optimum(found: pd.DataFrame) -> StudySection:
    facts, figures = found.attrs, []
    aims = [
        f"the {'most' if aim == 'max' else 'least'} {n}" for n, aim in facts["objectives"].items()
    ]
    kept = " and ".join([*facts["limits"], *facts["linear"]])
    words = f"The emulator was searched for {' and '.join(aims)}{f', with {kept}' * bool(kept)}."
    if len(found) > 1:
        words += " Along the front, one objective can be bettered only at a cost in another."
        figures.append(
            (picture(drawn.plot_front, found), "The trade-off", "Bars are 95% intervals.")
        )
    bounds = dict(list(facts["bounds"].items())[: 2 * _BARS])
    if bounds:
        caption = "An input at an end might do better with wider bounds."
        caption += f" Dark is {aims[0]}." * (len(found) > 1)
        size = (3.4, max(1.6, 0.9 + 0.26 * len(bounds)))
        figures.append(
            (picture(drawn.plot_places, found, bounds, size=size), "The inputs", caption)
        )
    table = found.head(MOST_LISTED)
    if len(found) == 1:
        row, named = found.iloc[0], facts["named"]
        ends = {f"{name}{end}" for name in named for end in ("_low", "_high")}
        rows = [
            (n, row[n], *(row[n + end] if n in named else np.nan for end in ("_low", "_high")))
            for n in found.columns
            if n not in ends
        ]
        table = pd.DataFrame(rows[:MOST_LISTED], columns=["Name", "Value", "95% from", "To"])
    heading = "The best point" if len(found) == 1 else "The Pareto front"
    return StudySection(heading, words, _cautions(found), figures, table, facts["notes"])
