"""Whether what a fit states is true, on inputs that are made to mislead it.

Each case fits the defaults to runs of one surface on the unit square, and checks the result against
that surface. Run it as ``python -m benchmarks.statements [PATTERN ...]``.
"""

import warnings
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial
from typing import Any

import click
import numpy as np
import pandas as pd

import dask_svecchia as sv
from benchmarks.common import count, rmse, show_machine
from dask_svecchia.arrays import Floats

Figures = dict[str, float]
Surface = Callable[[pd.DataFrame], Any]

NOISES: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "lognormal": lambda generator, n: generator.lognormal(-0.5, 1.0, n),
    "exponential": lambda generator, n: generator.exponential(1.0, n),
}
"""Factors whose mean is 1."""


def surface(x: pd.DataFrame) -> pd.Series:
    return np.sin(5 * x.a) + 2 * (x.b - 0.4) ** 2 + x.a * x.b


def cheap(x: pd.DataFrame) -> pd.Series:
    return 0.8 * surface(x) + 0.5 * x.a - 0.3


def points(generator: np.random.Generator, n: int, names: str = "ab") -> pd.DataFrame:
    return pd.DataFrame(generator.random((n, len(names))), columns=list(names))


def fitted(X: pd.DataFrame, y: Any, **settings: Any) -> sv.ScaledVecchia:
    with warnings.catch_warnings(action="ignore", category=sv.EmulatorWarning):
        return sv.ScaledVecchia(n_jobs=1, **settings).fit(X, np.asarray(y))


def facts_of(gp: sv.ScaledVecchia) -> dict[str, Any]:
    return next(iter(gp.summary().outputs.values()))


def scored(gp: sv.ScaledVecchia, T: pd.DataFrame, truth: Any, noise: bool = False) -> Figures:
    with warnings.catch_warnings(action="ignore", category=sv.EmulatorWarning):
        law = gp.predict_marginals(T, noise=noise)
    (low, high), truth = law.interval(), np.asarray(truth)
    return {"rmse": rmse(law.mean - truth), "covered": np.mean((low <= truth) & (truth <= high))}


def skewed_noise(noise: str, seed: int) -> Figures:
    """The mean response under a skewed noise: predicted, as a main effect, and in calibration."""
    generator = np.random.default_rng(seed)
    X, T = points(generator, 300), points(generator, 1000)
    gp = fitted(X, np.exp(surface(X)) * NOISES[noise](generator, len(X)))
    truth, seen = np.exp(surface(T)), pd.DataFrame({"a": 0.5, "b": np.linspace(0.1, 0.9, 5)})
    seen = seen.assign(value=np.exp(surface(seen)), std=0.05).drop(columns="a")
    with warnings.catch_warnings(action="ignore", category=sv.EmulatorWarning):
        found = sv.calibrate(gp, seen, bounds={"a": (0.35, 0.9)}, noise=False, draws=400).draws.a
        level = np.mean(gp.predict(T, noise=False)) / truth.mean()
        effects = sv.main_effects(gp, points=11, samples=64)["mean"].mean() / truth.mean()
    return scored(gp, T, truth) | {
        "mean / truth": level,
        "effects / truth": effects,
        "calibrated (0.5)": found.mean(),
        "its miss, in deviations": abs(found.mean() - 0.5) / found.std(),
    }


def _steep(x: pd.DataFrame) -> Any:
    return np.exp(x.to_numpy() @ [3, 2, 2, 1, 1, 0.5])


def _window(x: pd.DataFrame) -> Any:
    return (1 + x.b) * (abs(x.a - 0.5) < 0.2)


def even_noise(simulator: Surface, names: str, runs: int, noise: float, seed: int) -> Figures:
    """The mean response under an even noise of so many deviations, and the error that is graded."""
    generator = np.random.default_rng(seed)
    X, T = points(generator, runs, names), points(generator, 1000, names)
    spread = float(np.std(simulator(T)))
    gp = fitted(X, simulator(X) + generator.normal(0, noise * spread, runs))
    found, facts = scored(gp, T, simulator(T)), facts_of(gp)
    own = facts["held_out"]["own"] or facts["held_out"]
    good = facts["verdict"]["accuracy"]["grade"] == "good"
    return found | {"graded / real": own["rmse"] / found["rmse"], "called good": good}


def wild_runs(sizes: tuple[float, ...], seed: int, runs: int = 150) -> Figures:
    """These are added to some runs. Are just those named, and dropped on request?"""
    generator = np.random.default_rng(seed)
    X, T = points(generator, runs), points(generator, 1000)
    y, rows = surface(X).to_numpy(copy=True), generator.choice(runs, len(sizes), replace=False)
    y[rows] += sizes
    kept, dropped = facts_of(fitted(X, y)), fitted(X, y, outliers="drop")
    return {
        "named": sorted(kept["outliers"]) == sorted(rows),
        "called good": kept["verdict"]["accuracy"]["grade"] == "good",
        "rmse once dropped": scored(dropped, T, surface(T))["rmse"],
    }


