"""Measure design, optimisation, sensitivity and field outputs. Each subcommand prints a table.

Run it as ``python -m benchmarks.studies COMMAND``; every command has a --help.
"""

import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import click
import numpy as np
import pandas as pd
import xarray as xr

import dask_svecchia as sv
from benchmarks.common import PAPER, count, rmse, show
from dask_svecchia import simulators
from dask_svecchia.arrays import spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage.writers import write_runs


def field_scores(predicted, truth):
    """The error, and how often the 95% intervals of the cells hold the truth."""
    errors = predicted.y_mean.to_numpy() - truth
    return {
        "rmse_over_spread": rmse(errors) / rmse(truth - truth.mean(axis=0)),
        "coverage": np.mean(abs(errors) <= 1.96 * predicted.y_std.to_numpy()),
    }


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


@click.group(help=__doc__)
@count("--threads", 1)
@click.pass_context
def main(context, threads):
    warnings.simplefilter("ignore", sv.EmulatorWarning)
    context.obj = threads


@main.command()
@count("--runs", 2000, "In all. The first stage has a tenth.")
@count("--seeds", 5)
@count("--tests", 5000)
@click.option("--paper", is_flag=True, help="Use the paper's settings in place of the defaults.")
@click.pass_obj
def design(threads, runs, seeds, tests, paper):
    """The two-stage design against one Latin hypercube of the same size."""
    model, rows = sv.ScaledVecchia(**(PAPER if paper else {}), n_jobs=threads), []
    for function in (simulators.borehole, simulators.robot_arm, simulators.piston):
        queries, errors = function.uniform(tests, seed=2**31), np.empty((2, seeds))
        for seed in range(seeds):
            request = {"bounds": function.bounds, "random_state": seed}
            first = sv.latin_hypercube(runs=runs // 10, **request)
            second = sv.next_runs(model.fit(first, function(first)), runs - len(first), **request)
            for k, X in enumerate(
                [sv.latin_hypercube(runs=runs, **request), pd.concat([first, second])]
            ):
                model.fit(X.to_numpy(), function(X))
                errors[k, seed] = rmse(model.predict(queries) - function(queries))
        ratios = errors[1] / errors[0]
        rows.append(
            {
                "function": function.name,
                "hypercube_rmse": np.median(errors[0]),
                "two_stage_rmse": np.median(errors[1]),
                "least_ratio": ratios.min(),
                "most_ratio": ratios.max(),
                "seeds_won": f"{np.sum(ratios < 1)} of {seeds}",
            }
        )
    show(rows)


@main.command()
@count("--batches", 12, "After the first 20 runs.")
@count("--batch", 5)
@count("--seeds", 5)
@click.pass_obj
def optimize(threads, batches, batch, seeds):
    """Ask and tell against random search on Hartmann-6, whose minimum is -3.322."""
    function, rows = simulators.hartmann6, []
    for seed in range(seeds):
        search, start = sv.Optimizer(function.bounds, random_state=seed), time.perf_counter()
        for size in [20, *[batch] * batches]:
            runs = search.ask(size, executor=Executor(threads))
            search.tell(runs.index, function(runs))
        budget = len(search.history)
        rows.append(
            {
                "seed": seed,
                "runs": budget,
                "expected_improvement": search.best.value,
                "random_search": function(function.uniform(budget, seed)).min(),
                "seconds": time.perf_counter() - start,
            }
        )
    show(rows)


@main.command()
@count("--runs", 2000)
@count("--seeds", 3)
@click.pass_obj
def sensitivity(threads, runs, seeds):
    """Ishigami's indices against their analytic values, with and without grouping."""
    one, two, both = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    truth, rows = np.array([[one, one + both], [two, two], [0, both]]) / (one + two + both), []
    for seed in range(seeds):
        X = simulators.ishigami.design(runs, seed)
        model = sv.ScaledVecchia(n_jobs=threads).fit(X, simulators.ishigami(X))
        for grouped in (True, False):
            start = time.perf_counter()
            table = sv.sobol_indices(model, grouped=grouped, random_state=seed)
            found, low, high = (
                table[[f"first_order{end}", f"total{end}"]].to_numpy()
                for end in ("", "_low", "_high")
            )
            rows.append(
                {
                    "seed": seed,
                    "grouped": grouped,
                    "largest_error": abs(found - truth).max(),
                    "intervals_holding": f"{np.sum((low <= truth) & (truth <= high))} of 6",
                    "seconds": time.perf_counter() - start,
                }
            )
    show(rows)


@main.command("real-fields")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.pass_obj
def real_fields(threads, folder):
    """The flyer plate in FOLDER/al5083 and the map in FOLDER/clm5_gpp.nc. Every tenth run tests."""
    files = folder / "al5083" / "Al.trial5.design.txt", folder / "al5083" / "features_cdf104S.csv"
    runs = sv.open_runs(files[0], outputs_from=files[1]).load()
    test, rows = runs.row % 10 == 0, []
    y = runs.y / runs.y[~test].std(axis=0)  # so that the scores weigh the ten outputs alike
    for components in (3, 6, None):
        model = sv.FieldEmulator(sv.ScaledVecchia(n_jobs=threads), components=components)
        model.fit(runs.x[~test], y[~test])
        scores = field_scores(model.predict(runs.x[test]), y[test])
        rows.append(
            {
                "al5083_components": len(model.basis_.modes),
                "explained": model.basis_.explained,
                **scores,
            }
        )
    show(rows)
    direct = sv.ScaledVecchia(n_jobs=threads).fit(runs.x[~test], y[~test]).predict(runs.x[test])
    share = rmse(direct - y[test]) / rmse(y[test] - y[test].mean(axis=0))
    click.echo(f"With a process for each output, rmse_over_spread is {share:.4g}.")

    maps = xr.load_dataset(folder / "clm5_gpp.nc").GPP
    test, rows = np.arange(len(maps)) % 10 == 0, []
    for components in (3, 10, None):
        basis, _ = sv.compress(maps[~test], components=components, executor=Executor(threads))
        rebuilt = basis.reconstruct(basis.transform(maps[test])).to_numpy()
        rows.append(
            {
                "clm_components": len(basis.modes),
                "explained": basis.explained,
                "held_out_rmse": rmse(rebuilt - maps[test].to_numpy()),
                "stated_truncation": rmse(np.sqrt(basis.truncation_variance.to_numpy())),
                "mask_kept": np.array_equal(np.isnan(rebuilt), maps[test].isnull()),
            }
        )
    show(rows)


@main.command("large-fields")
@count("--runs", 100_000)
@count("--outputs", 1000)
@count("--components", 8)
@click.pass_obj
def large_fields(threads, runs, outputs, components):
    """Curves of a spill from Zarr and back to Zarr, with this process's peak memory so far."""
    spill, executor, rows = simulators.environmental_spill(outputs), Executor(threads), []

    def stage(name, work):
        start = time.perf_counter()
        work()
        rows.append(
            {"stage": name, "seconds": time.perf_counter() - start, "peak_MB": peak_megabytes()}
        )

    model = sv.FieldEmulator(sv.ScaledVecchia(n_jobs=threads), components=components)
    queries = spill.uniform(runs // 2, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        store, out = Path(folder, "runs.zarr"), Path(folder, "predictions.zarr")
        with ProcessPoolExecutor(1, get_context("spawn")) as other:  # its memory does not count
            other.submit(write_runs, simulators.simulate(spill, runs), store).result()
        stage("start", lambda: None)
        stage(
            "compress alone", lambda: sv.compress(store, components=components, executor=executor)
        )
        stage("compress and fit", lambda: model.fit(store))
        stage(f"write {len(queries):,} predictions", lambda: model.predict_to(queries, out))
        basis, predicted, scores = model.basis_, xr.open_zarr(out), []
        for batch in spans(min(len(queries), 5 * 2000), 2000):
            truth = spill(queries[batch])
            found = field_scores(predicted.isel(run=batch), truth)
            lost = rmse(basis.reconstruct(basis.transform(truth)).to_numpy() - truth)
            floor = lost / rmse(truth - truth.mean(axis=0))
            scores.append(
                found | {"truncation_alone": floor, "ratio": found["rmse_over_spread"] / floor}
            )
    show(rows)
    click.echo(
        f"{8e-6 * runs * outputs:,.0f} MB, {basis.explained:.2%} explained. By 2,000 queries:"
    )
    show(scores)


if __name__ == "__main__":
    main()
