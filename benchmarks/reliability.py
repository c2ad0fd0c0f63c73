"""Whether error bars hold along paths, and on a real ensemble. The league tries other designs."""

from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import count, show, show_machine
from dask_svecchia import ScaledVecchia
from dask_svecchia.arrays import Floats
from dask_svecchia.simulators import DRAG, REGIMES, trajectory
from dask_svecchia.studies.scores import coverage


@click.group(help=__doc__)
def main() -> None:
    show_machine()


def orbit(generator: np.random.Generator, stride: int) -> Floats:
    """A day of either regime, with each input shifted at random within the box."""
    x = trajectory(generator.choice(REGIMES)).x[::stride].copy()
    low, high = DRAG["O"].bounds.T
    shift = generator.uniform(low - x.min(axis=0), high - x.max(axis=0))
    return np.asarray(x + shift)


def along_paths(gp: ScaledVecchia, species: str, paths: int, stride: int) -> dict[str, float]:
    """Coverage along days in orbit: of each point, alone and jointly, and of the day's mean."""
    generator, rows = np.random.default_rng(0), []
    for _ in range(paths):
        x = orbit(generator, stride)
        law, truth = gp.predict_joint(x), DRAG[species](x).ravel()
        mean, variance = law.linear(np.full(len(x), 1 / len(x)))
        z = (mean - truth.mean()) / np.sqrt(variance)
        each = (coverage(laws, truth) for laws in (gp.predict_marginals(x), law.marginals))
        rows.append([*each, abs(z) < 1.96, z**2])
    return dict(
        zip(("alone", "jointly", "day's mean", "its z²"), np.mean(rows, axis=0), strict=True)
    )


@main.command()
@count("--runs", 100_000)
@count("--paths", 50)
@count("--stride", 8, "Of the day's 8,641 points, take one in so many.")
@click.option("--species", multiple=True, type=click.Choice(list(DRAG)), default=["O", "H"])
def orbits(runs: int, paths: int, stride: int, species: tuple[str, ...]) -> None:
    """Days in orbit, on the drag stand-in."""
    rows = []
    for name in species:
        X = DRAG[name].design(runs)
        gp = ScaledVecchia().fit(X, DRAG[name](X).ravel())
        rows.append({"species": name, **along_paths(gp, name, paths, stride)})
    show(rows)


@main.command()
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@count("--runs", 200)
@click.option("--seed", default=0)
def ensemble(folder: Path, runs: int, seed: int) -> None:
    """Few runs of many inputs: the ModelE3 ensemble in FOLDER, tested on its other rows."""
    X, Y = (pd.read_csv(folder / f"modele3_ppe_{side}.csv") for side in ("input", "output"))
    train, test = np.split(np.random.default_rng(seed).permutation(len(X)), [runs])
    gp = ScaledVecchia(n_jobs=1, random_state=seed).fit(X.iloc[train], Y.iloc[train])
    low, high = gp.predict_interval(X.iloc[test])
    covered = ((low <= Y.iloc[test]) & (Y.iloc[test] <= high)).mean()
    errors = (gp.predict(X.iloc[test]) - Y.iloc[test]).pow(2).mean() ** 0.5 / Y.std()
    show(
        [
            {
                "coverage": covered.mean(),
                "worst output": covered.min(),
                "rmse / spread": errors.mean(),
            }
        ]
    )


if __name__ == "__main__":
    main()
