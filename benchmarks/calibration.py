"""Measure calibration and history matching. Each subcommand prints a table.

Run it as ``python -m benchmarks.calibration COMMAND``; every command has a --help.
"""

import tempfile
import time
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy import stats

import dask_svecchia as sv
from benchmarks import flyer_plate
from benchmarks.common import PAPER, count, show, show_machine
from dask_svecchia import simulators

UNIT = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def fitted(simulator, bounds, runs, threads, seed=0, **settings):
    X = sv.latin_hypercube(bounds, runs, random_state=seed)
    return sv.ScaledVecchia(n_jobs=threads, **settings).fit(X, simulator(X))


def errors_against(draws, mean, std):
    """The worst over the parameters."""
    return {
        "mean_error_in_deviations": np.max(abs(draws.mean().to_numpy() - mean) / std),
        "deviation_error": np.max(abs(draws.std().to_numpy() / std - 1)),
    }


@click.group(help=__doc__)
@count("--threads", 1)
@click.pass_context
def main(context, threads):
    warnings.simplefilter("ignore", sv.EmulatorWarning)
    context.obj = threads


def linear_case(threads):
    """A normal prior, and a line in time."""
    times, std, centre, width = np.linspace(0, 1, 6), 0.05, 0.5, 0.1

    def basis(t):
        return np.column_stack([np.ones_like(t), t, t**2])

    model = fitted(
        lambda X: np.sum(basis(X.t) * X[[*UNIT]].to_numpy(), axis=1),
        UNIT | {"t": (0, 1)},
        100,
        threads,
    )
    A = basis(times)
    y = A @ [0.55, 0.4, 0.6] + np.random.default_rng(0).normal(0, std, len(times))
    covariance = np.linalg.inv(A.T @ A / std**2 + np.eye(3) / width**2)
    mean = covariance @ (A.T @ y / std**2 + centre / width**2)
    seen, prior = (
        {"t": times, "value": y, "std": std},
        dict.fromkeys(UNIT, stats.norm(centre, width)),
    )

    def errors(seed):
        draws = sv.calibrate(model, seen, distributions=prior, random_state=seed).draws
        return errors_against(draws, mean, np.sqrt(np.diag(covariance)))

    return errors


def two_mode_case(threads):
    """Modes of unlike widths and weights, against the simulator itself on a fine grid."""

    def simulator(X):
        return pd.DataFrame({"p": (X.a - 0.25) * (X.a - 0.8) * np.exp(2 * X.a), "q": X.b + X.a / 3})

    bounds = {"a": (0, 1), "b": (0, 1)}
    model, y, std = fitted(simulator, bounds, 100, threads), np.array([0.0, 0.7]), [0.02, 0.03]
    axis = (np.arange(1500) + 0.5) / 1500
    grid = pd.DataFrame(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), columns=[*bounds])
    weights = np.exp(-np.sum(((simulator(grid).to_numpy() - y) / std) ** 2, axis=1) / 2)
    weights /= weights.sum()
    mean = weights @ grid.to_numpy()
    deviation = np.sqrt(weights @ (grid.to_numpy() - mean) ** 2)
    seen = {"output": ["p", "q"], "value": y, "std": std}

    def errors(seed):
        draws = sv.calibrate(model, seen, bounds=bounds, random_state=seed).draws
        weight = abs(np.mean(draws.a < 0.5) - weights[grid.a < 0.5].sum())
        return errors_against(draws, mean, deviation) | {"mode_weight_error": weight}

    return errors


def small_region_case(threads):
    """Six outputs that each leave a tenth of the box."""
    bounds = dict.fromkeys("abcdef", (0, 1))
    model = fitted(lambda X: X.add_prefix("y_"), bounds, 30, threads, **PAPER)
    seen = {"output": model.outputs_, "value": 0.4, "std": 0.05 / 3}

    def errors(seed):
        match = sv.history_match(model, seen, bounds=bounds, random_state=seed)
        return {"fraction_error": abs(match.fraction / 1e-6 - 1)}

    return errors


@main.command()
@count("--seeds", 9)
@click.pass_obj
def exactness(threads, seeds):
    """Errors against a closed form, against brute force, and of a region's known share."""
    rows = []
    cases = {"linear": linear_case, "two modes": two_mode_case, "1e-6": small_region_case}
    for name, case in cases.items():
        table = pd.DataFrame(map(case(threads), range(seeds)))
        rows += [{"case": name, "over_seeds": how, **table.agg(how)} for how in ("median", "max")]
    show(rows)


def oscillator(X):
    return (1 + X.a) * np.exp(-2 * X.b * X.t) * np.cos((2 + 3 * X.c) * X.t)


def with_a_control(runs, seed, threads):
    """One output at six times, so that the emulator's errors are correlated."""
    model = fitted(oscillator, UNIT | {"t": (0, 1)}, runs, threads, seed)
    times = np.linspace(0.1, 0.9, 6)

    def rows(truth):
        return {"t": times, "value": oscillator(pd.DataFrame({**truth, "t": times})), "std": 0.01}

    return model, UNIT, rows


def with_outputs(runs, seed, threads):
    """The pollutant spill at four times, as outputs of their own."""
    spill = simulators.environmental_spill(4)
    bounds = dict(zip(spill.inputs, spill.bounds, strict=True))
    model = fitted(lambda X: spill(X.to_numpy()), bounds, runs, threads, seed)
    std = 0.02 * spill(spill.design(1000)).std(axis=0)

    def rows(truth):
        return {"output": model.outputs_, "value": spill([[*truth.values()]])[0], "std": std}

    return model, bounds, rows


