"""`svecchia predict`."""

import textwrap
from typing import Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.values import WHOLE, names


@options.command()
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@click.argument("out")
@click.option("--joint", is_flag=True, help="Use the joint law of all the rows.")
@click.option("--samples", type=WHOLE, default=0, help="Also write so many samples.")
@click.option("--seed", type=WHOLE, default=0, show_default=True, help="Seeds the samples.")
@click.option("--grouped", is_flag=True, help="Faster when queries far outnumber runs.")
@click.option("--no-noise", is_flag=True, help="Predict the process, not a new noisy run.")
@click.option("--failure", is_flag=True, help="Also write the probability that a run fails.")
@click.option(
    "--interval", type=float, metavar="P", help="Also write intervals, of a level as 0.9."
)
@click.option("--extrapolated", is_flag=True, help="Also flag the rows that are far from the runs.")
@click.option("--keep", multiple=True, metavar="A,B", help="Copy these columns, such as ids.")
@options.some_settings("m_predict")
@options.reading_text
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    data: tuple[str, ...],
    out: str,
    joint: bool,
    samples: int,
    seed: int,
    grouped: bool,
    no_noise: bool,
    failure: bool,
    interval: float | None,
    extrapolated: bool,
    keep: tuple[str, ...],
    settings: dict[str, Any],
    reading: Reading,
    placement: Placement,
    overwrite: bool,
    console: Console,
) -> None:
    """Predict with a saved model.

    DATA has a row for each query; its columns are matched to the inputs by name. OUT is a table
    such as predictions.csv, or a .zarr store, and gets the same rows in the same order. A store
    keeps the dimensions of fields, and a table has columns for each cell.
    """
    from dask_svecchia.storage.kept import kept_in
    from dask_svecchia.storage.readers.names import find_columns
    from dask_svecchia.storage.writers import check_output

    sources: list[Any] = [model, *reading.sources(data)]
    table = reading.table(data) if keep else None
    copied = [table.columns[i].name for i in find_columns(table, names(keep))] if table else []
    check_output(out, "predictions", columns=copied, overwrite=overwrite, sources=sources)
    with placement.open(out) as site:
        from dask_svecchia.surrogate.writing import predict_to

        emulator = site.load(model, **settings)
        queries = reading.queries(data, emulator, site)
        notes = list(queries.notes)
        if samples > 0 and not joint:
            notes.append("Samples are independent from row to row; --joint correlates them.")
        console.notes(notes)
        rows, outside, inputs = predict_to(
            emulator,
            queries,
            out,
            joint=joint,
            samples=samples,
            noise=not no_noise,
            grouped=grouped,
            failure=failure,
            interval=interval,
            extrapolated=extrapolated,
            keep=kept_in(table, names(keep), queries, out) if table else (),
            random_state=seed,
            overwrite=overwrite,
            executor=site.executor,
        )
    what = counted(rows, "joint prediction" if joint else "prediction")
    drawn = f", with {counted(samples, 'sample')} of each," if samples else ""
    beyond = " (extrapolated)" if outside else ""
    where = f", in {textwrap.shorten(', '.join(inputs), 200)}" if outside else ""
    console.result(
        f"Wrote {what}{drawn} to {out}\n"
        f"  Outside the training box{beyond}: {counted(outside, 'row')}{where}",
        {
            "path": out,
            "rows": rows,
            "outside": outside,
            "outside_in": inputs,
            "outputs": emulator.outputs.names,
            "joint": joint,
            "samples": samples,
            "notes": notes,
        },
    )