def narrow_peak(width: float, seed: int) -> Figures:
    """A real peak, with a run on its top."""
    X = points(np.random.default_rng(seed), 150)
    top = X.loc[((X - 0.5) ** 2).sum(axis=1).idxmin()]
    y = surface(X) + 5 * np.exp(-((X - top) ** 2).sum(axis=1) / (2 * width**2))
    return {"runs dropped": len(facts_of(fitted(X, y, outliers="drop"))["outliers"])}


def fidelities(
    good: int,
    seed: int,
    low: Surface = cheap,
    best: Surface = surface,
    reach: float = 1.0,
    levels: tuple[Any, Any] = (0, 1),
    **settings: Any,
) -> Figures:
    """80 cheap runs and some good ones, whose input a stays within `reach`. Queries go past it."""
    generator = np.random.default_rng(seed)
    X, G, T = points(generator, 80), points(generator, good), points(generator, 1000)
    G, T = G.assign(a=G.a * reach), T[T.a > 1.5 * reach] if reach < 1 else T
    runs = pd.concat([X.assign(mesh=levels[0]), G.assign(mesh=levels[1])], ignore_index=True)
    gp = fitted(runs, np.r_[low(X), best(G)], fidelity="mesh", **settings)
    doubted = any("best_fidelity" in each for each in facts_of(gp)["doubts"])
    flags = {"flagged": np.mean(gp.outside(T)), "order doubted": doubted}
    return scored(gp, T, best(T), noise=True) | flags


def cheap_category(seed: int) -> Figures:
    """One level of a category has cheap runs alone, and its good runs would differ from them."""
    generator, metals = np.random.default_rng(seed), np.array(["tin", "zinc", "gold"])
    X = points(generator, 120).assign(metal=metals[np.arange(120) % 3], mesh=0)
    G = points(generator, 30).assign(metal=metals[np.arange(30) % 2], mesh=1)
    T = points(generator, 500).assign(metal="gold")
    y = np.r_[cheap(X) + 0.3 * (X.metal == "zinc"), surface(G) + 0.3 * (G.metal == "zinc")]
    gp = fitted(pd.concat([X, G], ignore_index=True), y, fidelity="mesh")
    return scored(gp, T, surface(T) + 0.5, noise=True) | {"flagged": np.mean(gp.outside(T))}


CASES: dict[str, Callable[[int], Figures]] = {
    **{f"noise: {name}": partial(skewed_noise, name) for name in NOISES},
    "noise: steep": partial(even_noise, _steep, "abcdef", 500, 0.3),
    "noise: window": partial(even_noise, _window, "abc", 500, 0.3),
    "noise: 1,000 runs": partial(even_noise, surface, "ab", 1000, 0.35),
    **{f"wild: {size}": partial(wild_runs, (size,)) for size in (9.7, 47.3, 4731.7)},
    "wild: twenty": partial(wild_runs, tuple(np.linspace(10, 200, 20)), runs=1500),
    "wild: a real peak": partial(narrow_peak, 0.03),
    "fidelity: 4mm, 1mm": partial(fidelities, 10, levels=("4mm", "1mm")),
    "fidelity: 1mm named": partial(fidelities, 10, levels=("4mm", "1mm"), best_fidelity="1mm"),
    "fidelity: a < 0.35": partial(
        fidelities, 10, best=lambda x: surface(x) + 1.5 * x.a**3, reach=0.35
    ),
    "fidelity: category": cheap_category,
    "fidelity: two good runs": partial(fidelities, 2),
    "fidelity: other units": partial(fidelities, 10, low=lambda x: cheap(x) / 1000),
    "fidelity: curved link": partial(fidelities, 10, low=lambda x: np.tanh(2 * surface(x) - 1)),
}


@click.command(help=__doc__)
@click.argument("patterns", nargs=-1)
@count("--seeds", 5)
def main(patterns: tuple[str, ...], seeds: int) -> None:
    show_machine()
    for name, case in CASES.items():
        if not patterns or any(fnmatch(name, f"*{each}*") for each in patterns):
            table = pd.DataFrame(map(case, range(seeds)), dtype=float)
            figures = table.agg(["median", "min", "max"]).items()
            shown = ("{} {:.3g} ({:.3g} to {:.3g})".format(key, *each) for key, each in figures)
            click.echo(f"{name}\n  " + "\n  ".join(shown))


if __name__ == "__main__":
    main()
