"""`svecchia optimize`."""

from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.values import WHOLE

_SHOWN = 12


@options.command()
@click.argument("model")
@click.argument("out")
@domain.objectives
@domain.constraints
@click.option(
    "--probability",
    default=0.95,
    show_default=True,
    metavar="P",
    help="With which each limit on an output holds, given the emulator's error.",
)
@click.option(
    "--noise", is_flag=True, help="Single runs of a noisy simulator must keep the limits."
)
@click.option("--points", type=WHOLE, default=50, show_default=True, help="The most on a front.")
@click.option("--report", metavar="FILE", help="Write a web page with pictures too.")
@domain.bounds
@domain.kinds
@domain.risk
@domain.seed
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    out: str,
    report: str | None,
    seed: int,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **request: Any,
) -> None:
    """Find the best point that a model predicts, or the trade-off between outputs.

    OUT is the table to write, such as best.csv: a row for each point, with its inputs, its
    predicted outputs and their 95% intervals. To look for the optimum with more runs of the
    simulator, use 'svecchia suggest'.
    """
    if request["objectives"] is None:
        raise click.UsageError("Name an output to make small or large, with --min or --max.")
    from dask_svecchia.storage.atomic import check_destination
    from dask_svecchia.storage.writers import table_suffix, write_table
    from dask_svecchia.studies.choosing.optimum import optimize
    from dask_svecchia.studies.report import check_page, write_study_report

    table_suffix(out)
    check_destination(out, "table", overwrite=True, sources=[model])
    if report is not None:
        check_page(report, overwrite=overwrite, sources=[model])
    with placement.open(out) as site:
        emulator = site.load(model)
        found = optimize(emulator, random_state=seed, executor=site.executor, **request)
    console.notes(found.attrs["notes"])
    write_table(found, out, overwrite)
    if report is not None:
        write_study_report(found, report, overwrite=overwrite)
    named = [*emulator.inputs.names, *found.attrs["named"], *found.columns[-1:]]
    named = named[: None if found.attrs["limits"] else -1]
    if len(found) == 1:
        head, text = "The best point", _listed(found, named)
    else:
        head = f"A front of {counted(len(found), 'point')}"
        head += f", of which these are {_SHOWN}" * (len(found) > _SHOWN)
        rows = sorted({k * (len(found) - 1) // (_SHOWN - 1) for k in range(_SHOWN)})
        text = found.iloc[rows][named].to_string(index=False, float_format="{:.5g}".format)
    facts = {"out": out, "report": report, "points": found.to_dict("records")}
    facts |= {"notes": found.attrs["notes"], "warnings": found.attrs["warnings"]}
    console.result(f"{head}:\n{text}\nWrote {' and '.join(filter(None, [out, report]))}.", facts)


def _listed(found: Any, names: list[str]) -> str:
    """A line for each input and output."""
    row, width, lines = found.iloc[0], max(map(len, names)), []
    for name in names:
        value = row[name] if isinstance(row[name], str) else f"{row[name]:.6g}"
        if name in found.attrs["named"]:
            value += f"  (95%: {row[f'{name}_low']:.6g} to {row[f'{name}_high']:.6g})"
        lines.append(f"  {name:{width}}  {value}")
    return "\n".join(lines)
