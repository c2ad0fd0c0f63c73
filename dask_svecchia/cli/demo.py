"""`svecchia demo`."""

import itertools
import shlex
from pathlib import Path

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Placement
from dask_svecchia.errors import StoreError

_SIMULATOR, _RUNS, _NEW_RUNS = "piston", 2000, 1000


@options.command()
@click.argument("folder", required=False, type=click.Path(path_type=Path))
@options.placement
@options.verbose
@options.console
def command(folder: Path | None, placement: Placement, verbose: bool, console: Console) -> None:
    """Try it: simulate, fit, predict and write a report.

    The files go to FOLDER, which must be new. By default it is svecchia-demo, with a number if
    that is taken.
    """
    folder = _new(folder)
    console.say(f"Emulating a piston's cycle time from {_RUNS:,} simulated runs, in {folder}")

    import numpy as np

    from dask_svecchia.estimators.regressor import ScaledVecchia
    from dask_svecchia.simulators import get_simulator, simulate
    from dask_svecchia.storage.writers import write_runs
    from dask_svecchia.studies.report import write_report

    names = ("runs.csv", "new.csv", "model.zarr", "predictions.csv", "report.html")
    runs, new, model, predictions, report = (folder / name for name in names)
    simulator = get_simulator(_SIMULATOR)
    unseen = simulate(simulator, _NEW_RUNS, seed=1)
    write_runs(simulate(simulator, _RUNS), runs)
    write_runs(unseen, new)
    with placement.open(model) as site:
        emulator = ScaledVecchia(**site.settings).fit(runs, executor=site.executor)
        emulator.save(model, executor=site.executor)
        emulator.predict_to(new, predictions, executor=site.executor)
        write_report(emulator, report, executor=site.executor)
        truth, law = unseen.load().y[:, 0], emulator.predict_marginals(new, executor=site.executor)
    assert not isinstance(law, list)
    low, high = law.interval()
    rmse = float(np.sqrt(np.mean((law.mean - truth) ** 2)))
    coverage = float(np.mean((low <= truth) & (truth <= high)))
    steps = [
        ["simulate", _SIMULATOR, runs, "--runs", _RUNS],
        ["simulate", _SIMULATOR, new, "--runs", _NEW_RUNS, "--seed", 1],
        ["fit", runs, model],
        ["predict", model, new, predictions],
        ["report", model, report],
    ]
    commands = [shlex.join(["svecchia", *map(str, step)]) for step in steps]
    summary = emulator.summary()
    lines = [
        f"{summary.details() if verbose else summary}\n",
        f"On {_NEW_RUNS:,} new runs the RMSE is {rmse:.3g}, and 95% intervals cover "
        f"{coverage:.1%}.\n",
        "These commands do the same:",
        *(f"  {each}" for each in commands),
        f"\nOpen {report} in a browser.",
    ]
    tested = {"runs": _NEW_RUNS, "rmse": rmse, "coverage": coverage}
    console.result(
        "\n".join(lines),
        {"folder": folder, "outputs": summary.outputs, "new_runs": tested, "commands": commands},
    )


def _new(folder: Path | None) -> Path:
    """Make `folder`, or else the first of svecchia-demo, svecchia-demo-2, ... that is free."""
    from dask_svecchia.storage.places import local_path

    if folder is None:
        usual = (Path(f"svecchia-demo{f'-{i}' * (i > 1)}") for i in itertools.count(1))
        folder = next(each for each in usual if not each.exists())
    if (folder := local_path(folder)).exists():
        raise StoreError(f"{folder} already exists; name a new folder, or none.")
    folder.mkdir(parents=True)
    return folder
