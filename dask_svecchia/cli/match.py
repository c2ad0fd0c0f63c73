"""`svecchia match`."""

from typing import Any

import click

from dask_svecchia.cli import observing, options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.values import WHOLE


@options.command()
@observing.with_options(
    click.option("--runs", type=WHOLE, help="Next runs to write.  [default: 10 a parameter]"),
    click.option(
        "--threshold", default=3.0, show_default=True, help="The misfit that rules a value out."
    ),
    click.option(
        "--rank",
        type=WHOLE,
        help="Judge by the N-th largest misfit.  [default: 1, or more past 18 observations]",
    ),
    click.option("--after", metavar="DIR", help="The wave before, whose region this one refines."),
)
def command(
    model: tuple[str, ...],
    observations: str,
    out: str,
    runs: int | None,
    threshold: float,
    rank: int | None,
    after: str | None,
    no_noise: bool,
    particles: int | None,
    seed: int,
    reading: Reading,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **beliefs: Any,
) -> None:
    """Rule out values that cannot give the measurements, and choose runs among the rest.

    MODEL and OBSERVATIONS are as for 'svecchia calibrate'. For the next wave, make the runs in
    next.csv, fit them as a new model, and match that with --after.
    """
    from dask_svecchia.arguments import whole

    paths, runs = observing.model_paths(model), None if runs is None else whole(runs, "--runs", 1)
    observing.check_folder(out, [*paths.values(), observations], overwrite)
    with placement.open(out) as site:
        from dask_svecchia.studies.calibration.implausibility import Wave
        from dask_svecchia.studies.calibration.matching import check_apart, match_waves
        from dask_svecchia.studies.calibration.prior import Beliefs
        from dask_svecchia.studies.calibration.table import Sheet
        from dask_svecchia.studies.calibration.waves import read_waves

        waves = []
        if after is not None:
            check_apart(after, out)
            waves = read_waves(after, site.load)
        models, sheet = observing.load_models(paths, site), Sheet.of(observations, reading.given)
        waves.append(Wave.of(models, sheet, Beliefs(**beliefs), threshold, rank, not no_noise))
        match = match_waves(waves, particles, out, overwrite, seed, site.executor, runs)
    console.notes(observing.notes_of(match))
    text, facts = observing.finish(match, out, overwrite)
    head = "Nothing remains." if match.empty else f"{match.share} of the prior remains."
    facts |= {"fraction": match.fraction, "least": match.least, "rank": match.rank}
    console.result(f"{head} {match.rule}\n{text}", facts | {"waves": len(match.waves)})
