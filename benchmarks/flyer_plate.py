"""The aluminium flyer plate, calibrated here and by surmise: `benchmarks.calibration flyer`."""

import time
import warnings
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

import dask_svecchia as sv
from benchmarks.common import count, rmse, show, show_machine
from dask_svecchia.studies.sampling.convergence import diagnose

SHOTS, FEATURES = (104, 105, 106), [3, 5, 7, 9]


def read(folder):
    """The design, the velocities V4, V6, V8 and V10 of each shot in m/s, and those measured."""

    def features(name):
        files = [folder / f"features_cdf{name}{shot}S.csv" for shot in SHOTS]
        return np.hstack([pd.read_csv(file).to_numpy()[:, FEATURES] for file in files])

    names = [f"{shot} V{k + 1}" for shot in SHOTS for k in FEATURES]
    X = pd.read_csv(folder / "Al.trial5.design.txt", sep=" ")
    return X, pd.DataFrame(1e4 * features(""), columns=names), features("_obs")[0]


def clocked(work):
    start, used = time.perf_counter(), time.process_time()
    result = work()
    return result, {"seconds": time.perf_counter() - start, "cpu_s": time.process_time() - used}


class Surmise:
    """Its emulator, on the unit box, and the uniform prior in the form that it takes."""

    def __init__(self, X, Y, method):
        import surmise

        self.generator = np.random.default_rng(0)
        surmise.set_RNG(self.generator)
        self.low, self.width = X.min(), X.max() - X.min()
        self.rows = np.arange(Y.shape[1], dtype=float)[:, None]
        self.emulator = surmise.emulator(self.rows, self.unit(X), Y.to_numpy().T, method=method)
        generator, dims = self.generator, X.shape[1]

        class Prior:
            def lpdf(theta):
                return np.where((abs(theta - 0.5) <= 0.5).all(axis=1), 0.0, -np.inf)[:, None]

            def rnd(n):
                return generator.random((n, dims))

        self.calibrator = partial(
            surmise.calibrator, self.rows, thetaprior=Prior, emu=self.emulator
        )

    def unit(self, X):
        return ((X - self.low) / self.width).to_numpy()

    def predict(self, X):
        found = self.emulator.predict(self.rows, self.unit(X))
        return found.mean().T, np.sqrt(found.var().T)

    def draws(self, y, variance, sampler):
        settings = {"theta0": None, "verbose": False} | sampler
        found = self.calibrator(y, variance, args=settings, method="directbayeswoodbury")
        return pd.DataFrame(found.info["thetarnd"], columns=self.low.index) * self.width + self.low


def held_out(name, mean, std, Y):
    errors = mean - Y.to_numpy()
    return {"emulator": name, "coverage": np.mean(abs(errors) <= 1.96 * std)} | {
        column: rmse(errors[:, k]) for k, column in enumerate(Y)
    }


@click.command("flyer-discrepancy")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@count("--seeds", 3)
@click.pass_obj
def flyer_discrepancy(threads, folder, seeds):
    """Whether the flyer plate converges with an estimated discrepancy, and nothing else set."""
    X, Y, y = read(folder)
    model = sv.ScaledVecchia(n_jobs=threads).fit(X, Y)
    seen = {"output": Y.columns, "value": y, "std": np.sqrt(0.01 * y)}
    for seed in range(seeds):
        posterior = sv.calibrate(model, seen, discrepancy="estimate", random_state=seed)
        table = posterior.summary()
        row = {"seed": seed, "converged": posterior.converged, "least_ess": table.ess.min()}
        show([row | {"most_r_hat": table.r_hat.max(), **table.loc["x_n", ["mean", "std"]]}])


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--method", default="PCGP", show_default=True, help="surmise's emulator.")
@count("--steps", 20_000, "Of surmise's samplers.")
@click.option("--discrepancy", default=0.0, help="A deviation in m/s, allowed to both.")
@click.option("--emulators", is_flag=True, help="Only score both on every tenth run, held out.")
@click.pass_obj
def flyer(threads, folder, method, steps, discrepancy, emulators):
    """Posteriors and effective draws a second, beside surmise's. FOLDER holds the Al-5083 files."""
    from threadpoolctl import threadpool_limits

    show_machine()
    threadpool_limits(threads)
    X, Y, y = read(folder)
    test = (np.arange(len(X)) % 10 == 0) & emulators
    ours, our_fit = clocked(lambda: sv.ScaledVecchia(n_jobs=threads).fit(X[~test], Y[~test]))
    theirs, their_fit = clocked(lambda: Surmise(X[~test], Y[~test], method))
    show([{"fit": "ours", **our_fit}, {"fit": f"surmise {method}", **their_fit}])
    if emulators:
        predictions = {"ours": ours.predict(X[test], True), method: theirs.predict(X[test])}
        show([held_out(name, *each, Y[test]) for name, each in predictions.items()])
        return

    seen = {"output": Y.columns, "value": y, "std": np.sqrt(0.01 * y), "discrepancy": discrepancy}
    posterior, clock = clocked(lambda: sv.calibrate(ours, seen))
    found = {"ours": (posterior.draws, clock)}
    # Its random walk is given the steps that suit our posterior, which a user would have to find.
    stride = 0.4 * theirs.unit(posterior.draws).std(axis=0)
    walk = {"sampler": "metropolis_hastings", "stepType": "normal", "stepParam": stride}
    tempering = {"sampler": "PTLMC", "nChains": 8, "nTemperatures": 4, "maxTemperature": 30}
    samplers = {
        "random walk": walk | {"nSamples": steps, "nBurnSamples": steps // 10},
        "PTLMC": tempering | {"samplesPerChain": steps // 100, "nSamples": steps // 100 * 8},
    }
    for name, sampler in samplers.items():
        with warnings.catch_warnings():
            found[name] = clocked(partial(theirs.draws, y, 0.01 * y + discrepancy**2, sampler))
    rows = []
    for name, (draws, clock) in found.items():
        sizes, r_hats = np.transpose([diagnose(column) for column in draws.to_numpy().T])
        row = {"sampler": name, **clock, "least_ess": sizes.min(), "most_r_hat": r_hats.max()}
        rows.append(row | {"ess_a_second": sizes.min() / clock["seconds"]})
    show(rows)
    moments = {name: draws.agg(["mean", "std"]).T for name, (draws, _) in found.items()}
    click.echo(pd.concat(moments, axis=1).to_string(float_format="{:.4g}".format))
    click.echo("\n".join(["", *posterior.warnings.values()]))
