"""The command: get the runs, and do each part that is asked for."""

import logging
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from dask_svecchia import SvecchiaError, open_executor, show_progress
from dask_svecchia.simulators import SPECIES
from pipelines.satellite.days import days
from pipelines.satellite.pseudo import pseudo
from pipelines.satellite.runs import real_runs, stand_in_runs
from pipelines.satellite.study import SETTINGS, SIZES, Study
from pipelines.satellite.validation import validate

PARTS = {
    "cv": partial(validate, baseline=False),
    "baseline": partial(validate, baseline=True),
    "days": days,
    "pseudo": pseudo,
}


@click.command()
@click.option("--size", type=click.Choice(SIZES), default="quick", show_default=True)
@click.option("--runs", type=click.IntRange(100), help="Runs a species.  [default: the size's]")
@click.option("--settings", type=click.Choice(SETTINGS), default="paper", show_default=True)
@click.option("--folds", type=click.IntRange(2), help="Of the sweeps.  [default: the size's]")
@click.option("--data", metavar="DIR", help="The folder of hst*.dat.  [default: the stand-in]")
@click.option("--out", metavar="DIR", help="The folder to write.  [default: in results/]")
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="Run only this part.")
@click.option("--species", type=click.Choice(SPECIES), multiple=True, help="Use only this one.")
@click.option("--overwrite", is_flag=True, help="Discard results of other data or settings.")
@click.option("--n-jobs", default=-1, metavar="N", help="Threads.  [default: every core]")
@click.option("--workers", type=int, metavar="N", help="Run on so many local processes.")
@click.option("--memory-limit", metavar="SIZE", help="The memory of each, such as 1GB.")
@click.option("--cluster", metavar="FILE|ADDRESS", help="A cluster file, or a Dask scheduler.")
@click.option("--wait", type=float, metavar="SECONDS", help="How long to wait with no worker.")
@click.option("--work-dir", metavar="DIR", help="For intermediate files; workers must see it.")
def main(
    size: str,
    runs: int | None,
    settings: str,
    folds: int | None,
    data: str | None,
    out: str | None,
    only: tuple[str, ...],
    species: tuple[str, ...],
    overwrite: bool,
    work_dir: str | None,
    **placement: Any,
) -> None:
    """Rerun the paper's satellite drag study. The same command resumes."""
    chosen = replace(SIZES[size], runs=runs or SIZES[size].runs, folds=folds or SIZES[size].folds)
    folder = Path(out or f"results/satellite-{'' if data else 'stand-in-'}{size}")
    try:
        with show_progress(), open_executor(**placement, work_dir=work_dir) as executor:
            datasets = {
                name: real_runs(Path(data), name, chosen.runs, folder / "runs")
                if data
                else stand_in_runs(folder / "runs", name, chosen.runs, executor)
                for name in species or SPECIES
            }
            study = Study(datasets, not data, chosen, folder, executor, work_dir, overwrite)
            study = replace(study, methods=SETTINGS[settings])
            for part in only or PARTS:
                began = time.perf_counter()
                PARTS[part](study)
                click.echo(f"The part {part} took {time.perf_counter() - began:,.1f} s.", err=True)
            click.echo(f"Tables and figures are in {folder}.", err=True)
    except SvecchiaError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    logger = logging.getLogger("dask_svecchia")  # it tells of waiting for workers
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    main()
