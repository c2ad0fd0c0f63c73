"""Whether error bars and claimed errors hold, on the designs that people really run.

Every simulator is crossed with every design and size, fitted with the default settings, and
queried uniformly over the whole box. A case is warned of if the fit or the prediction warns.
"""

import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd
from scipy.stats import qmc

from benchmarks.common import count, rmse, show, show_machine
from dask_svecchia import EmulatorWarning, ScaledVecchia
from dask_svecchia.arrays import Floats
from dask_svecchia.simulators import DRAG, REGIMES, get_simulator, trajectory
from dask_svecchia.studies.scores import coverage

SIZES = (30, 100, 300, 1000, 10_000)
_QUERIES = 2000


class Simulator(NamedTuple):
    """A function on the unit box."""

    kind: str
    inputs: int
    function: Callable[[Floats], Floats]
    noise: float = 0.0


def _named(kind: str, name: str, noise: float = 0.0) -> Simulator:
    simulator = get_simulator(name)
    low, high = np.asarray(simulator.bounds).T
    return Simulator(kind, len(low), lambda u: simulator(low + u * (high - low)).ravel(), noise)


def hill(u: Floats) -> Floats:
    return np.asarray(np.sin(3 * u[:, 0]) + u[:, 1] ** 2 + u[:, 0] * u[:, 1] + 2)


def growth(u: Floats) -> Floats:
    return np.asarray(np.exp(u @ [5, 4, 3] + u[:, 0] * u[:, 1]))


def arrhenius(u: Floats) -> Floats:
    return np.asarray(
        1e9 * (1 + u[:, 2]) * np.exp(-(6000 + 3000 * u[:, 0]) / (400 + 300 * u[:, 1]))
    )


SIMULATORS = {
    "hill": Simulator("smooth", 2, hill),
    "ishigami": _named("smooth", "ishigami"),
    "otl_circuit": _named("smooth", "otl_circuit"),
    "borehole": _named("smooth", "borehole"),
    "crease": Simulator("kinked", 2, lambda u: abs(u[:, 0] - 0.43) + u[:, 1] ** 2),
    "envelope": Simulator("kinked", 3, lambda u: np.maximum(u[:, 0] + u[:, 1], 2 * u[:, 2] ** 2)),
    "cone": Simulator("kinked", 4, lambda u: np.linalg.norm((u - 0.4) * [3, 2, 1, 1], axis=1)),
    "noisy hill": Simulator("noisy", 2, hill, 0.05),
    "noisy friedman": _named("noisy", "friedman", 1.0),
    "growth": Simulator("skewed", 3, growth),
    "arrhenius": Simulator("skewed", 3, arrhenius),
    "resonance": Simulator("skewed", 3, lambda u: 1 / (0.05 + np.square(u - 0.6) @ [2, 1, 0.5])),
}


def hypercube(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    return np.asarray(qmc.LatinHypercube(inputs, rng=generator).random(runs))


def grid(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    """Full factorial in as many inputs as can have four levels, and a hypercube in the others."""
    crossed = min(inputs, int(np.log(runs) / np.log(4)))
    axes = [np.linspace(0, 1, round(runs ** (1 / crossed)))] * crossed
    points = np.array(list(itertools.product(*axes)))
    return np.hstack([points, hypercube(len(points), inputs, generator)[:, crossed:]])


def few_levels(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    u = hypercube(runs, inputs, generator)
    u[:, 0] = np.floor(5 * u[:, 0]) / 4
    return u


def clustered(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    """Four fifths of the runs crowd about four points, as after a search."""
    u, centres = hypercube(runs, inputs, generator), 0.1 + 0.8 * generator.random((4, inputs))
    crowd = centres[generator.integers(4, size=runs)] + 0.2 * (u - 0.5)
    return np.where(np.arange(runs)[:, None] % 5 > 0, crowd, u)


def one_at_a_time(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    u = np.full((runs // inputs, inputs, inputs), 0.5)
    u[:, range(inputs), range(inputs)] = hypercube(runs // inputs, inputs, generator)
    return u.reshape(-1, inputs)


DESIGNS = {each.__name__: each for each in (hypercube, grid, few_levels, clustered, one_at_a_time)}


def trial(name: str, design: str, runs: int, seed: int) -> dict[str, Any]:
    """One case's coverage, overall and in the worst fifth of any input, and its errors."""
    simulator = SIMULATORS[name]
    generator = np.random.default_rng([seed, runs, list(SIMULATORS).index(name)])
    X = DESIGNS[design](runs, simulator.inputs, generator)
    T = X.min(axis=0) + np.ptp(X, axis=0) * generator.random((_QUERIES, simulator.inputs))
    y, truth = (
        simulator.function(u) + simulator.noise * generator.standard_normal(len(u)) for u in (X, T)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EmulatorWarning)
        gp = ScaledVecchia(n_jobs=1, random_state=seed).fit(X, y)
        mean, (low, high) = gp.predict(T), gp.predict_interval(T)
    covered, fifths = (low <= truth) & (truth <= high), np.argsort(T, axis=0).T
    return {
        "simulator": name,
        "kind": simulator.kind,
        "design": design,
        "runs": runs,
        "seed": seed,
        "coverage": covered.mean(),
        "worst fifth": covered[fifths].reshape(-1, _QUERIES // 5).mean(axis=1).min(),
        "real / claimed": rmse(mean - truth) / gp.summary().outputs["y"]["held_out"]["rmse"],
        "warned": any(issubclass(each.category, EmulatorWarning) for each in caught),
    }


def _totals(cases: pd.DataFrame) -> dict[str, Any]:
    coverage, warned = cases["coverage"], cases["warned"]
    return {
        "cases": len(cases),
        "median coverage": coverage.median(),
        "worst fifth": cases["worst fifth"].median(),
        "real / claimed": cases["real / claimed"].median(),
        "within 90-99%": coverage.between(0.9, 0.99).mean(),
        "over 99%": (coverage > 0.99).mean(),
        "under 80%, silent": int(((coverage < 0.8) & ~warned).sum()),
        "sound, warned": warned[coverage >= 0.9].mean(),
    }


@click.group(help=__doc__)
def main() -> None:
    show_machine()


@main.command()
@click.option("--runs", "sizes", multiple=True, type=click.IntRange(30), default=SIZES)
@count("--seeds", 1)
@count("--jobs", 1, "Cases at once.")
@click.option("--out", type=click.Path(), help="A CSV file for every case.")
def designs(sizes: tuple[int, ...], seeds: int, jobs: int, out: str | None) -> None:
    """Every simulator on every design."""
    wanted = list(itertools.product(SIMULATORS, DESIGNS, sizes, range(seeds)))
    with ProcessPoolExecutor(jobs) as pool:
        cases = pd.DataFrame(pool.map(trial, *zip(*wanted, strict=True)))
    if out:
        cases.to_csv(out, index=False)
    for column in ("design", "kind", "runs"):
        show([{column: key, **_totals(part)} for key, part in cases.groupby(column, sort=False)])
    show([_totals(cases)])
    if len(silent := cases[(cases["coverage"] < 0.8) & ~cases["warned"]]):
        show(silent.to_dict("records"))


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
