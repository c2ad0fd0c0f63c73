"""Export the six species to C, and integrate their drag along an orbit with `orbit.c`."""

import shutil
import subprocess
import time
from pathlib import Path

import click
import numpy as np
import pandas as pd

from dask_svecchia import Executor, ScaledVecchia, SvecchiaError, distill, show_progress
from dask_svecchia.simulators import DRAG, SPECIES
from pipelines.satellite.runs import INPUTS, real_runs, stand_in_runs

_PROGRAM = Path(__file__).with_name("orbit.c")


@click.command(help=__doc__)
@click.option("--runs", type=click.IntRange(100), default=6000, show_default=True)
@click.option("--data", metavar="DIR", help="The folder of hst*.dat.  [default: the stand-in]")
@click.option("--out", metavar="DIR", default="results/satellite-orbit", show_default=True)
@click.option("--hours", type=click.FloatRange(0.01), default=24.0, show_default=True)
@click.option(
    "--effort",
    type=click.Choice(["quick", "standard", "thorough"]),
    default="standard",
    show_default=True,
    help="Of the fits and of their copies.",
)
@click.option("--compiler", default="cc", show_default=True)
def main(runs: int, data: str | None, out: str, hours: float, effort: str, compiler: str) -> None:
    if not shutil.which(compiler):
        raise click.ClickException(f"There is no {compiler}; name a C compiler with --compiler.")
    folder, executor = Path(out).absolute(), Executor.for_jobs(-1)

    def export(executor: Executor, name: str) -> Path:
        own = (
            real_runs(Path(data), name, runs, folder / "runs")
            if data
            else stand_in_runs(folder / "runs", name, runs, executor)
        )
        model = ScaledVecchia(effort=effort).fit(own, executor=executor)
        small = distill(model, effort=effort, executor=executor)
        return small.export(folder, to="c", name=f"drag_{name}")[0]

    try:
        with show_progress():
            sources = executor.lead(export, SPECIES, "Fitting and exporting")
    except SvecchiaError as error:
        raise click.ClickException(str(error)) from error
    program = shutil.copy(_PROGRAM, folder)
    flags = ["-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-o", folder / "orbit"]
    subprocess.run([compiler, *flags, program, *sources, "-lm"], check=True)
    with (folder / "orbit.csv").open("w") as file:
        began = time.perf_counter()
        subprocess.run([folder / "orbit", str(hours)], stdout=file, check=True)
        seconds = time.perf_counter() - began
    click.echo(_described(pd.read_csv(folder / "orbit.csv"), seconds, stand_in=not data))
    click.echo(f"The program, the exports and orbit.csv are in {out}.", err=True)


def simulated_loss(path: pd.DataFrame) -> float:
    """The speed that drag takes along the same path, by the stand-in simulators themselves."""
    x = path[list(INPUTS)].to_numpy()
    drag = sum(path[name] * DRAG[name](x).ravel() for name in SPECIES)
    return float(np.trapezoid(drag, path["seconds"]))


def _described(path: pd.DataFrame, seconds: float, stand_in: bool) -> str:
    last, calls = path.iloc[-1], 4 * len(SPECIES) * len(path)
    lines = [
        f"In {last['seconds'] / 3600:.3g} hours the orbit sinks by "
        f"{path['axis'].iloc[0] - last['axis']:.4g} m. Drag takes {1e3 * last['slowed']:.5g} mm/s, "
        f"with a deviation of at most {1e3 * last['doubt']:.2g}.",
        f"That took {calls:,} predictions and {seconds:.2g} s. {path['outside'].mean():.1%} of the "
        "path is outside the box of some species' runs.",
    ]
    if stand_in:
        lines.append(
            "The runs are of the STAND-IN simulator, not the Hubble runs. Along the same path it "
            f"gives {1e3 * simulated_loss(path):.5g} mm/s."
        )
    return "\n".join(lines)


if __name__ == "__main__":
    main()
