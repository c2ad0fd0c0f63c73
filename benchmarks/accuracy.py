"""Error, coverage and log score on test runs that the fit never saw."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import rivals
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
from benchmarks.league import catalogue as league
from benchmarks.problems import FILES, Maker, catalogue, from_file, with_noise
from dask_svecchia import ScaledVecchia, score

PLAIN = {"nu": 3.5, "warping": None, "calibration": "global"}

data_folder = click.option("--data", type=Path, help="The folder of the real data sets.")
chosen_names = click.argument("names", nargs=-1)


def measured(name: str, problem: Problem, **settings: Any) -> dict[str, Any]:
    seconds, gp = timed(lambda: ScaledVecchia(n_jobs=1, **settings).fit(problem.X, problem.y))
    predicting, laws = timed(lambda: gp.predict_marginals(problem.T))
    scores, facts = score(laws, problem.truth), gp.summary().outputs["y"]
    return {
        "data": name,
        "fit s": seconds,
        "predict s": predicting,
        **{key: scores[key] for key in ("rmse", "rmspe", "coverage", "log_score")},
        "rmse / spread": scores["rmse"] / problem.truth.std(),
        "noise": facts["noise_std"],
        "trend": (facts.get("learned_trend") or {}).get("kind", "-"),
    }


def chosen(data: Path | None, names: tuple[str, ...]) -> dict[str, Maker]:
    groups = catalogue(data)
    single = {name: {name: make} for group in groups.values() for name, make in group.items()}
    if unknown := set(names) - {*groups, *single}:
        raise click.UsageError(f"No {unknown}; choose from {', '.join([*groups, *single])}.")
    return {k: make for name in names or groups for k, make in (groups | single)[name].items()}


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore")
    show_machine()
    measured("warm-up", simulated("sobol_g", 1000, 4000))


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
@chosen_names
@data_folder
@count("--seeds", 5, "Of the designs and the fits.")
@click.option("--effort", type=click.Choice(["quick", "thorough"]), help="If not the default.")
def defaults(names: tuple[str, ...], data: Path | None, seeds: int, effort: str | None) -> None:
    """Medians and ranges over seeds, for the data sets or groups that are named, or for all."""
    settings = {"effort": effort} if effort else {}
    for name, make in chosen(data, names).items():
        rows = [measured(name, make(k), random_state=k, **settings) for k in range(seeds)]
        table = pd.DataFrame(rows).drop(columns="noise")
        ends = table.select_dtypes("number").agg(["median", "min", "max"])
        trends = " ".join(table["trend"])
        click.echo(
            f"{name}, with trends: {trends}\n{ends.to_string(float_format='{:.4g}'.format)}\n"
        )


@main.command(name="rivals")
@chosen_names
@data_folder
@click.option("--plot", type=Path, help="Where to plot error against time.")
def against_rivals(names: tuple[str, ...], data: Path | None, plot: Path | None) -> None:
    """Ours beside an exact process, boosted trees and a network, with one seed on one thread.

    NAMES are patterns of the league's cases, and by default its family `hard`.
    """
    try:
        cases = league.chosen(names or ("hard",), data)
    except LookupError as error:
        raise click.UsageError(str(error)) from None
    rows = []
    for case in cases:
        X, y, T, new, mean = case.data
        name, problem = case.name, Problem(X, y, T, new if mean is None else mean)
        for effort in ("quick", "standard"):
            ours = measured(name, problem, effort=effort)
            seconds = ours["fit s"] + ours["predict s"]
            rows.append((name, f"ours, {effort}", seconds, ours["rmse / spread"]))
        for rival in rivals.RIVALS:
            with threadpool_limits(1):
                seconds, means = timed(partial(rivals.predictions, rival, problem, 0))
            rows.append((name, rival, seconds, rmse(means - problem.truth) / problem.truth.std()))
        show(
            [
                dict(zip(("data", "method", "seconds", "rmse / spread"), r, strict=True))
                for r in rows[-5:]
            ]
        )
    if plot:
        _plot(pd.DataFrame(rows, columns=["data", "method", "seconds", "error"]), plot)


def _plot(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    panels = table.groupby("data", sort=False)
    figure = Figure(figsize=(10, 2.8 * -(-len(panels) // 3) + 0.4), layout="constrained")
    for k, (name, rows) in enumerate(panels):
        axis = figure.add_subplot(-(-len(panels) // 3), 3, k + 1)
        for row, marker in zip(rows.itertuples(), "oo^sD", strict=True):
            axis.loglog(row.seconds, row.error, marker, label=None if k else row.method)
        axis.set(title=name, xlabel="fit and predict, seconds", ylabel="RMSE over the spread")
        axis.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
