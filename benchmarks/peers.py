"""Time and error beside dgpsi and GPBoost, on one thread. Needs the `benchmarks` extra."""

import contextlib
import io
import statistics
from pathlib import Path
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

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
from dask_svecchia import ScaledVecchia, maximin_order, ordered_neighbors

FIT_RUNS = 3000
LIKE_DGPSI = PAPER | {"nu": 2.5, "n_fit": FIT_RUNS}

# Ours from cheap to dear. The ladder is the same for every function.
LADDER = {
    f"n_fit={n}, m={m_fit}/{m}{', ' + warping if warping else ''}": {
        "n_fit": n,
        "m_fit": m_fit,
        "m_predict": m,
        "warping": warping,
        "effort": "quick",
    }
    for n, m_fit, m, warping in [
        (500, 20, 20, None),
        (1000, 20, 40, None),
        (1000, 20, 80, None),
        (1000, 30, 100, None),
        (500, 20, 40, "inputs"),
        (500, 20, 20, "inputs+linear"),
        (500, 20, 50, "inputs+linear"),
        (1000, 30, 50, "inputs+linear"),
        (3000, 30, 140, None),
    ]
}

Result = dict[str, float]


def ours(problem: Problem, **settings: Any) -> Result:
    """The fit includes the tree of every run and the variance correction."""
    fit, gp = timed(lambda: ScaledVecchia(n_jobs=1, **settings).fit(problem.X, problem.y))
    predict, (mean, _) = timed(lambda: gp.predict(problem.T, return_std=True))
    return {"fit": fit, "predict": predict, "rmse": rmse(mean - problem.truth)}


def dgpsi(problem: Problem, m: int = 140) -> Result:
    """Handing it all the runs between its fit and its prediction is not timed, in its favour."""
    from dgpsi import gp, kernel, set_thread

    set_thread(1)
    X, T, y = _standardised(problem)
    covariance = kernel(np.ones(X.shape[1]), name="matern2.5", scale_est=True, nugget=1e-8)

    def train() -> Any:
        model = gp(X[:FIT_RUNS], y[:FIT_RUNS, None], covariance, vecchia=True, m=30)
        model.train()
        return model

    fit, model = timed(train)
    model.update_xy(X, y[:, None])
    predict, (mean, _) = timed(lambda: model.predict(T, m=m))
    return {"fit": fit, "predict": predict, "rmse": _error(problem, mean)}


def gpboost(problem: Problem) -> Result:
    from gpboost import GPModel

    X, T, y = _standardised(problem)

    def model(rows: slice) -> Any:
        return GPModel(
            gp_coords=X[rows],
            cov_function="matern_ard",
            cov_fct_shape=2.5,
            gp_approx="vecchia",
            num_neighbors=30,
            num_parallel_threads=1,
        )

    fit, fitted = timed(lambda: model(slice(FIT_RUNS)).fit(y[:FIT_RUNS]))
    whole, found = model(slice(None)), np.asarray(fitted.get_cov_pars(), float).ravel()
    whole.set_prediction_data(num_neighbors_pred=140)
    predict, result = timed(
        lambda: whole.predict(y=y, gp_coords_pred=T, cov_pars=found, predict_var=True)
    )
    return {"fit": fit, "predict": predict, "rmse": _error(problem, result["mu"])}


def _standardised(problem: Problem) -> tuple[Any, Any, Any]:
    low, span = problem.X.min(axis=0), np.ptp(problem.X, axis=0)
    y = (problem.y - problem.y.mean()) / problem.y.std()
    return (problem.X - low) / span, (problem.T - low) / span, y


def _error(problem: Problem, mean: Any) -> float:
    return rmse(np.ravel(mean) * problem.y.std() + problem.y.mean() - problem.truth)


def _median(results: list[Result]) -> Result:
    return {name: statistics.median(each[name] for each in results) for name in results[0]}


def _total(result: Result) -> float:
    return result["fit"] + result["predict"]


def _plot(curves: dict[str, dict[str, list[Result]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axis, (name, packages) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        for package, results in packages.items():
            axis.loglog(
                list(map(_total, results)), [r["rmse"] for r in results], "o", label=package
            )
        axis.set(title=name, xlabel="fit and predict, seconds", ylabel="RMSE")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


@click.command(help=__doc__)
@count("--repeats", 3, "Each draws a new design.")
@click.option("--only", type=click.Choice(FUNCTIONS), multiple=True)
@click.option("--gpboost", "with_gpboost", is_flag=True, help="Run GPBoost once too: minutes each.")
@click.option("--plot", type=Path, help="Also try other settings, and plot error against time.")
def main(repeats: int, only: tuple[str, ...], with_gpboost: bool, plot: Path | None) -> None:
    small = simulated("piston", 4000, 300)
    with contextlib.redirect_stdout(io.StringIO()):
        dgpsi(small), ours(small)
    show_machine()
    curves = {}
    for name in only or FUNCTIONS:
        problems = [simulated(name, seed=seed) for seed in range(repeats)]
        problem = problems[0]
        with threadpool_limits(1):
            rounds = [(dgpsi(each), ours(each, **LIKE_DGPSI), ours(each)) for each in problems]
            theirs, same, default = (_median(list(each)) for each in zip(*rounds, strict=True))
            results = {"dgpsi": theirs, "ours, like dgpsi": same, "ours, default": default}
            if with_gpboost:
                results["GPBoost"] = gpboost(problem)
            for label, settings in LADDER.items() if plot else ():
                results[label] = _median([ours(each, **PAPER | settings) for each in problems])
            cheaper = [dgpsi(problem, m) for m in (30, 70)] if plot else []
        show(
            [
                {"function": name, "package": label, **result}
                | {f"{part} ratio": theirs[part] / result[part] for part in ("fit", "predict")}
                | {"total ratio": _total(theirs) / _total(result)}
                for label, result in results.items()
            ]
        )
        curves[name] = {
            "dask-svecchia": [
                r for label, r in results.items() if label not in ("dgpsi", "GPBoost")
            ],
            "dgpsi": [*cheaper, theirs],
            **({"GPBoost": [results["GPBoost"]]} if with_gpboost else {}),
        }
        if name == "piston":
            z = problem.X / ScaledVecchia(**PAPER).fit(problem.X, problem.y).ranges_
            seconds = [
                timed(lambda z=z: ordered_neighbors(z[maximin_order(z)], 30))[0] for _ in range(3)
            ]
            share = statistics.median(seconds) / theirs["predict"]
            click.echo(f"Ordering and 30 neighbours take {share:.2f} of dgpsi's prediction time\n")
    if plot:
        _plot(curves, plot)


if __name__ == "__main__":
    main()
