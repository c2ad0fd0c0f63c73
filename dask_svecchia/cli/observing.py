"""What `calibrate` and `match` share: their arguments, their models, and how they end."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.placement import Site
from dask_svecchia.cli.values import WHOLE

if TYPE_CHECKING:
    from dask_svecchia.studies.calibration.match import Match
    from dask_svecchia.studies.calibration.members import Saved
    from dask_svecchia.studies.calibration.posterior import Posterior

REPORT = "report.html"

_FIRST: tuple[options.Decorator, ...] = (
    click.argument("model", nargs=-1, required=True),
    click.argument("observations"),
    click.option("--out", required=True, metavar="DIR", help="The folder to write, or resume."),
    domain.bounds,
    domain.distributions,
    domain.kinds,
    domain.linear_constraints,
)
_LAST = (
    click.option("--no-noise", is_flag=True, help="Compare with the mean of a noisy simulator."),
    click.option(
        "--particles", type=WHOLE, help="More find smaller modes.  [default: 500 to 2000]"
    ),
    domain.seed,
    options.reading_one,
    options.placement,
    options.overwrite,
    options.console,
)


def with_options(*own: options.Decorator) -> options.Decorator:
    """The shared arguments and options, about a command's `own`."""

    def decorate(callback: Callable[..., Any]) -> Callable[..., Any]:
        for add in reversed([*_FIRST, *own, *_LAST]):
            callback = add(callback)
        return callback

    return decorate


def model_paths(arguments: Sequence[str]) -> dict[str, str]:
    """Each MODEL or NAME=MODEL by name. A lone one needs none."""
    from dask_svecchia.errors import InputError
    from dask_svecchia.studies.resuming.sources import name_of

    pairs = [("", each) if Path(each).exists() else each.rpartition("=")[::2] for each in arguments]
    named = {name or (name_of(path) if len(pairs) > 1 else ""): path for name, path in pairs}
    if len(named) < len(pairs):
        raise InputError("Two models have the same name; give each as NAME=MODEL.")
    return named


def load_models(paths: Mapping[str, str], site: Site) -> dict[str, "Saved"]:
    from dask_svecchia.studies.calibration.members import Saved

    return {name: Saved.at(path, site.load) for name, path in paths.items()}


def check_folder(out: str, sources: Sequence[Any], overwrite: bool) -> None:
    """Refuse, before long work, to write over an input or a page that is not a report."""
    from dask_svecchia.storage.atomic import check_destination
    from dask_svecchia.studies.calibration.checkpoint import FILES
    from dask_svecchia.studies.report import check_page

    for name in FILES:
        check_destination(Path(out, name), "table", overwrite=True, sources=filter(None, sources))
    check_page(Path(out, REPORT), overwrite=overwrite)


def notes_of(result: "Posterior | Match") -> list[str]:
    return [*result.observed.notes, *result.prior.notes]


def finish(result: "Posterior | Match", out: str, overwrite: bool) -> tuple[str, dict[str, Any]]:
    """Write the report, and give what both commands print."""
    from dask_svecchia.progress import stage
    from dask_svecchia.studies.calibration.checkpoint import FILES
    from dask_svecchia.studies.calibration.identifiability import identifiability
    from dask_svecchia.studies.calibration.summaries import printed
    from dask_svecchia.studies.report import write_calibration_report

    with stage("Writing the report"):
        write_calibration_report(result, Path(out, REPORT), overwrite=overwrite)
    summary = result.summary()
    said = identifiability(result.prior, result.theta) if len(summary) else []
    table = [printed(result.spelled_out.drop(columns="median"), 5)] if len(summary) else []
    files = [name for name in FILES if Path(out, name).exists()]
    lines = [*table, *said, f"Wrote {', '.join(files)} in {out}."]
    facts = {
        "out": out,
        "files": files,
        "summary": summary.reset_index().to_dict("records"),
        "levels": result.levels().to_dict("records"),
        "modes": result.modes().to_dict("records"),
        "conflicts": result.conflicts,
        "emulator_share": result.emulator_share,
        "warnings": result.warnings,
        "notes": notes_of(result),
    }
    return "\n".join(lines), facts