def with_a_field(runs, seed, threads):
    """The oscillator as a curve of 100 times, of which a stretch is not observed."""
    times, X = np.linspace(0, 1, 100), sv.latin_hypercube(UNIT, runs, random_state=seed)

    def curve(truth):
        return oscillator(pd.DataFrame({**truth, "t": times})).to_numpy()

    model = sv.FieldEmulator(sv.ScaledVecchia(n_jobs=threads))
    model.fit(X, np.array([curve(run) for run in X.to_dict("records")]))

    def rows(truth):
        value = np.where(abs(times - 0.6) < 0.15, np.nan, curve(truth))
        return {"output": range(100), "value": value, "std": 0.02}

    return model, UNIT, rows


PROBLEMS = {"control": with_a_control, "outputs": with_outputs, "field": with_a_field}


@main.command()
@click.option("--problem", "problems", type=click.Choice(PROBLEMS), multiple=True)
@click.option("--runs", "sizes", type=int, multiple=True, default=(30, 100), show_default=True)
@count("--truths", 200)
@count("--designs", 10, "The truths are shared among so many emulators.")
@count("--particles", 200, "And as many draws.")
@click.pass_obj
def honesty(threads, problems, sizes, truths, designs, particles):
    """How often 90% intervals hold a truth drawn from the prior, and a match rules it out."""
    for problem, runs in ((p, n) for p in problems or PROBLEMS for n in sizes):
        outcomes = []
        for design in range(designs):
            model, bounds, rows = PROBLEMS[problem](runs, design, threads)
            for case in range(design, truths, designs):
                generator = np.random.default_rng((1, case))
                truth = {name: generator.uniform(*ends) for name, ends in bounds.items()}
                seen = pd.DataFrame(rows(truth))
                seen["value"] += generator.normal(0, seen["std"])
                shared = {"bounds": bounds, "random_state": case}
                found = sv.calibrate(model, seen, particles=particles, draws=particles, **shared)
                # Implausibility does not depend on the threshold, and this one needs no search.
                match = sv.history_match(model, seen, 1e9, particles=100, **shared)
                summary = found.summary()
                held = {n: summary.low[n] <= value <= summary.high[n] for n, value in truth.items()}
                outcomes.append(
                    {"coverage": np.mean([*held.values()]), **held}
                    | {"ruled_out": match.implausibility(truth)[0] > 3}
                    | {"conflicts": bool(found.conflicts), "unconverged": not found.converged}
                    | {"emulator_share": found.emulator_share}
                )
        show([{"problem": problem, "runs": runs, **pd.DataFrame(outcomes).mean()}])


def a_million_runs(runs, threads, folder):
    """The borehole's flow under twelve settings of two controls, with eight parameters."""
    borehole = simulators.borehole
    bounds = dict(zip(borehole.inputs, borehole.bounds, strict=True))
    low, width = borehole.bounds[:, 0], np.ptp(borehole.bounds, axis=1)

    def simulator(X):
        x = X[[*bounds]].to_numpy()
        waves = np.cos(np.arange(8) * X.s.to_numpy()[:, None] + 3 * X.t.to_numpy()[:, None])
        return borehole(x) * np.exp(np.sum(waves * (x - low) / width, axis=1) / 4)

    model = fitted(simulator, bounds | {"s": (0, 1), "t": (0, 1)}, runs, threads, effort="quick")
    model.save(folder / "model.zarr")
    controls = sv.latin_hypercube({"s": (0, 1), "t": (0, 1)}, 12)
    truth = dict(zip(bounds, low + 0.4 * width, strict=True))
    value = simulator(controls.assign(**truth))
    seen = controls.assign(value=value, std=0.01 * value)
    return sv.load(folder / "model.zarr").set_params(n_jobs=threads), seen, truth


def many_outputs(runs, threads, _):
    """200 smooth functions of 13 parameters, each with a process of its own."""
    bounds = {f"p{k}": (0, 1) for k in range(13)}
    slopes, bends = np.random.default_rng(0).normal(size=(2, 13, 200))

    def simulator(X):
        return np.sin(np.asarray(X) @ slopes / 2) + 0.3 * np.asarray(X) ** 2 @ bends

    model, truth = fitted(simulator, bounds, runs, threads, **PAPER), dict.fromkeys(bounds, 0.4)
    value = simulator([[*truth.values()]])[0]
    return model, pd.DataFrame({"output": model.outputs_, "value": value, "std": 0.05}), truth


@main.command()
@click.argument("case", type=click.Choice(["million", "outputs"]))
@click.option("--runs", type=int, help="[default: 1,000,000 or 500]")
@click.pass_obj
def scale(threads, case, runs):
    """The time to calibrate a model of very many runs, or of very many outputs."""
    show_machine()
    make, usual = (a_million_runs, 10**6) if case == "million" else (many_outputs, 500)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        model, seen, truth = make(runs or usual, threads, Path(folder))
        seen["value"] += np.random.default_rng(1).normal(0, seen["std"])
        row = {"runs": runs or usual, "rows": len(seen), "fit_s": time.perf_counter() - start}
        start, used = time.perf_counter(), time.process_time()
        summary = sv.calibrate(model, seen).summary()
        row |= {"seconds": time.perf_counter() - start, "cpu_s": time.process_time() - used}
    off = abs(summary["mean"] - pd.Series(truth)) / summary["std"]
    row |= {"parameters": len(summary), "least_ess": summary.ess.min()}
    show([row | {"most_r_hat": summary.r_hat.max(), "truth_within_deviations": off.max()}])


main.add_command(flyer_plate.flyer)
main.add_command(flyer_plate.flyer_discrepancy)

if __name__ == "__main__":
    main()
