"""`svecchia suggest`."""

from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.values import WHOLE


@options.command()
@click.argument("model")
@click.argument("out")
@click.option("--runs", type=WHOLE, default=1, show_default=True, help="The size of the batch.")
@click.option("--output", metavar="NAME", help="The output to optimise, or a field's cell.")
@click.option("--maximize/--minimize", default=False, help="The aim.  [default: minimize]")
@domain.objectives
@domain.constraints
@click.option("--pending", multiple=True, metavar="FILE", help="A table of runs under way.")
@domain.bounds
@domain.kinds
@domain.risk
@domain.seed
@options.reading_text
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    out: str,
    pending: tuple[str, ...],
    seed: int,
    reading: Reading,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **request: Any,
) -> None:
    """Choose the next runs to make, to find an optimum.

    They have the greatest expected improvement on the runs of MODEL, or on their Pareto front. OUT
    is the table to write, such as next.csv. Make those runs, add them with 'svecchia update
    --refit', and ask again.
    """
    from dask_svecchia.storage.writers import check_output, write_table
    from dask_svecchia.studies.choosing.suggestions import suggest_runs

    sources = [model, *(reading.sources(pending) if pending else ())]
    with placement.open(out) as site:
        emulator = site.load(model)
        check_output(
            out, "table", columns=emulator.inputs.names, overwrite=overwrite, sources=sources
        )
        request["pending"] = reading.queries(pending, emulator, site) if pending else None
        runs = suggest_runs(emulator, random_state=seed, executor=site.executor, **request)
    console.notes(notes := runs.attrs["notes"])
    write_table(runs, out, overwrite)
    facts = {"out": out, "runs": len(runs), "notes": notes}
    console.result(f"Wrote {counted(len(runs), 'run')} to {out}.", facts)
