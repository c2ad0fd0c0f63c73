"""`svecchia design`."""

from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.values import WHOLE, names


@options.command()
@click.argument("model")
@click.argument("out")
@click.option("--runs", type=WHOLE, required=True, help="How many runs to choose.")
@click.option(
    "--by",
    type=click.Choice(["distance", "error"]),
    default="distance",
    show_default=True,
    help="Fill the gaps, or go where the model errs most.",
)
@click.option("--pending", metavar="FILE", help="Runs that are under way.")
@domain.bounds
@domain.distributions
@domain.kinds
@domain.linear_constraints
@domain.risk
@click.option(
    "--outputs", multiple=True, metavar="A,B", help="The outputs to serve.  [default: all]"
)
@click.option(
    "--oversample", type=WHOLE, default=20, show_default=True, help="Candidates for each run."
)
@domain.seed
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    out: str,
    outputs: tuple[str, ...],
    seed: int,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **request: Any,
) -> None:
    """Choose the next runs to make, to improve a model everywhere.

    They fill the gaps between the runs of MODEL, most densely along the inputs that matter; or
    with --by error, they lower its error most. OUT is the table to write, such as next.csv.
    """
    from dask_svecchia.storage.writers import check_output, write_table
    from dask_svecchia.studies.choosing.design import next_runs

    served = names(outputs) if outputs else None
    with placement.open(out) as site:
        emulator = site.load(model)
        inputs = emulator.inputs.names
        check_output(out, "table", columns=inputs, overwrite=overwrite, sources=[model])
        runs = next_runs(
            emulator, outputs=served, random_state=seed, executor=site.executor, **request
        )
    console.notes(notes := runs.attrs["notes"])
    write_table(runs, out, overwrite)
    facts = {"out": out, "runs": len(runs), "notes": notes}
    console.result(f"Wrote {counted(len(runs), 'run')} to {out}.", facts)
