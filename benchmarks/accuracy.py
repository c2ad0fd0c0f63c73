"""Error, coverage and log score on test runs that the fit never saw."""

import math
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.common import (
    FUNCTIONS,
    PAPER,
    Problem,
    count,
    rmse,
    show,
    show_machine,
    simulated,
    timed,
)
from dask_svecchia import EmulatorWarning, ScaledVecchia, open_runs, score

FILES = {"hubble": "hst_H_10k.csv", "kin40k": "kin40k.csv.gz", "jag": "JAG_10k.csv"}
PLAIN = {"nu": 3.5, "warping": None, "calibration": "global"}

data_folder = click.option("--data", type=Path, help=f"A folder with {', '.join(FILES.values())}.")


def measured(name: str, problem: Problem, **settings: Any) -> dict[str, Any]:
    seconds, gp = timed(lambda: ScaledVecchia(n_jobs=1, **settings).fit(problem.X, problem.y))
    laws = gp.predict_marginals(problem.T)
    scores, squares = score(laws, problem.truth), laws.standardized(problem.truth) ** 2
    facts = gp.summary().outputs["y"]
    return {
        "data": name,
        "fit s": seconds,
        **{key: scores[key] for key in ("rmse", "rmspe", "coverage", "log_score")},
        "kurtosis": np.mean(squares**2) / np.mean(squares) ** 2,
        "noise": facts["noise_std"],
        "model": "+".join([str(facts["nu"]), *facts["transforms"]]),
    }


def from_file(path: Path) -> Problem:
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


def from_formula(formula: Any, runs: int, inputs: int) -> Problem:
    X, T = np.split(np.random.default_rng(0).random((runs + 4000, inputs)), [runs])
    return Problem(X, formula(X), T, formula(T))


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore", EmulatorWarning)
    show_machine()
    measured("warm-up", simulated("piston", 200, 300))


@main.command()
@data_folder
def paper(data: Path | None) -> None:
    """The paper's settings."""
    rows = [measured(name, simulated(name), **PAPER, n_fit=3000) for name in FUNCTIONS]
    noisy = with_noise(simulated("piston"), 0.02)
    rows.append(measured("piston, noise 0.02", noisy, **PLAIN, n_fit=3000))
    if data:
        hubble = from_file(data / FILES["hubble"])
        rows += [measured("hubble", hubble, **PLAIN), measured("hubble, nugget 0", hubble, **PAPER)]
    show(rows)


@main.command()
@data_folder
@click.option("--seed", default=0, help="Of the designs and the fits.")
def defaults(data: Path | None, seed: int) -> None:
    """The default settings, and what the local variance correction gains over the global one."""
    problems = {name: simulated(name, seed=seed) for name in FUNCTIONS}
    problems |= {name: from_file(data / file) for name, file in FILES.items() if data}
    rows = []
    for name, problem in problems.items():
        local = measured(name, problem, random_state=seed)
        overall = measured(name, problem, random_state=seed, calibration="global")
        rows.append(local | {"local gain": overall["log_score"] - local["log_score"]})
    show(rows)
    click.echo(f"Mean local gain: {np.mean([row['local gain'] for row in rows]):.3f} nats a point")
    # With an unexplained variance v of the log variance, kurtosis is 3 exp(v) and the loss v / 4.
    left = np.mean([math.log(row["kurtosis"] / 3) / 4 for row in rows])
    click.echo(f"Left for a perfect correction, judged by the kurtosis: {left:.3f}")


@main.command()
@count("--runs", 3000)
def others(runs: int) -> None:
    """The defaults against the plain model, on rough, noisy and high-dimensional problems."""
    names = ("otl_circuit", "wing_weight", "hartmann6", "ishigami", "friedman", "sobol_g", "welch")
    problems = {name: simulated(name, runs, 4000) for name in names}
    for name in ("friedman", "borehole"):
        problems[f"{name}, 10% noise"] = with_noise(
            p := simulated(name, runs, 4000), 0.1 * p.y.std()
        )
    weights = np.cos(np.arange(50)) / math.sqrt(50)
    formulas = {
        "jump": (lambda x: np.sin(3 * x[:, 0]) + (x[:, 1] + x[:, 2] ** 2 > 0.8), 4),
        "peak": (lambda x: np.exp(-40 * np.square(x - 0.4).sum(axis=1)), 4),
        "ridge, 50 inputs": (lambda x: np.sin(6 * x @ weights), 50),
        "5 of 50 inputs": (lambda x: np.sin(3 * x[:, :4]).prod(axis=1) + x[:, 4] ** 2, 50),
        "sum, 50 inputs": (lambda x: np.sin(3 * x) @ 0.9 ** np.arange(50), 50),
    }
    problems |= {name: from_formula(f, runs, inputs) for name, (f, inputs) in formulas.items()}
    rows = []
    for name, problem in problems.items():
        default, plain = measured(name, problem), measured(name, problem, **PLAIN)
        rows.append(
            {key: default[key] for key in ("data", "fit s", "coverage", "model")}
            | {"rmse / spread": default["rmse"] / rmse(problem.truth - problem.truth.mean())}
            | {"rmse / plain": default["rmse"] / plain["rmse"]}
            | {"log score gain": plain["log_score"] - default["log_score"]}
        )
    show(rows)


if __name__ == "__main__":
    main()
