"""`svecchia cv`."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.fields import OutputOptions
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.settings import parse_setting, setting_name
from dask_svecchia.cli.sources import check_sources, open_sources
from dask_svecchia.cli.values import WHOLE, Parser, names
from dask_svecchia.errors import EmulatorWarning, InputError

if TYPE_CHECKING:
    from dask_svecchia.studies.sweep.result import Sweep


@options.command(
    "--outputs", "--inputs", "--exclude", "--fields", "--effort", "--drop-failed", "--cluster"
)
@click.argument("data", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="The folder for the results.")
@click.option("--folds", type=WHOLE, default=10, show_default=True, help="How many folds.")
@click.option(
    "--grid",
    multiple=True,
    metavar="NAME=A,B",
    help="Compare these values of a setting. Repeat it for every combination.",
)
@click.option("--share", is_flag=True, help="Let the data sets learn from each other, as species.")
@options.reading
@options.fields
@options.settings
@options.placement
@click.option("--overwrite", is_flag=True, help="Discard results of other data or settings.")
@options.console
def command(
    data: tuple[str, ...],
    out: str,
    folds: int,
    grid: tuple[str, ...],
    share: bool,
    reading: Reading,
    fields: OutputOptions,
    settings: dict[str, Any],
    placement: Placement,
    overwrite: bool,
    console: Console,
) -> None:
    """Cross-validate data sets and settings.

    Each DATA is a data set of its own: a table or Zarr store, or NAME=FILE to name it. DIR gets
    scores.csv, report.html and the out-of-fold predictions. The same command resumes.
    """
    if fields.paths and len(data) > 1:
        raise InputError("--fields is for one data set; run a sweep for each.")
    values = _grid(
        grid,
        settings | fields.settings | ({"share": share} if share else {}),
        fields.swept | {"share": _share},
    )
    reading = reading.under(settings)
    written = {name: Path(out, name) for name in ("scores.csv", "relevance.csv", "report.html")}
    check_sources(data, reading, written.values(), fields.paths)
    with placement.open(out, shared="folder") as site:
        from dask_svecchia.studies.report import write_sweep_report
        from dask_svecchia.studies.sweep.driver import cross_validate

        datasets = open_sources(data, reading, site, console, [fields])
        with warnings.catch_warnings():  # the rest are listed below
            warnings.filterwarnings("ignore", "(?!No runs are shared)", EmulatorWarning)
            sweep = cross_validate(
                datasets,
                out,
                estimator=fields.estimator(**settings, work_dir=placement.work_dir),
                folds=folds,
                grid=values,
                share=share,
                overwrite=overwrite,
                executor=site.executor,
            )
    if len(sweep.scores):
        verdicts = write_sweep_report(sweep, written["report.html"], overwrite=True)
        for name, verdict in verdicts.items():
            if verdict.calibration.grade == "poor":
                console.warn(f"{name}: {'. '.join(verdict.calibration[1:])}")
    _tell(sweep, out, console)


def _grid(
    texts: Sequence[str], settings: dict[str, Any], more: dict[str, Parser]
) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        if not names([values]):
            raise InputError(f"--grid is {text!r}; give a setting and values, as in m_fit=20,30.")
        if (name := name if name in more else setting_name(name)) in grid or name in settings:
            raise InputError(f"The setting {name} is given twice; list its values in one --grid.")
        grid[name] = [*map(more.get(name) or partial(parse_setting, name), names([values]))]
    return grid


def _share(text: str) -> str | bool:
    if (word := text.casefold()) not in ("auto", "yes", "true", "no", "false"):
        raise InputError(f"share is {text!r}; give auto or no.")
    return word not in ("no", "false") and "auto"


def _tell(sweep: "Sweep", out: str, console: Console) -> None:
    if sweep.reused:
        console.say(f"Resumed, with {counted(sweep.reused, 'unit')} already finished.")
    for dataset, messages in zip(sweep.fits["dataset"], sweep.fits["warnings"], strict=True):
        for message in messages:
            console.warn(f"{dataset}: {message}")
    failures, total = sweep.failures, len(sweep.failures) + len(sweep.scores)
    lines = [str(sweep)]
    for keys, folds in failures.groupby(["dataset", "output", "setting", "reason"], sort=False):
        which = ", ".join(map(str, folds["fold"]))
        lines.append("Failed: {}, output {}, {}, fold {which}: {}".format(*keys, which=which))
    if len(sweep.scores):
        lines.append(f"Wrote {Path(out, 'scores.csv')} and {Path(out, 'report.html')}")
    facts = {
        "folder": out,
        "units": total,
        "reused": sweep.reused,
        "summary": sweep.summary().to_dict("records"),
        "failed": failures.to_dict("records"),
    }
    console.result("\n".join(lines), facts)
    if len(failures):
        dataset, output, *_, reason = failures.iloc[0]
        raise InputError(
            f"{len(failures)} of {total} units failed, and any others are saved. The first is "
            f"{output!r} of {dataset!r}: {reason}"
        )
