"""`svecchia fit`."""

from typing import Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.fields import OutputOptions
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.errors import InputError


@options.command(
    *("--outputs", "--inputs", "--exclude", "--categorical", "--fields"),
    *("--drop-failed", "--output-bounds", "--effort", "--n-jobs", "--cluster"),
)
@click.argument("data", nargs=-1, required=True)
@click.argument("model")
@options.reading
@options.fields
@options.settings
@options.placement
@options.overwrite
@options.verbose
@options.console
def command(
    data: tuple[str, ...],
    model: str,
    reading: Reading,
    fields: OutputOptions,
    settings: dict[str, Any],
    placement: Placement,
    overwrite: bool,
    verbose: bool,
    console: Console,
) -> None:
    """Fit an emulator to runs, and save it.

    DATA is one or more tables or Zarr stores, with a row for each run. MODEL is the store to
    write, such as model.zarr. With --fields, DATA holds only the inputs, and FILE is NetCDF, Zarr
    or a table with a row for each run.

    If it is killed, the same command goes on from its last finished stage.
    """
    from dask_svecchia.storage.atomic import check_destination
    from dask_svecchia.storage.places import local_path

    reading = reading.under(settings)
    sources = reading.sources([*data, *fields.paths])
    check_destination(model, fields.kind, overwrite=overwrite, sources=sources)
    with placement.open(model, shared="store", resumes=True) as site:
        given, runs = fields.open(data, reading, site, console)
        emulator, failed = fields.fitted(given, settings, site)
        if failed and (path := local_path(model)).exists():  # a part must not replace the whole
            model = str(path.with_stem(f"{path.stem}-partial"))
            check_destination(model, fields.kind, overwrite=overwrite, sources=sources)
        emulator.save(model, overwrite=overwrite, executor=site.executor)
        summary, found = emulator.as_surrogate().described(verbose)
    facts = {"model": model, **found, "failed": failed, "notes": runs.notes}
    console.result(f"{summary}\n\nSaved the model to {model}", facts)
    if failed:
        causes = " ".join(f"{name!r}: {cause}" for name, cause in failed.items())
        raise InputError(
            f"{len(failed)} of {len(runs.outputs)} outputs could not be fitted, and {model} holds "
            f"only the others. {causes}"
        )
