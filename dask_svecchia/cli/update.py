"""`svecchia update`."""

from typing import Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.fields import OutputOptions
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading


@options.command("--fields", "--drop-failed")
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.option("--refit", is_flag=True, help="Estimate the parameters again, from where they are.")
@click.option("--out", metavar="STORE", help="Save here, and leave MODEL as it is.")
@options.reading_more
@options.fields_more
@options.some_settings(
    "drop_failed", "failed_values", "m_predict", "n_fit", "max_iter", "random_state"
)
@options.placement
@options.overwrite
@options.verbose
@options.console
def command(
    model: str,
    data: tuple[str, ...],
    refit: bool,
    out: str | None,
    reading: Reading,
    fields: OutputOptions,
    settings: dict[str, Any],
    placement: Placement,
    overwrite: bool,
    verbose: bool,
    console: Console,
) -> None:
    """Add runs to a saved model.

    DATA holds only the new runs. The model keeps its parameters unless --refit is given, and its
    settings but for those given here.
    """
    from dask_svecchia.storage.atomic import check_destination

    out, sources = out or model, reading.sources([*data, *fields.paths])
    fields.check(model)
    check_destination(out, fields.kind, overwrite=overwrite, sources=sources)
    with placement.open(out, shared="store") as site:
        from dask_svecchia.estimators.loading import load_changed

        emulator = load_changed(model, **settings, **site.settings)
        before = emulator.as_surrogate()
        new, runs = fields.open(data, reading, site, console, before)
        emulator.update(new, refit=refit, executor=site.executor)
        if (repeats := emulator.as_surrogate().repeats - before.repeats) >= runs.size:
            console.warn(
                f"All {repeats:,} new runs are at inputs that the model already had. Were they "
                "added before? Exact copies count once, unless the nugget is fixed."
            )
        emulator.save(out, overwrite=overwrite, executor=site.executor)
        summary, found = emulator.as_surrogate().described(verbose)
    console.result(
        f"{summary}\n\nAdded {counted(runs.size, 'run')}, and saved the model to {out}",
        {"model": out, "added": runs.size, **found, "notes": runs.notes},
    )
