"""Millions of runs: memory, growth, the full likelihood, workers, and a projection."""

import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import click
import numpy as np
import psutil
import xarray as xr

from benchmarks.common import PAPER, count, rmse, show, show_machine, simulated, timed
from dask_svecchia import ScaledVecchia, load, open_executor, open_runs

PAPER_FLAGS = "--nu 3.5 --nugget 0 --warping none --calibration global"
TWO_WORKERS = "--workers 2 --memory-limit 1GB"


def start(folder: Path, words: str) -> psutil.Popen:
    command = [Path(sys.executable).with_name("svecchia"), *words.split(), "--quiet"]
    return psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)


def run(folder: Path, words: str) -> dict[str, float]:
    """Run a command, and give its seconds and the peak memory of the driver and of any worker."""
    begun, driver, peaks = time.perf_counter(), start(folder, words), {}
    while driver.poll() is None:
        with suppress(psutil.Error, OSError, StopIteration):
            for process in [driver, *driver.children(recursive=True)]:
                status = Path(f"/proc/{process.pid}/status").read_text().splitlines()
                peak = next(line for line in status if line.startswith("VmHWM"))
                peaks[process.pid] = int(peak.split()[1]) * 1024 / 1e6
        time.sleep(0.1)
    if driver.returncode:
        raise click.ClickException(f"svecchia {words} failed")
    seconds, own = time.perf_counter() - begun, peaks.pop(driver.pid, np.nan)
    return {"s": seconds, "driver MB": own, "worker MB": max(peaks.values(), default=np.nan)}


@click.group(help=__doc__)
@click.option("--folder", type=Path, help="Where the temporary files go. Allow 250 bytes a run.")
@click.pass_context
def main(context: click.Context, folder: Path | None) -> None:
    show_machine()
    context.obj = Path(context.with_resource(tempfile.TemporaryDirectory(dir=folder)))


@main.command()
@click.option("--millions", default="1,10,30", show_default=True)
@click.option("--defaults", is_flag=True, help="Use the default settings, not the paper's.")
@click.pass_obj
def growth(folder: Path, millions: str, defaults: bool) -> None:
    """Fit piston runs and predict 100,000 points, with two workers of 1 GB."""
    run(folder, "simulate piston queries.zarr --runs 100000 --seed 1")
    truth, rows = open_runs(folder / "queries.zarr").load().y, []
    for size in map(int, millions.split(",")):
        run(folder, f"simulate piston runs.zarr --runs {size * 10**6}")
        fit = run(
            folder, f"fit runs.zarr model.zarr {TWO_WORKERS} {'' if defaults else PAPER_FLAGS}"
        )
        predict = run(folder, f"predict model.zarr queries.zarr out.zarr {TWO_WORKERS}")
        out = xr.load_dataset(folder / "out.zarr", engine="zarr")
        errors = out.y_mean.to_numpy() - truth
        rows.append(
            {"millions": size, "fit s": fit["s"], "predict s": predict["s"]}
            | {key: max(fit[key], predict[key]) for key in ("driver MB", "worker MB")}
            | {"rmse": rmse(errors), "coverage": np.mean(abs(errors) < 1.96 * out.y_std.to_numpy())}
        )
    show(rows)


@main.command()
@count("--runs", 10**6)
@click.pass_obj
def likelihood(folder: Path, runs: int) -> None:
    """Fit to every run; then the likelihood under the partitioned and the exact order."""
    run(folder, f"simulate piston runs.zarr --runs {runs}")
    took = run(folder, f"fit runs.zarr model.zarr --n-fit all {PAPER_FLAGS} {TWO_WORKERS}")
    gp = load(folder / "model.zarr")
    given = PAPER | {"ranges": gp.ranges_, "variance": gp.variance_, "n_fit": None}
    exact = ScaledVecchia(cell_size=runs, **given).fit(folder / "runs.zarr").log_likelihood_
    facts = {"steps": gp.n_iter_, "converged": gp.converged_}
    show([took | facts | {"nats lost a run": (exact - gp.log_likelihood_) / runs}])


@main.command()
@count("--queries", 10**6)
@click.pass_obj
def workers(folder: Path, queries: int) -> None:
    """Two workers on one job, against two one-thread processes on half of it each."""
    run(folder, "simulate piston runs.zarr --runs 1000000")
    run(folder, f"simulate piston all.zarr --runs {queries} --seed 1")
    run(folder, f"simulate piston half.zarr --runs {queries // 2} --seed 2")
    run(folder, f"fit runs.zarr model.zarr {PAPER_FLAGS}")
    rows = []
    for _ in range(2):
        both = (start(folder, f"predict model.zarr half.zarr {n}.zarr --n-jobs 1") for n in "ab")
        apart, codes = timed(lambda both=both: [process.wait() for process in list(both)])
        if any(codes):
            raise click.ClickException("an independent process failed")
        together = run(folder, "predict model.zarr all.zarr out.zarr --workers 2")["s"]
        rows.append({"independent s": apart, "two workers s": together, "share": apart / together})
    show(rows)


@main.command()
@click.pass_obj
def projection(folder: Path) -> None:
    """Measure tasks, bytes and scheduling, and project a billion runs and 100 million queries."""
    X, y, T, _ = simulated("piston", 2 * 10**6, 200_000)
    ScaledVecchia(**PAPER).fit(X[:500], y[:500])
    fit, gp = timed(lambda: ScaledVecchia(n_jobs=1, **PAPER).fit(X, y))
    gp.save(folder / "model.zarr")
    process = (gp := load(folder / "model.zarr").set_params(n_jobs=1)).fits_[0].process
    cells = len(process.forest)
    build = timed(lambda: [cell.resident() for cell in process.forest])[0] / cells
    query = timed(lambda: gp.predict(T, return_std=True))[0] / len(T)
    reference = len(pickle.dumps(process)) / cells
    with open_executor(workers=2) as executor:
        task = timed(lambda: executor.map(abs, range(3000)))[0] / 3000
    cell_bytes, block = (X.nbytes + 2 * y.nbytes) / cells, process.block_rows
    show(
        [
            {"fit µs a run": fit / len(X) * 1e6, "load and index a cell s": build}
            | {"cell MB": cell_bytes / 1e6, "µs a query": query * 1e6, "queries a task": block}
            | {"scheduler ms a task": task * 1e3, "task bytes a cell": reference}
        ]
    )

    runs, queries, visits = 1e9, 1e8, 30  # a compact block of queries reaches about 3³ cells
    cells, tasks = runs / len(X) * cells, queries / block
    stages = {  # seconds of one core, tasks, bytes moved through shared storage
        "fit": (fit / len(X) * runs, 8 * cells, 10 * cells * cell_bytes),
        "predict": (queries * query + tasks * visits * build, tasks, tasks * visits * cell_bytes),
    }
    click.echo("A projection, not a measurement. Each column is a lower bound in seconds.")
    show(
        [
            {"stage": stage, "64 workers": work / 64, "512 workers": work / 512}
            | {"scheduler": scheduled * task, "storage at 10 GB/s": moved / 1e10}
            for stage, (work, scheduled, moved) in stages.items()
        ]
    )
    click.echo(f"The shuffle reads {cells**2:,.0f} fragments of {cell_bytes / cells / 1e3:.1f} kB.")


if __name__ == "__main__":
    main()
