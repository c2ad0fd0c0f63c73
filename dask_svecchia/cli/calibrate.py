"""`svecchia calibrate`."""

from typing import Any

import click

from dask_svecchia.cli import observing, options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.values import WHOLE


@options.command()
@observing.with_options(
    click.option(
        "--covariance", metavar="FILE", help="A matrix of the measurements' errors, for std."
    ),
    click.option(
        "--covariance-sheet", metavar="NAME", help="Its sheet, in that file or in OBSERVATIONS."
    ),
    click.option(
        "--discrepancy",
        type=click.Choice(["given", "estimate"]),
        default="given",
        show_default=True,
        help="Use the column of that name, or also estimate a process over the controls.",
    ),
    click.option("--draws", type=WHOLE, default=2000, show_default=True, help="How many to keep."),
)
def command(
    model: tuple[str, ...],
    observations: str,
    no_noise: bool,
    seed: int,
    reading: Reading,
    placement: Placement,
    console: Console,
    **request: Any,
) -> None:
    """Find how probable each value of the parameters is, given measurements.

    OBSERVATIONS has a row for each measurement, with the columns output, value and std, perhaps
    discrepancy, and any of the model's inputs. Those are controls, and the other inputs are the
    parameters. Several models, each MODEL or NAME=MODEL, share parameters of the same name, and
    their outputs may be written NAME:OUTPUT. The same command resumes a run that was killed.
    """
    paths, out, overwrite = observing.model_paths(model), request["out"], request["overwrite"]
    observing.check_folder(out, [*paths.values(), observations, request["covariance"]], overwrite)
    with placement.open(out) as site:
        from dask_svecchia.studies.calibration.calibrating import calibrate

        request |= {"noise": not no_noise, "random_state": seed, "executor": site.executor}
        request["text_options"] = reading.given
        posterior = calibrate(observing.load_models(paths, site), observations, **request)
    console.notes(observing.notes_of(posterior))
    text, facts = observing.finish(posterior, out, overwrite)
    head = (
        f"{counted(len(posterior.draws), 'draw')} from "
        f"{counted(len(posterior.observed), 'observation')}; low to high holds 90% of them."
    )
    facts |= {"converged": posterior.converged, "log_evidence": posterior.log_evidence}
    console.result(f"{head}\n{text}", facts)
