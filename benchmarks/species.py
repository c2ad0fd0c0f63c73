"""Measure what species gain from sharing their runs, and the error bars of mixtures and sums.

Run it as ``python -m benchmarks.species COMMAND``; every command has a --help.
"""

import tempfile
import time
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd

import dask_svecchia as sv
from benchmarks.common import count, rmse, show
from dask_svecchia.simulators import DRAG, REGIMES, SPECIES, get_simulator, trajectory

FOLDER = click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
KEEP = click.option("--keep", type=Path, help="Keep the batches in this folder, and resume them.")
SHARE = click.option("--share", type=click.Choice(["auto", "no"]), multiple=True)
INPUTS = list(DRAG["O"].inputs)


@click.group(help=__doc__)
@click.pass_context
def main(context):
    warnings.simplefilter("ignore", sv.EmulatorWarning)
    context.obj = Path(context.with_resource(tempfile.TemporaryDirectory()))


def batch(species, queries, folder, share, seed, **options):
    """The batch on one thread, and its processor seconds."""
    began, estimator = time.process_time(), sv.ScaledVecchia(n_jobs=1, random_state=seed)
    options |= {"estimator": estimator, "share": share == "auto", "overwrite": True}
    return sv.emulate_batch(species, queries, folder, **options), time.process_time() - began


def percent(mean, truth):
    return 100 * rmse(np.ravel(mean) / truth - 1)


def covered(mean, std, truth):
    return 100 * np.mean(abs(np.ravel(mean) - truth) < 1.96 * np.ravel(std))


@main.command()
@count("--runs", 3000)
@count("--seeds", 3)
@click.option("--first-seed", default=0)
@click.option("--one-design", is_flag=True, help="Run every species at the same inputs.")
@click.option("--noise", default=0.0, help="The deviation of independent noise in each run.")
@SHARE
@KEEP
@click.pass_obj
def six(scratch, runs, seeds, first_seed, one_design, noise, share, keep):
    """The six stand-in species: their errors, and the coverage of mixtures in box and orbit."""
    rows = []
    for seed in range(first_seed, first_seed + seeds):
        generator, species = np.random.default_rng(seed), {}

        def drag(name, x, generator=generator):
            return DRAG[name](x).ravel() + noise * generator.standard_normal(len(x))

        for k, name in enumerate(SPECIES):
            X = DRAG[name].design(runs, (seed, 0 if one_design else k))
            species[name] = pd.DataFrame(X, columns=INPUTS), drag(name, X)
        days = [trajectory(regime) for regime in REGIMES]
        x = np.vstack([DRAG["O"].uniform(3000, (seed, 99)), *[day.x[::8] for day in days] * 2])
        orbit = (len(x) - 3000) // 2
        amounts = np.vstack([np.ones((3000 + orbit, 6)), *(day.weights[::8] for day in days)])
        parts = {"box": slice(3000), "orbit": slice(3000, -orbit), "air": slice(-orbit, None)}
        truth = np.column_stack([drag(name, x) for name in SPECIES])
        mixed = np.average(truth, axis=1, weights=amounts)
        for how in share or ("auto", "no"):
            folder = (keep or scratch) / f"six-{runs}-{seed}-{how}"
            queries = pd.DataFrame(x, columns=INPUTS)
            found, seconds = batch(species, queries, folder, how, seed, composition=amounts)
            errors = {
                name: percent(found.predictions(name).y_mean[:3000], truth[:3000, k])
                for k, name in enumerate(SPECIES)
            }
            mean, std = (found.mixture()[key].to_numpy() for key in ("y_mean", "y_std"))
            cover = {f"{k}_cover": covered(mean[at], std[at], mixed[at]) for k, at in parts.items()}
            row = {"share": how, "seed": seed, **errors, "mean": np.mean([*errors.values()])}
            rows.append(row | cover | {"cpu_seconds": seconds})
    show(rows)


