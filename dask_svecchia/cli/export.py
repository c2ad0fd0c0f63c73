"""`svecchia export`."""

from typing import Any

import click

from dask_svecchia.cli import domain, options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement


@options.command()
@click.argument("model")
@click.argument("folder", metavar="DIR")
@click.option(
    "--to",
    type=click.Choice(["c", "fortran", "onnx", "numpy"], case_sensitive=False),
    multiple=True,
    default=["c"],
    help="The language. Repeat it for others.  [default: c]",
)
@click.option("--name", default="emulator", show_default=True, help="Of the files and functions.")
@click.option("--save", metavar="STORE", help="Also keep the copy, which serves as a MODEL.")
@click.option(
    "--tolerance",
    type=float,
    metavar="SHARE",
    help="By which the copy's error may exceed the emulator's.  [default: 0.05]",
)
@click.option(
    "--effort",
    type=click.Choice(["quick", "standard", "thorough"]),
    help="The most work to get there: about 5 s, a minute, or ten.  [default: standard]",
)
@domain.bounds
@domain.distributions
@domain.kinds
@domain.seed
@options.placement
@options.overwrite
@options.console
def command(
    model: str,
    folder: str,
    to: tuple[str, ...],
    name: str,
    save: str | None,
    seed: int,
    placement: Placement,
    overwrite: bool,
    console: Console,
    **request: Any,
) -> None:
    """Write a model as C, Fortran, ONNX or NumPy, for use without this package.

    A small network learns the model's means and error bars, within the training box or the bounds
    and distributions given. DIR gets its code, a README, an example and check values.
    """
    from dask_svecchia.estimators.distilled import DistilledEmulator, distill
    from dask_svecchia.exports.writing import check_export
    from dask_svecchia.storage.atomic import check_destination
    from dask_svecchia.storage.manifest import stored_kind

    given = {key: value for key, value in request.items() if value not in (None, {})}
    for target in (targets := dict.fromkeys(to)):
        check_export(folder, target, name, overwrite, [model])
    if save is not None:
        check_destination(save, "distilled", overwrite=overwrite, sources=[model])
    if stored_kind(model) != "distilled":
        with placement.open(folder) as site:
            small = distill(site.load(model), random_state=seed, executor=site.executor, **given)
    elif given:
        raise click.UsageError(
            f"{model} is a distilled copy, so its {' and '.join(given)} cannot change; export the "
            "emulator that it was copied from."
        )
    else:
        small = DistilledEmulator.load(model)
        for message in small.as_surrogate().warnings:
            console.warn(message)
    if save is not None:
        small.save(save, overwrite=overwrite)
    written = [small.export(folder, target, name, overwrite=overwrite) for target in targets]
    files, readmes = [*dict.fromkeys(f for own in written for f in own)], [f[-1] for f in written]
    console.notes(small.notes_)
    text, facts = small.as_surrogate().described()
    listed = "".join(f"\n  {file.name}  ({file.stat().st_size / 1e3:,.0f} kB)" for file in files)
    console.result(
        f"{text}\nWrote to {folder}:{listed}\n"
        + f"Saved the copy as {save}.\n" * (save is not None)
        + f"Start with {' or '.join(map(str, readmes))}.",
        facts | {"files": files, "saved": save, "notes": small.notes_},
    )
