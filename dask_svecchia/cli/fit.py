"""`svecchia fit`."""

from typing import Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.errors import InputError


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
    from dask_svecchia.storage.places import local_path

    sources = reading.sources(data)
    check_destination(model, "model", overwrite=overwrite, sources=sources)
    with placement.open(model) as site:
        runs = reading.runs(data, site)
        console.notes(runs.notes)
        emulator = ScaledVecchia(**settings, **site.settings)
        failed = emulator.fit(runs, skip_failed=True, executor=site.executor).failures_
        if failed and (path := local_path(model)).exists():  # a part must not replace the whole
            model = str(path.with_stem(f"{path.stem}-partial"))
            check_destination(model, "model", overwrite=overwrite, sources=sources)
        emulator.save(model, overwrite=overwrite, executor=site.executor)
        summary = emulator.summary()
    facts = {"model": model, "outputs": summary.outputs, "failed": failed, "notes": runs.notes}
    console.result(f"{summary}\n\nSaved the model to {model}", facts)
    if failed:
        causes = " ".join(f"{name!r}: {cause}" for name, cause in failed.items())
        raise InputError(
            f"{len(failed)} of {len(runs.outputs)} outputs could not be fitted, and {model} holds "
            f"only the others. {causes}"
        )
