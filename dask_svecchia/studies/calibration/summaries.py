"""Tables of what some draws say of each parameter: as a whole, by level, and by mode."""

from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.category import by_input, label_of
from dask_svecchia.studies.calibration.modes import levels_of, modes_of
from dask_svecchia.studies.calibration.prior import Prior

STATISTICS = ["mean", "std", "low", "median", "high"]

_SHOWN, _MOST_ROWS = 12, 40


def described(prior: Prior, theta: Floats, level: float) -> pd.DataFrame:
    """Each parameter's mean, deviation and central interval, and the share of its width left.

    If any has levels or several modes, a column tells of those in words.
    """
    index = pd.Index(prior.names, name="parameter")
    table = pd.DataFrame(_statistics(theta, level), index).assign(width_left=np.nan)
    before = pd.Series(prior.sample.std(axis=0), index).iloc[prior.free]
    table["width_left"] = table["std"] / before
    levels, modes = by_level(prior, theta), by_mode(prior, theta, level)
    for each in prior.categories:  # text has no mean, so the likeliest stands in a column apart
        name = prior.names[each.input]
        likeliest = levels[levels["parameter"] == name].iloc[0]
        table.loc[name, [*STATISTICS, "width_left"]] = np.nan
        table.loc[name, ["level", "chance"]] = likeliest["level"], likeliest["chance"]
    for name, rows in levels.groupby("parameter", sort=False):
        chances = zip(rows["level"], rows["chance"], strict=True)
        table.loc[name, "levels"] = "; ".join(f"{label}: {percent(p)}" for label, p in chances)
    for name, rows in modes.groupby("parameter", sort=False):
        table.loc[name, "modes"] = "; ".join(
            f"{row.mean:.{digits(row.mean, row.std)}g} ± {row.std:.2g}: {percent(row.chance)}"
            for row in rows.itertuples()
        )
    return table


def by_level(prior: Prior, theta: Floats) -> pd.DataFrame:
    """The share of the draws at each level of each parameter that has levels, the most first."""
    rows, categories = [], by_input(prior.categories)
    for k, name in enumerate(prior.names):
        if (codes := levels_of(prior, k)) is not None:
            codes = np.union1d(codes, theta[:, k])
            labels = map(label_of, categories[k].shown(codes) if k in categories else codes)
            chances = (np.mean(theta[:, k] == code) for code in codes)
            own = [(name, *pair) for pair in zip(labels, chances, strict=True)]
            rows += sorted(own, key=lambda row: -row[2])
    return pd.DataFrame(rows, columns=["parameter", "level", "chance"])


def by_mode(prior: Prior, theta: Floats, level: float) -> pd.DataFrame:
    """The share and the statistics of each mode of each parameter that has several."""
    rows = [
        {"parameter": prior.names[k], "mode": i, "chance": len(values) / len(theta)}
        | _statistics(values, level)
        for k in prior.free
        if len(modes := modes_of(prior, theta, k)) > 1
        for i, values in enumerate(modes, 1)
    ]
    return pd.DataFrame(rows, columns=["parameter", "mode", "chance", *STATISTICS])


def spelled_out(summary: pd.DataFrame, levels: pd.DataFrame, modes: pd.DataFrame) -> pd.DataFrame:
    """A summary to be read, with each level or mode in a row of its own under its parameter.

    Such a row has a `chance`. A mean between two modes is left out, since no draw is near it.
    """
    rows = []
    numbers = summary.drop(columns=["level", "chance", "levels", "modes"], errors="ignore")
    for name, row in numbers.to_dict("index").items():
        at, among = (table[table["parameter"] == name] for table in (levels, modes))
        rows.append({"parameter": name} | row)
        rows[-1] |= dict.fromkeys([*STATISTICS, "width_left"] * bool(len(among)), np.nan)
        parts = [(each.level, {"chance": each.chance}) for each in at[:_SHOWN].itertuples()]
        if len(at) > _SHOWN:
            parts.append((f"{len(at) - _SHOWN} others", {"chance": at["chance"][_SHOWN:].sum()}))
        parts += [(f"mode {each.pop('mode')}", each) for each in among.to_dict("records")]
        rows += [each | {"parameter": label} for label, each in parts]
    parted = ["chance"] * bool(len(levels) + len(modes))
    return pd.DataFrame(rows, columns=["parameter", *parted, *numbers])


def indented(table: pd.DataFrame) -> pd.DataFrame:
    """What `spelled_out` gave, with its chances in words and its levels and modes set in."""
    if "chance" not in table:
        return table
    part = table["chance"].notna()
    names = table["parameter"].mask(part, "\xa0\xa0" + table["parameter"])
    return table.assign(parameter=names, chance=table["chance"].map(percent).where(part, ""))


def printed(table: pd.DataFrame, figures: int) -> str:
    """What `spelled_out` gave, as plain text with so many significant `figures`."""
    shown = indented(table).set_index("parameter").rename_axis(None).dropna(axis=1, how="all")
    formats = {"width_left": "{:.2g}".format, "ess": "{:,.0f}".format, "r_hat": "{:.2f}".format}
    number = f"{{:.{figures}g}}".format
    text = shown.to_string(float_format=number, formatters=formats, na_rep="-", max_rows=_MOST_ROWS)
    return str(text).replace("\xa0", " ")


def percent(chance: float) -> str:
    """A chance in words, which is never 0% or 100% unless no draw says otherwise.

    >>> percent(0.5), percent(0.001), percent(0.999), percent(1)
    ('50%', '<1%', '>99%', '100%')
    """
    return "<1%" if 0 < chance < 0.01 else ">99%" if 0.99 < chance < 1 else f"{chance:.0%}"


def digits(value: float, error: float) -> int:
    """Enough significant figures to show a change of a tenth of the error."""
    return min(12, 3 + int(np.log10(max(abs(value) / error, 1)))) if error > 0 else 6


def _statistics(draws: Floats, level: float) -> dict[str, Any]:
    if not 0 < level < 1:
        raise InputError(f"The level is {level!r}; pass a number between 0 and 1, such as 0.9.")
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    low, median, high = np.quantile(draws, shares, axis=0, method="inverted_cdf")
    # About the median, so that a fixed parameter has exactly its value and no deviation.
    mean, std = median + (draws - median).mean(axis=0), (draws - median).std(axis=0)
    return dict(zip(STATISTICS, (mean, std, low, median, high), strict=True))
