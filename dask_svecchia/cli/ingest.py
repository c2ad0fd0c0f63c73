"""`svecchia ingest`."""

import textwrap
from typing import Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading


@options.command("--outputs", "--inputs", "--exclude", "--categorical")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.argument("store")
@options.reading
@options.some_settings("categorical")
@options.placement
@options.overwrite
@options.console
def command(
    files: tuple[str, ...],
    store: str,
    reading: Reading,
    settings: dict[str, Any],
    placement: Placement,
    overwrite: bool,
    console: Console,
) -> None:
    """Turn tables into one chunked Zarr store.

    The files, or a quoted pattern such as 'runs/*.dat', are one data set. STORE is a path such as
    runs.zarr, which workers can then read for themselves.
    """
    from dask_svecchia.storage.writers import check_output, write_runs

    # A forgotten STORE would otherwise make the last table the destination.
    if not store.rstrip("/").lower().endswith(".zarr"):
        raise click.UsageError(f"STORE is {store}; give last a path that ends in .zarr.")
    check_output(store, "runs", overwrite=overwrite, sources=reading.sources(files))
    with placement.open(store, kernels=False) as site:
        runs = reading.under(settings).runs(files, site)
        console.notes(notes := runs.notes + runs.cautions)
        write_runs(runs, store, executor=site.executor, overwrite=overwrite)
    roles = {"inputs": runs.inputs, "outputs": runs.outputs}
    lines = [
        f"  {counted(len(names), role[:-1])}: {textwrap.shorten(', '.join(names), 300)}"
        for role, names in roles.items()
    ]
    console.result(
        "\n".join([f"Wrote {counted(runs.size, 'run')} to {store}", *lines]),
        {"path": store, "runs": runs.size, **roles, "notes": notes},
    )
