"""`svecchia propagate`."""

from pathlib import Path
from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.values import WHOLE, ParsedOption, names, numbers

_TABLES = ("spread.csv", "density.csv", "exceedance.csv", "drivers.csv", "next.csv")
_REPORT = "report.html"
_SHOWN = 20


def _limit(side: str) -> Any:
    words = f"Also find the chance that an output, a cell, or any cell of a field is {side} this."
    return click.option(
        f"--{side}", multiple=True, metavar="NAME=VALUE", callback=domain.by_number, help=words
    )


@options.command()
@click.argument("model")
@click.option("--out", required=True, metavar="DIR", help="The folder to write.")
@_limit("above")
@_limit("below")
@domain.bounds
@domain.distributions
@domain.kinds
@click.option("--outputs", multiple=True, metavar="A,B", help="Whose spread.  [default: all]")
@click.option(
    "--quantiles", type=ParsedOption(numbers, "P,Q"), default="0.05,0.5,0.95", show_default=True
)
@click.option("--no-noise", is_flag=True, help="Take the mean response of a noisy simulator.")
@click.option(
    "--runs", type=WHOLE, default=8, show_default=True, help="Next runs to write, for each limit."
)
@click.option("--samples", type=WHOLE, help="More narrow the error of sampling.")
@click.option("--level", default=0.95, show_default=True, help="The probability of the intervals.")
@domain.risk
@domain.seed
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    out: str,
    above: dict[str, float],
    below: dict[str, float],
    outputs: tuple[str, ...],
    quantiles: tuple[float, ...],
    no_noise: bool,
    runs: int,
    risk: float,
    seed: int,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **request: Any,
) -> None:
    """Find how uncertain inputs spread the outputs, and the chance of passing a limit.

    The folder gets spread.csv, with each output's mean, deviation and quantiles; density.csv; and
    report.html. A limit adds exceedance.csv, drivers.csv, and next.csv with the runs that would
    narrow its chance: make those, add them with 'svecchia update --refit', and ask again.
    """
    from dask_svecchia.arguments import whole

    folder, runs = _checked(out, model, overwrite), whole(runs, "--runs", 1)
    request = {name: value for name, value in request.items() if value is not None}
    with placement.open(out) as site:
        from dask_svecchia.studies.spread.exceeding import exceedance
        from dask_svecchia.studies.spread.propagating import propagate

        emulator = site.load(model)
        request |= {"noise": not no_noise, "random_state": seed, "executor": site.executor}
        sides: dict[str, Any] = {"above": above, "below": below}
        chances = [
            exceedance(emulator, name, **{side: value}, **request)
            for side, limits in sides.items()
            for name, value in limits.items()
        ]
        chosen = names(outputs) if outputs else None
        spread = propagate(emulator, outputs=chosen, quantiles=quantiles, **request)
        batches = [each.next_runs(runs, risk=risk, executor=site.executor) for each in chances]
    console.notes(spread.attrs["notes"])
    tables = {"spread.csv": spread, "density.csv": spread.density, **_of_limits(chances, batches)}
    _write(folder, tables, [spread, *chances])
    files, sentences = [*tables, _REPORT], [_in_words(each) for each in chances]
    facts = {"out": out, "files": files, "spread": spread.to_dict("records")}
    facts["exceedance"] = [each.facts() for each in chances]
    facts["notes"] = spread.attrs["notes"]
    facts["warnings"] = [
        *spread.attrs["warnings"],
        *(w for c in chances for w in c.warnings.values()),
    ]
    lines = [_shown(spread), *sentences, f"Wrote {', '.join(files)} in {out}."]
    console.result("\n".join(lines), facts)


def _checked(out: str, model: str, overwrite: bool) -> Path:
    """Its tables are replaced only beside a report of this command."""
    from dask_svecchia.errors import StoreError
    from dask_svecchia.storage.atomic import check_destination
    from dask_svecchia.storage.places import local_path
    from dask_svecchia.studies.report import check_page

    folder = local_path(out)
    check_page(folder / _REPORT, overwrite=overwrite, sources=[model])
    for name in _TABLES:
        check_destination(folder / name, "table", overwrite=True, sources=[model])
    found = [name for name in (*_TABLES, _REPORT) if (folder / name).exists()]
    if found and not (overwrite or _is_spread(folder / _TABLES[0])):
        raise StoreError(
            f"{folder / found[0]} is not from 'svecchia propagate'; choose another folder, or pass "
            "--overwrite."
        )
    return folder


def _is_spread(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"mean_emulator" in file.readline(2**16)


def _of_limits(chances: list[Any], batches: list[Any]) -> dict[str, Any]:
    import pandas as pd

    if not chances:
        return {}
    drivers = pd.concat({each.event: each.drivers for each in chances}, names=["event", None])
    return {
        "exceedance.csv": pd.DataFrame([each.facts() for each in chances]),
        "drivers.csv": drivers.reset_index("event"),
        # The limits take turns, so that any leading rows serve them all.
        "next.csv": pd.concat(batches).sort_index(kind="stable").drop_duplicates(),
    }


def _write(folder: Path, tables: dict[str, Any], results: list[Any]) -> None:
    from dask_svecchia.progress import stage
    from dask_svecchia.storage.writers import write_table
    from dask_svecchia.studies.report import write_study_report

    for name in _TABLES:
        if name in tables:
            write_table(tables[name], folder / name, overwrite=True)
        else:  # it would be of an earlier question
            (folder / name).unlink(missing_ok=True)
    with stage("Writing the report"):
        write_study_report(results, folder / _REPORT, overwrite=True)


def _shown(spread: Any) -> str:
    """Each statistic, with the longer side of its interval."""
    rows = spread.iloc[:: -(-len(spread) // _SHOWN)]
    table = rows[["output"]].copy()
    for name in spread.statistics:
        error = (rows[[f"{name}_low", f"{name}_high"]].sub(rows[name], axis=0)).abs().max(axis=1)
        table[name] = [f"{v:.5g} ±{e:.2g}" for v, e in zip(rows[name], error, strict=True)]
    more = f"\nand {len(spread) - len(rows):,} more outputs" * (len(rows) < len(spread))
    level = f"± covers {100 * spread.attrs['level']:g}% of the errors of sampling and emulator."
    return f"{table.to_string(index=False)}{more}\n{level}"


def _in_words(found: Any) -> str:
    drivers = found.drivers[found.drivers.share >= 0.05].head(5)
    shares = ", ".join(f"{row.input} ({row.share:.0%})" for row in drivers.itertuples())
    return found.sentence + f" It is driven by {shares}." * bool(shares)
