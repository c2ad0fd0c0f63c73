"""`svecchia fit`."""

from typing import Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.argument("model")
@options.reading
@options.settings
@options.placement
@options.overwrite
@options.console
def command(
    data: tuple[str, ...],
    model: str,
    reading: Reading,
    settings: dict[str, Any],
    placement: Placement,
    overwrite: bool,
    console: Console,
) -> None:
    """Fit an emulator to runs, and save it.

    DATA is one or more tables or Zarr stores, with a row for each run. MODEL is the store to
    write, such as model.zarr.
    """
    from dask_svecchia.emulator import ScaledVecchia
    from dask_svecchia.storage.atomic import check_destination

    check_destination(model, "model", overwrite=overwrite, sources=reading.sources(data))
    with placement.open(model) as site:
        runs = reading.runs(data, site)
        console.notes(runs.notes)
        emulator = ScaledVecchia(**settings, **site.settings).fit(runs, executor=site.executor)
        emulator.save(model, overwrite=overwrite, executor=site.executor)
        summary = emulator.summary()
    console.result(str(summary), {"model": model, "outputs": summary.outputs})
