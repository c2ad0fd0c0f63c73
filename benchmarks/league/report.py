"""Tables that judge one entrant beside the others, with the worst cases first.

Each takes `fits`, with a row for each fit. Entrants are compared on the cases that both have.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.league.entrants import RELEASES, RIVALS

FLOOR = 1e-5
"""Errors under this share of the deviation count as equal."""
WORST = 1e6
"""The error of a fit that failed, and the most that any other counts for."""

_COVERAGE = ["cover 50", "cover 95", "cover 99", "cover mean"]
_FIGURES = ["error", "crps", *_COVERAGE, "cover within", "worst fifth", "real / claimed", "rmspe"]
_SIZES = {"under 100": 99, "100 to 299": 299, "300 to 999": 999, "1,000 or more": np.inf}
_WIDTHS = {"1 to 3": 3, "4 to 9": 9, "10 or more": np.inf}


def prepared(table: pd.DataFrame) -> pd.DataFrame:
    """`Results.table` with every column, and with a failure as the worst of fits."""
    wanted = [*_FIGURES, "fit s", "predict s", "warned", "fit warned", "failure"]
    fits = table.reindex(columns=table.columns.union(wanted, sort=False))
    failed = fits["failure"].notna()
    fits.loc[failed, ["error", "crps"]] = WORST
    fits.loc[failed, ["cover 50", "cover 95", "cover 99"]] = 0.0
    fits.loc[failed & (fits["family"] != "real"), "cover mean"] = 0.0
    for flag in ("warned", "fit warned"):
        fits[flag] = fits[flag].eq(True)
    for name, column, ends in (("size", "runs", _SIZES), ("width", "inputs", _WIDTHS)):
        fits[name] = pd.cut(fits[column], [0, *ends.values()], labels=list(ends))
    return fits


def _by_case(fits: pd.DataFrame, figure: str, over_seeds: Any) -> pd.DataFrame:
    """Cases by entrants."""
    values = fits[figure].clip(FLOOR, WORST).groupby([fits["case"], fits["entrant"]])
    return values.agg(over_seeds).unstack()[fits["entrant"].unique()]


def _geometric(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def _ratios(fits: pd.DataFrame, judged: str, figure: str) -> pd.DataFrame:
    """For each case, the judged entrant's geometric mean over each other's."""
    means = _by_case(fits, figure, _geometric)
    return means.drop(columns=judged).rdiv(means[judged], axis=0)


def _labels(fits: pd.DataFrame) -> pd.DataFrame:
    return fits.groupby("case")[["design", "noise", "runs", "inputs"]].first()


def _seeds(fits: pd.DataFrame, entrant: str) -> pd.Series:
    errors = fits[fits["entrant"] == entrant].sort_values("seed").groupby("case")["error"]
    return errors.agg(lambda each: " ".join(f"{error:.2g}" for error in each))


def worst_cases(fits: pd.DataFrame, judged: str, other: str) -> pd.DataFrame:
    """Cases where the judged entrant's worst seed is above the other's median, furthest first."""
    ratio = _by_case(fits, "error", "max")[judged] / _by_case(fits, "error", "median")[other]
    table = _labels(fits).assign(ratio=ratio, **{e: _seeds(fits, e) for e in (judged, other)})
    return table[table["ratio"] > 1].sort_values("ratio", ascending=False, kind="stable")


def overall(fits: pd.DataFrame, judged: str) -> pd.DataFrame:
    errors, scores = _ratios(fits, judged, "error"), _ratios(fits, judged, "crps")
    mean, best, median, worst = (
        _by_case(fits, "error", how) for how in (_geometric, "min", "median", "max")
    )
    seconds = _by_case(fits, "fit s", "median")
    rows = {
        other: {
            "cases": errors[other].count(),
            "error": _geometric(errors[other]),
            "crps": _geometric(scores[other]),
            "over its best seed": _geometric(mean[judged] / best[other]),
            "cases over 2x": (worst[judged] > 2 * median[other]).sum(),
            "over 3x": (worst[judged] > 3 * median[other]).sum(),
            "over 10x": (worst[judged] > 10 * median[other]).sum(),
            "median time": (seconds[judged] / seconds[other]).median(),
        }
        for other in errors
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def by_group(fits: pd.DataFrame, judged: str, column: str) -> pd.DataFrame:
    groups = fits[fits["entrant"] == judged].groupby("case")[column].first()
    own = _by_case(fits, "error", _geometric)[judged].groupby(groups, observed=True)
    table = pd.DataFrame({"cases": own.count(), "median error": own.median()})
    for figure in ("error", "crps"):
        ratios = _ratios(fits, judged, figure)
        for other in ratios:
            grouped = ratios[other].groupby(groups, observed=True)
            table[f"{figure} / {other}"] = grouped.agg(_geometric)
    return table


def beside_rivals(fits: pd.DataFrame, judged: str, rivals: list[str]) -> pd.DataFrame:
    """Each family's median error, on the cases that all have, and its ratio to the best rival's."""
    errors = _by_case(fits, "error", "median")[[judged, *rivals]].dropna()
    table = errors.groupby(fits.groupby("case")["family"].first()).median()
    return table.assign(ratio=table[judged] / table[rivals].min(axis=1))


def _spreads(fits: pd.DataFrame) -> pd.DataFrame:
    spreads = _by_case(fits, "error", "max") / _by_case(fits, "error", "min")
    return spreads.where(_by_case(fits, "error", "count") > 1)


def seed_spread(fits: pd.DataFrame) -> pd.DataFrame:
    spreads = _spreads(fits)
    cases = spreads.count()
    shares = {f"over {k}x, %": 100 * (spreads > k).sum() / cases for k in (2, 10)}
    return pd.DataFrame(
        {"cases": cases, "median": spreads.median(), **shares, "most": spreads.max()}
    )


def coverage(fits: pd.DataFrame, column: str) -> pd.DataFrame:
    """Medians over fits, and shares of fits, in percent. A sound fit covers 90% or more."""

    def row(part: pd.DataFrame) -> dict[str, float]:
        covered, warned = part["cover 95"], part["warned"]
        shares = {
            **part[[*_COVERAGE, "worst fifth"]].median(),
            "90 to 99": covered.between(0.9, 0.99).mean(),
            "over 99": (covered > 0.99).mean(),
            "mean sound": (part["cover mean"].dropna() >= 0.9).mean(),
            "fit warned": part["fit warned"].mean(),
            "sound, warned": warned[part["cover within"] >= 0.9].mean(),
        }
        return {
            "fits": len(part),
            **{name: round(100 * share, 1) for name, share in shares.items()},
            "silent": len(silent(part)),
            "real / claimed": part["real / claimed"].median(),
        }

    groups = fits.groupby(column, sort=column == "size", observed=True)
    return pd.DataFrame.from_dict({key: row(part) for key, part in groups}, orient="index")


def silent(fits: pd.DataFrame) -> pd.DataFrame:
    """The fits whose 95% intervals cover under 80% within the runs' box, with no warning."""
    poor = fits[(fits["cover within"] < 0.8) & ~fits["warned"]]
    shown = ["design", "noise", "runs", "seed", "error", "cover within", "real / claimed"]
    return poor.set_index("case")[shown].sort_values("cover within")