@main.command()
@FOLDER
@count("--oxygen", 500, "The runs of O2, beside 9,000 of H.")
@count("--seeds", 3)
@SHARE
@KEEP
@click.pass_obj
def hubble(scratch, folder, oxygen, seeds, share, keep):
    """RMSPE on every tenth run of hst_H_10k.csv and hst_O2_10k.csv in FOLDER."""
    tables = {name: pd.read_csv(folder / f"hst_{name}_10k.csv") for name in ("H", "O2")}
    tests = pd.concat({name: table[::10] for name, table in tables.items()})
    rows = []
    for seed in range(seeds):
        known = {name: table.drop(table.index[::10]) for name, table in tables.items()}
        known["O2"] = known["O2"].sample(oxygen, random_state=seed).sort_index()
        species = {name: (table[INPUTS], table["Cd"]) for name, table in known.items()}
        for how in share or ("auto", "no"):
            out = (keep or scratch) / f"hubble-{oxygen}-{seed}-{how}"
            queries = tests[INPUTS].reset_index(drop=True)
            found, seconds = batch(species, queries, out, how, seed, mix=False)
            rows.append({"share": how, "seed": seed, "cpu_seconds": seconds})
            for name in tables:
                own = found.predictions(name).isel(run=tests.index.get_locs([name]))
                truth = tests.loc[name, "Cd"].to_numpy()
                rows[-1][name] = percent(own.y_mean, truth)
                rows[-1][f"{name}_cover"] = covered(own.y_mean, own.y_std, truth)
    show(rows)


@main.command()
@FOLDER
@count("--folds", 5, "How many of the five folds to test.")
@KEEP
def heart(folder, folds, keep):
    """Sums of the 26 outputs in FOLDER/heart: % covered, with each fifth of the runs held out."""
    X, Y = (pd.read_csv(folder / "heart" / f"{name}.csv") for name in ("parameters", "outputs"))
    signs, rows = np.random.default_rng(0).choice([-1, 1], (50, Y.shape[1])), []
    for fold in range(folds):
        model, tested = sv.ScaledVecchia(n_jobs=1), X.index % 5 == fold
        if keep and (path := keep / f"heart-{fold}.zarr").exists():
            model = sv.load(path)
        elif model.fit(X[~tested], Y[~tested]) and keep:
            model.save(path)
        T, truth = X[tested], Y[tested].to_numpy()
        mean, std = model.predict(T, return_std=True)
        draws = model.predict_joint(T).sample(2000)
        units, axes = 1 / np.median(std, axis=0), np.linalg.eigh(model.error_correlation())[1]
        sums = {
            "each output alone": np.eye(len(units)),
            "plain": [units**0],
            "over their spreads": [1 / Y.std().to_numpy()],
            "50 with random signs": signs * units,
            "signs that add errors up": [np.sign(axes[:, -1]) * units],
        }
        for name, weights in sums.items():
            for w in weights:
                low, high = np.quantile(w @ draws, [0.025, 0.975], axis=1)
                row = {"sum": name}
                row["independent"] = covered(mean @ w, np.sqrt(std**2 @ w**2), truth @ w)
                row["predict_sum"] = covered(*model.predict_sum(T, w), truth @ w)
                row["samples"] = 100 * np.mean((low <= truth @ w) & (truth @ w <= high))
                rows.append(row)
    show(pd.DataFrame(rows).groupby("sum", sort=False).mean().reset_index().to_dict("records"))


@main.command()
@count("--runs", 1000)
@count("--seeds", 3)
@click.pass_obj
def unrelated(scratch, runs, seeds):
    """The robot arm and the drag of helium as two species, on the unit box: RMSE over spread."""
    simulators, rows = {"arm": get_simulator("robot_arm"), "drag": DRAG["He"]}, []

    def values(name, u):
        low, high = np.transpose(simulators[name].bounds)
        return simulators[name](low + u * (high - low)).ravel()

    for seed in range(seeds):
        *designs, T = np.random.default_rng(seed).random((3, runs, 8))
        species = {name: (u, values(name, u)) for name, u in zip(simulators, designs, strict=True)}
        for how in ("auto", "no"):
            even, folder = np.ones((runs, 2)), scratch / f"{seed}-{how}"
            found, seconds = batch(species, T, folder, how, seed, composition=even)
            rows.append({"share": how, "seed": seed, "cpu_seconds": seconds})
            for name in simulators:
                errors = np.ravel(found.predictions(name).y_mean) - values(name, T)
                rows[-1][name] = rmse(errors) / values(name, T).std()
            mixture, truth = found.mixture(), (values("arm", T) + values("drag", T)) / 2
            rows[-1]["mixture_cover"] = covered(mixture.y_mean, mixture.y_std, truth)
    show(rows)


if __name__ == "__main__":
    main()
