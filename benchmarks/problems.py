"""The large and the real data sets, by name. A seed draws the simulated ones."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import FUNCTIONS, Problem, simulated
from dask_svecchia import open_runs
from dask_svecchia.arrays import Floats

Maker = Callable[[int], Problem]

FILES = {
    "hubble": "hst_H_10k.csv",
    "hubble-o2": "hst_O2_10k.csv",
    "kin40k": "kin40k.csv.gz",
    "jag": "JAG_10k.csv",
}

_ENSEMBLES = {
    "modele3": ("modele3_ppe_input.csv", "modele3_ppe_output.csv", (0, 12, 24)),
    "hiv": ("inputs.csv", "outputs.csv", (2, 10, 18)),
    "heart": ("parameters.csv", "outputs.csv", (0, 9, 18)),
    "al5083": ("Al.trial5.design.txt", "features_cdf104S.csv", (3, 9)),
}
"""For each folder, the files of inputs and of outputs, and the outputs that are used."""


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


def _ato(data: Path, seed: int) -> Problem:
    train, test = (
        pd.read_csv(data / f"ato_{part}.csv.gz").to_numpy() for part in ("train", "test")
    )
    return Problem(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])


def _heavy_ion(folder: Path, output: int | slice, seed: int) -> Problem:
    X, Y, T, truth = (
        np.loadtxt(folder / part / file)
        for part in ("train", "test")
        for file in ("X.txt", "Ymean.txt")
    )
    return Problem(X, Y[:, output], T, truth[:, output])


def _numbers(path: Path) -> Floats:
    """A table, without its column of row numbers if it has one."""
    table = pd.read_csv(path, sep=r"\s+" if path.suffix == ".txt" else ",")
    return table.drop(columns="Unnamed: 0", errors="ignore").to_numpy(float)


def _ensemble(inputs: Path, outputs: Path, output: int | slice, seed: int) -> Problem:
    """Every fifth row is a test run."""
    X, y = _numbers(inputs), _numbers(outputs)[:, output]
    test = np.arange(len(X)) % 5 == 0
    return Problem(X[~test], y[~test], X[test], y[test])


def many_outputs(data: Path) -> dict[str, Maker]:
    """The ensembles in the folder `data`, each with all its outputs."""
    sets: dict[str, Maker] = {
        name: partial(
            _ensemble, *(data / name / file for file in _ENSEMBLES[name][:2]), slice(None)
        )
        for name in ("hiv", "heart", "modele3")
    }
    return sets | {"heavy_ion": partial(_heavy_ion, data / "heavy_ion", slice(None))}


def real(data: Path) -> dict[str, Maker]:
    """The sets in the folder `data`, one output at a time."""
    sets: dict[str, Maker] = {name: partial(from_file, data / file) for name, file in FILES.items()}
    sets["ato"] = partial(_ato, data)
    for name, (inputs, outputs, used) in _ENSEMBLES.items():
        files = data / name / inputs, data / name / outputs
        sets |= {f"{name}-{k}": partial(_ensemble, *files, k) for k in used}
    return sets | {
        f"heavy-ion-{k}": partial(_heavy_ion, data / "heavy_ion", k) for k in (0, 50, 100)
    }


def catalogue(data: Path | None) -> dict[str, dict[str, Maker]]:
    """By group. The real ones need the folder that holds them."""
    large: dict[str, Maker] = {
        name: partial(simulated, name, 100_000, 20_000) for name in FUNCTIONS
    }
    large["drag"] = partial(simulated, "drag-H", 1_000_000, 20_000)
    return {"large": large} | ({"real": real(data)} if data else {})
