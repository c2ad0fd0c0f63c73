"""`svecchia hypercube`."""

from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.values import WHOLE


@options.command()
@click.argument("out")
@click.option("--runs", type=WHOLE, required=True, help="How many runs to choose.")
@domain.bounded("")
@domain.distributions
@domain.kinds
@domain.linear_constraints
@domain.seed
@options.overwrite
@options.console
def command(out: str, seed: int, overwrite: bool, console: Console, **request: Any) -> None:
    """Choose the first runs to make, as a Latin hypercube.

    Each input gets --bounds, a --distribution, or a list of values as its --kind. OUT is the table
    to write, such as design.csv. To have the runs made too, see 'svecchia campaign'.
    """
    from dask_svecchia.storage.writers import write_table
    from dask_svecchia.studies.choosing.design import latin_hypercube

    if not any(request[name] for name in ("bounds", "distributions", "kinds")):
        raise click.UsageError("No inputs are named; give some, as in --bounds mass=1:5.")
    runs = latin_hypercube(random_state=seed, **request)
    console.notes(notes := runs.attrs["notes"])
    write_table(runs, out, overwrite)
    facts = {"out": out, "runs": len(runs), "inputs": list(runs.columns), "notes": notes}
    console.result(f"Wrote {counted(len(runs), 'run')} to {out}.", facts)
