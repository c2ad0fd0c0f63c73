"""The data sets on which accuracy is measured, by name. A seed draws the simulated ones."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import FUNCTIONS, Problem, simulated
from dask_svecchia import open_runs
from dask_svecchia.arrays import Floats

Maker = Callable[[int], Problem]

FILES = {"hubble": "hst_H_10k.csv", "kin40k": "kin40k.csv.gz", "jag": "JAG_10k.csv"}

_BOWL = np.random.default_rng(7).standard_normal((15, 15))
_RIDGE = np.cos(np.arange(50)) / math.sqrt(50)


def from_file(path: Path, seed: int = 0) -> Problem:
    """Rows 0, 10, 20, ... are the test runs."""
    runs = open_runs(path).load()
    test = runs.row % 10 == 0
    return Problem(runs.x[~test], runs.y[~test, 0], runs.x[test], runs.y[test, 0])


def with_noise(problem: Problem, deviation: float) -> Problem:
    generator = np.random.default_rng(1)
    y, truth = (
        v + deviation * generator.standard_normal(len(v)) for v in (problem.y, problem.truth)
    )
    return problem._replace(y=y, truth=truth)


def _formula(formula: Callable[[Floats], Floats], runs: int, inputs: int) -> Maker:
    def make(seed: int) -> Problem:
        X, T = np.split(np.random.default_rng(seed).random((runs + 4000, inputs)), [runs])
        return Problem(X, formula(X), T, formula(T))

    return make


def _noisy(name: str, seed: int) -> Problem:
    problem = simulated(name, 3000, 4000, seed)
    return with_noise(problem, 0.1 * problem.y.std())


def _ato(data: Path, seed: int) -> Problem:
    train, test = (
        pd.read_csv(data / f"ato_{part}.csv.gz").to_numpy() for part in ("train", "test")
    )
    return Problem(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])


def _modele3(data: Path, output: int, seed: int) -> Problem:
    """Every fifth row is a test run."""
    files = (data / "modele3" / f"modele3_ppe_{side}.csv" for side in ("input", "output"))
    X, Y = (pd.read_csv(file).to_numpy() for file in files)
    test = np.arange(len(X)) % 5 == 0
    return Problem(X[~test], Y[~test, output], X[test], Y[test, output])


def catalogue(data: Path | None) -> dict[str, dict[str, Maker]]:
    """By group. The real ones need the folder that holds them."""
    small = ("otl_circuit", "wing_weight", "hartmann6", "ishigami", "friedman", "sobol_g", "welch")
    a, w = np.arange(6), np.linspace(1, 0.1, 100)
    groups: dict[str, dict[str, Maker]] = {
        "large": {name: partial(simulated, name, 100_000, 20_000) for name in FUNCTIONS}
        | {"drag": partial(simulated, "drag-H", 1_000_000, 20_000)},
        "hard": {
            "box-jump": _formula(
                lambda x: x[:, 0] + 2 * ((x[:, 0] > 0.3) & (x[:, 1] < 0.6) & (x[:, 2] > 0.4)),
                1000,
                5,
            ),
            "kinks": _formula(lambda x: ((abs(4 * x - 2) + a) / (1 + a)).prod(axis=1), 1000, 6),
            "bowl-15": _formula(
                lambda x: ((x - 0.5) @ _BOWL * (x - 0.5) + np.sin(3 * x)).sum(axis=1), 1000, 15
            ),
            "sum-100": _formula(
                lambda x: np.sin(2 * x) @ w + np.square(x[:, :10] - 0.5).sum(axis=1), 1000, 100
            ),
        },
        "others": {name: partial(simulated, name, 3000, 4000) for name in small}
        | {f"noisy-{name}": partial(_noisy, name) for name in ("friedman", "borehole")}
        | {
            "curved-jump": _formula(
                lambda x: np.sin(3 * x[:, 0]) + (x[:, 1] + x[:, 2] ** 2 > 0.8), 3000, 4
            ),
            "peak": _formula(lambda x: np.exp(-40 * np.square(x - 0.4).sum(axis=1)), 3000, 4),
            "ridge-50": _formula(lambda x: np.sin(6 * x @ _RIDGE), 3000, 50),
            "five-of-50": _formula(
                lambda x: np.sin(3 * x[:, :4]).prod(axis=1) + x[:, 4] ** 2, 3000, 50
            ),
            "sum-50": _formula(lambda x: np.sin(3 * x) @ 0.9 ** np.arange(50), 3000, 50),
        },
    }
    if data:
        groups["real"] = {name: partial(from_file, data / file) for name, file in FILES.items()}
        groups["real"]["ato"] = partial(_ato, data)
        groups["modele3"] = {f"modele3-{k}": partial(_modele3, data, k) for k in range(0, 36, 4)}
    return groups
