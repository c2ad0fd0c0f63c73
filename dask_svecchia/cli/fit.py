"""`svecchia fit`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dask_svecchia import progress
from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement, Site
from dask_svecchia.cli.reading import Reading
from dask_svecchia.errors import InputError

if TYPE_CHECKING:
    from dask_svecchia.emulator import ScaledVecchia
    from dask_svecchia.storage.runs import Dataset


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
    from dask_svecchia.storage.atomic import check_destination

    sources = reading.sources(data)
    check_destination(model, "model", overwrite=overwrite, sources=sources)
    with placement.open(model) as site:
        runs = reading.runs(data, site)
        console.notes(runs.notes)
        emulator, failed = _fit_what_can_be(runs, settings, site)
        if failed and (path := Path(model)).exists():  # a part must not replace the whole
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


def _fit_what_can_be(
    runs: "Dataset", settings: dict[str, Any], site: Site
) -> tuple["ScaledVecchia", dict[str, str]]:
    """A model of the outputs that can be fitted, and why each of the others cannot."""
    from dask_svecchia.emulator import ScaledVecchia
    from dask_svecchia.storage.memory import like_runs

    def fit(*outputs: str, **changes: Any) -> ScaledVecchia:
        some = runs if outputs == runs.outputs else like_runs(runs, replace(runs, outputs=outputs))
        model = ScaledVecchia(**{**settings, **changes}, **site.settings)
        return model.fit(some, executor=site.executor)

    try:
        return fit(*runs.outputs), {}
    except InputError:
        if len(runs.outputs) == 1:
            raise
        failed = {}
        with progress.shown_on(None), warnings.catch_warnings(action="ignore"):
            for name in runs.outputs:
                try:  # what is wrong with an output shows before the first step of estimation
                    fit(name, max_iter=0, nu=3.5, calibration=None)
                except InputError as error:
                    failed[name] = str(error)
        if len(failed) in (0, len(runs.outputs)):
            raise
    return fit(*(name for name in runs.outputs if name not in failed)), failed
