"""Many outputs, and fields as they come."""

import time
import tracemalloc
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.preprocessing import PolynomialFeatures

import dask_svecchia as sv
from benchmarks.common import count, show, show_machine
from benchmarks.problems import many_outputs
from dask_svecchia.arrays import Floats

_FOLDER = click.argument("data", type=click.Path(exists=True, path_type=Path))


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore")
    show_machine()


def _error(mean: Floats, truth: Floats) -> Floats:
    """Of each cell, over its deviation."""
    return np.sqrt(np.nanmean((mean - truth) ** 2, axis=0)) / np.nanstd(truth, axis=0)


@main.command()
@count("--most", 1000)
def growth(most: int) -> None:
    """Quick fits of 1,000 runs. The memory is that which Python allocates, in a second fit."""
    X, rows = np.random.default_rng(0).random((1200, 8)), []
    for outputs in (10, most // 4, most):
        t, (a, b, c, d, e, f, g, h) = np.linspace(0.1, 2, outputs), X.T[:, :, None]
        Y = (1 + a) * np.exp(-b * t) * np.sin((2 + c) * t + d) + e * t / (1 + f * t) + g * h
        gp, began = sv.ScaledVecchia(effort="quick", n_jobs=1), time.process_time()
        seconds = gp.fit(X[:1000], Y[:1000]) and time.process_time() - began
        error = _error(gp.predict(X[1000:]), Y[1000:]).mean()
        tracemalloc.start()
        gp.fit(X[:1000], Y[:1000])
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append({"outputs": outputs, "seconds": seconds, "peak MB": peak, "error": error})
    show(rows[1:])


def _regression_deviations(runs: pd.DataFrame, start: pd.Series) -> pd.Series:
    """The posterior's with none of our code: a robust quadratic of each cell, taken as exact."""
    terms = PolynomialFeatures(2).fit(x := runs.iloc[:, :13].to_numpy() - 0.5).transform
    columns, generator = [], np.random.default_rng(0)
    for y in runs.iloc[:, 13:].to_numpy().T:
        basis, y, weights = terms(x[seen := np.isfinite(y)]), y[seen], np.ones(seen.sum())
        for _ in range(6):
            found = np.linalg.solve(basis.T * weights @ basis, basis.T * weights @ y)
            misses = abs(y - basis @ found)
            weights = 1 / (1 + (misses / (3.5 * np.median(misses))) ** 2)
        columns.append(found)

    def height(t: np.ndarray) -> np.ndarray:
        misfits = terms(t - 0.5) @ np.transpose(columns)
        return stats.beta(2, 2).logpdf(t).sum(axis=1) - np.sum(misfits**2, axis=1) / 2

    heights = height(t := start.to_numpy() + generator.normal(0, 0.01, (600, 13)))
    for _ in range(1200):  # differential evolution
        tried = height(new := t + 0.35 * (generator.permutation(t) - generator.permutation(t)))
        taken = tried - heights > -generator.standard_exponential(len(t))
        t[taken], heights[taken] = new[taken], tried[taken]
    return pd.Series(t.std(axis=0), start.index)


@main.command()
@_FOLDER
@count("--seeds", 1)
def gaps(data: Path, seeds: int) -> None:
    """The Fayans functional, whose cells are misfits of 0 ± 1, beside the published posterior."""
    train, test = (pd.read_csv(data / "fayans" / f"{part}.csv.gz") for part in ("train", "test"))
    published, rows = pd.read_csv(data / "fayans" / "published_posterior.csv", index_col=0), []
    (X, Y), (T, truth) = ((each.iloc[:, :13], each.iloc[:, 13:]) for each in (train, test))
    plain = _regression_deviations(pd.concat([train, test]), published["mean"])
    for seed in range(seeds):
        gp = sv.ScaledVecchia(drop_failed=True, random_state=seed)
        model = sv.FieldEmulator(gp, standardize=True).fit(X, Y)
        errors = _error(model.predict(T).y_mean.to_numpy(), truth.to_numpy())
        priors = dict.fromkeys(X, stats.beta(2, 2))
        observed = pd.DataFrame({"output": Y.columns, "value": 0.0, "std": 1.0})
        found = sv.calibrate(model, observed, distributions=priors, random_state=seed)
        draws, theirs = found.draws[published.index], published["std"]
        rows.append(
            {
                "runs used": model.summary().facts["runs"],
                "error, every ninth": errors[::9].mean(),
                "error": errors.mean(),
                "least deviation ratio": (draws.std() / theirs).min(),
                "greatest": (draws.std() / theirs).max(),
                "greatest, of a regression": (plain / theirs).max(),
                "greatest, over the regression's": (draws.std() / plain).max(),
                "farthest mean, deviations": (abs(draws.mean() - published["mean"]) / theirs).max(),
            }
        )
    show(rows)


@main.command()
@_FOLDER
def noise(data: Path) -> None:
    """The heavy-ion runs, with and without their Monte Carlo variances."""
    (X, Y, T, truth), rows = many_outputs(data)["heavy_ion"](0)[:4], []
    for variances in (None, np.loadtxt(data / "heavy_ion" / "train" / "Ystd.txt") ** 2):
        model = sv.FieldEmulator(standardize=True).fit(X, Y, noise=variances)
        found, quiet = (model.predict(T, noise=each) for each in (True, False))
        mean, std = found.y_mean.to_numpy(), found.y_std.to_numpy()
        rows.append(
            {
                "known noise": variances is not None,
                "error": _error(mean, truth).mean(),
                "coverage": np.mean(abs(mean - truth) < 1.96 * std),
                "deviation without noise, over that with": np.mean(quiet.y_std.to_numpy() / std),
            }
        )
    show(rows)


@main.command()
@count("--seeds", 3)
def pulse(seeds: int) -> None:
    """100 runs of a pulse of width 0.02 that moves from 0.15 to 0.85, and changes its height."""
    t, rows = np.linspace(0, 1, 200), []
    for seed in range(seeds):
        X = np.random.default_rng(seed).random((400, 2))
        away = (t - 0.15 - 0.7 * X[:, :1]) / 0.02
        Y, inside = (1 + X[:, 1:]) * np.exp(-(away**2) / 2), abs(away[100:]) < 2
        for components in (32, None):
            found = sv.FieldEmulator(components=components).fit(X[:100], Y[:100]).predict(X[100:])
            errors = found.y_mean.to_numpy() - Y[100:]
            rows.append(
                {
                    "aligned": components is None,
                    "error": np.sqrt(np.mean(errors**2) / Y.var(axis=0).mean()),
                    "coverage inside": np.mean((abs(errors) < 1.96 * found.y_std.data)[inside]),
                }
            )
    show(pd.DataFrame(rows).groupby("aligned").median().reset_index().to_dict("records"))


if __name__ == "__main__":
    main()
