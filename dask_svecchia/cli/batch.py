"""`svecchia batch`."""

import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.fields import OutputOptions
from dask_svecchia.cli.headings import SPECIES, HeadedOption
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.sources import check_sources, open_sources
from dask_svecchia.cli.values import WHOLE, ParsedOption, names, number
from dask_svecchia.errors import InputError

if TYPE_CHECKING:
    from dask_svecchia.studies.batch.driver import Batch

_SHOWN = 20
_TEXT_OPTIONS = ("encoding", "delimiter", "decimal", "header")


def _masses(text: str) -> dict[str, float]:
    pairs = [item.rpartition("=") for item in names([text])]
    if not pairs or not all(name for name, _, _ in pairs):
        raise InputError(f"{text!r} is not like O=16,He=4.")
    return {name.strip(): number(value) for name, _, value in pairs}


_of_species = partial(click.option, cls=HeadedOption, heading=SPECIES)


@options.command("--outputs", "--inputs", "--cluster")
@click.argument("data", nargs=-1, required=True)
@click.option("--queries", required=True, metavar="FILE", help="Where to predict.")
@click.option("--out", required=True, metavar="DIR", help="The folder for the results.")
@click.option(
    "--composition", metavar="FILE", help="A column for each species.  [default: the queries']"
)
@click.option("--queries-sheet", metavar="NAME", help="The sheet of the queries and composition.")
@_of_species("--masses", type=ParsedOption(_masses, "A=X,B=X"), help="Weigh the amounts by these.")
@_of_species("--no-mix", is_flag=True, help="Predict the species alone.")
@_of_species("--no-share", is_flag=True, help="Fit each species to its own runs alone.")
@click.option("--joint", is_flag=True, help="Use each species' joint law of all the rows.")
@click.option("--samples", type=WHOLE, default=0, help="Also write so many samples.")
@click.option("--no-noise", is_flag=True, help="Predict the process, not a new noisy run.")
@click.option("--csv", is_flag=True, help="Write all-species.csv, and any mixture.csv.")
@options.reading
@options.fields_each
@options.settings
@options.placement
@click.option("--overwrite", is_flag=True, help="Discard results of other data or settings.")
@options.console
def command(
    data: tuple[str, ...],
    queries: str,
    queries_sheet: str | None,
    out: str,
    no_mix: bool,
    no_share: bool,
    no_noise: bool,
    reading: Reading,
    fields: list[OutputOptions],
    settings: dict[str, Any],
    placement: Placement,
    console: Console,
    **request: Any,
) -> None:
    """Fit and predict many species, and mix them.

    Each DATA holds the runs of one species, which is named after the file or as NAME=FILE. The
    queries have a column of that name with its amount. The same command resumes.
    """
    tables = [
        queries,
        *filter(None, [request["composition"]]),
        *(p for f in fields for p in f.paths),
    ]
    check_sources(
        data,
        reading,
        [
            Path(out, f"{n}.csv")
            for n in ("mixture", "all-species", "species-accuracy", "species-correlation")
        ],
        tables,
    )
    text_options = {key: reading.given[key] for key in _TEXT_OPTIONS if key in reading.given}
    text_options |= {} if queries_sheet is None else {"sheet": queries_sheet}
    with placement.open(out, shared="folder") as site, warnings.catch_warnings():
        from dask_svecchia.studies.batch.driver import emulate_batch

        warnings.filterwarnings("ignore", "The species .* failed")  # listed below
        batch = emulate_batch(
            open_sources(data, reading.under(settings), site, console, fields),
            queries,
            out,
            estimator=fields[0].estimator(**settings, work_dir=placement.work_dir),
            mix=not no_mix,
            share=not no_share and "auto",
            noise=not no_noise,
            text_options=text_options,
            executor=site.executor,
            **request,
        )
    if request["samples"] and not request["joint"]:
        console.notes(["Samples are independent from row to row; --joint correlates them."])
    _tell(batch, out, console)


def _accuracy(batch: "Batch") -> list[str]:
    """The worst of the species' outputs."""
    from dask_svecchia.summary.verdict import percent
    from dask_svecchia.summary.wording import aligned

    table = batch.accuracy.sort_values("share_of_spread", ascending=False, kind="stable")
    rows = [
        [species, output, verdict, f"{rmse:.3g}", percent(share), f"{coverage:.1%}"]
        for species, output, _, verdict, rmse, share, coverage in table.head(_SHOWN).to_numpy()
    ]
    head = ["Species", "Output", "Accuracy", "RMSE", "Of spread", "95% cover"]
    rest = [f"  and {len(table) - len(rows):,} more in species-accuracy.csv"]
    return aligned([head, *rows]) + rest * (len(table) > len(rows)) if rows else []


def _together(batch: "Batch") -> list[str]:
    lines, values = [], batch.correlation["correlation"]
    if batch.shared:
        lines.append(f"Learned from the other species' runs too: {', '.join(batch.shared)}")
    if values.any():
        span = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (values.min(), values.max())))
        lines.append(
            f"The species' errors correlate at {span}, which the mixture's error bars allow for"
        )
    return lines


def _tell(batch: "Batch", out: str, console: Console) -> None:
    from dask_svecchia.studies.batch.driver import MIXTURE_STORE, MIXTURE_TABLE, WHOLE_TABLE

    console.notes(batch.notes)
    if batch.reused:
        console.say(f"Resumed, with {', '.join(batch.reused)} already finished.")
    total = len(batch.models) + len(batch.failures)
    mixed = [
        path
        for name in (MIXTURE_STORE, MIXTURE_TABLE)
        if (path := Path(out, name).expanduser()).exists()
    ]
    table = Path(out, WHOLE_TABLE).expanduser()
    lines = [
        f"{out} holds {len(batch.models)} of {total} species at {counted(batch.rows, 'row')}",
        *_accuracy(batch),
        *_together(batch),
        *(f"Failed: {name}: {reason}" for name, reason in batch.failures.items()),
        *(f"Wrote the mixture to {path}" for path in mixed),
        *[f"Wrote every species to {table}"] * table.exists(),
    ]
    facts = {
        "folder": out,
        "rows": batch.rows,
        "models": batch.models,
        "mixture": mixed,
        "accuracy": batch.accuracy.to_dict("records"),
        "shared": batch.shared,
        "correlation": batch.correlation.to_dict("records"),
        "reused": batch.reused,
        "failed": batch.failures,
    }
    console.result("\n".join(lines), facts)
    if batch.failures:
        name, reason = next(iter(batch.failures.items()))
        raise InputError(
            f"{len(batch.failures)} of {total} species failed, so none is mixed; any others are "
            f"saved. The first is {name!r}: {reason}"
        )