def times(fits: pd.DataFrame) -> pd.DataFrame:
    groups = fits.groupby("entrant", sort=False)
    table = groups["fit s"].agg(fits="size", median="median", most="max")
    table["failed"] = groups["failure"].count()
    table["all, minutes"] = groups[["fit s", "predict s"]].sum().sum(axis=1) / 60
    return table


def identical(fits: pd.DataFrame, one: str, other: str) -> pd.Series:
    """For each case and seed that both have, whether all figures but times agree to the bit."""
    a, b = (
        fits[fits["entrant"] == name].set_index(["case", "seed"])[[*_FIGURES, "warned"]]
        for name in (one, other)
    )
    a, b = a.align(b, join="inner")
    return (a.eq(b) | (a.isna() & b.isna())).all(axis=1)


def _real_sets(fits: pd.DataFrame, judged: str) -> pd.DataFrame:
    real = fits[fits["family"] == "real"]
    own = real[real["entrant"] == judged].groupby("case")[["rmspe", "cover 95", "cover 99"]]
    return _by_case(real, "error", "median").join(own.median()) if len(real) else real


def _tables(fits: pd.DataFrame, judged: str, rows: int) -> Iterator[tuple[str, pd.DataFrame]]:
    if rivals := [name for name in RIVALS if name in set(fits["entrant"]) - {judged}]:
        yield "Beside the rivals", beside_rivals(fits, judged, rivals)
        fits = fits[~fits["entrant"].isin(rivals)]
    own = fits[fits["entrant"] == judged]
    failed = fits[fits["failure"].notna()]
    yield "Fits that failed", failed.set_index("case")[["entrant", "seed", "failure"]]
    for other in fits["entrant"].unique():
        if other != judged:
            title = f"Worst cases: the worst seed's error over the median of {other}"
            yield title, worst_cases(fits, judged, other).head(rows)
    apart = _labels(fits).assign(ratio=_spreads(fits)[judged], errors=_seeds(fits, judged))
    yield "Worst cases: seeds furthest apart", apart.dropna().nlargest(rows, "ratio")
    yield "Worst cases: 95% intervals cover under 80%, with no warning", silent(own).head(rows)
    for column in ("family", "design", "noise", "size", "width"):
        yield f"By {column}, with geometric means of ratios", by_group(fits, judged, column)
    yield f"Real sets: median errors, and the rest for {judged}", _real_sets(fits, judged)
    yield f"{judged} over each other entrant", overall(fits, judged)
    yield "Between seeds: the largest error over the least", seed_spread(fits)
    yield "Coverage, %", coverage(fits, "entrant")
    for column in ("design", "noise", "size"):
        yield f"Coverage of {judged} by {column}, %", coverage(own, column)
    yield "Processor seconds for a fit", times(fits)


def report(table: pd.DataFrame, judged: str, rows: int = 10) -> str:
    """The whole report on `Results.table`, with so many `rows` in each list of worst cases."""
    fits = prepared(table)
    parts = [
        f"Judging {judged}. An error is the RMSE over the output's deviation; those under "
        f"{FLOOR:g} count as equal, and a failure as {WORST:g}."
    ]
    for title, each in _tables(fits, judged, rows):
        if len(each):
            bare = each.rename_axis(index=None, columns=None)
            parts.append(f"{title}\n{bare.to_string(float_format='{:.3g}'.format, na_rep='-')}")
    if judged != RELEASES[0] and len(same := identical(fits, judged, RELEASES[0])):
        line = f"{same.sum()} of {len(same)} fits have exactly the figures of {RELEASES[0]}."
        if len(differing := same[~same].index.unique("case")):
            more = f" and {len(differing) - rows} more" if len(differing) > rows else ""
            line += f" The others are of {', '.join(differing[:rows])}{more}."
        parts.append(line)
    return "\n\n".join(parts)
