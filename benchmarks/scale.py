"""Millions of runs: memory, growth, the full likelihood, and workers."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import click
import numpy as np
import pandas as pd
import psutil
import xarray as xr

from benchmarks.common import PAPER, count, rmse, show, show_machine, timed
from benchmarks.projection import project
from dask_svecchia import ScaledVecchia, load, open_runs

PAPER_FLAGS = "--nu 3.5 --nugget 0 --warping none --calibration global"
COUNTER = Path(__file__).with_name("counting.py").resolve()
TWO_WORKERS = "--workers 2 --memory-limit 1GB"


def start(folder: Path, words: str) -> psutil.Popen:
    command = [Path(sys.executable).with_name("svecchia"), *words.split(), "--quiet"]
    counting = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(COUNTER)])}
    return psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, env=os.environ | counting)


def counted(folder: Path) -> dict[str, float]:
    """What the workers of the last command did."""
    total = Counter[str]()
    for file in folder.glob("counts-*.json"):
        total.update(json.loads(file.read_text()))
        file.unlink()
    return dict(total)


def maps(folder: Path) -> pd.DataFrame:
    """The last command's maps of tasks, with the processor time of the longest chain to each.

    A map is taken to need every one that ended before it was sent, which can only lengthen a chain.
    """
    rows = [row for file in folder.glob("tasks-*.json") for row in json.loads(file.read_text())]
    tasks = pd.DataFrame(rows, columns=["map", "name", "start", "end", "s"]).groupby(
        ["map", "name"]
    )
    found = tasks.s.agg(tasks="size", work="sum", longest="max")
    found = found.assign(start=tasks.start.min(), end=tasks.end.max()).sort_values("start")
    chains = np.zeros(len(found))
    for k, (start, longest) in enumerate(zip(found.start, found.longest, strict=True)):
        chains[k] = longest + chains[found.end.to_numpy() <= start].max(initial=0)
    return found.assign(chain=chains)


def run(folder: Path, words: str) -> dict[str, float]:
    """Run a command, and give its seconds and the peak memory of the driver and of any worker."""
    for file in folder.glob("tasks-*.json"):
        file.unlink()
    begun, driver, peaks, used = time.perf_counter(), start(folder, words), {}, 0.0
    while driver.poll() is None:
        with suppress(psutil.Error, OSError, StopIteration):
            used = sum(driver.cpu_times()[:2])
            for process in [driver, *driver.children(recursive=True)]:
                status = Path(f"/proc/{process.pid}/status").read_text().splitlines()
                peak = next(line for line in status if line.startswith("VmHWM"))
                peaks[process.pid] = int(peak.split()[1]) * 1024 / 1e6
        time.sleep(0.1)
    if driver.returncode:
        raise click.ClickException(f"svecchia {words} failed")
    seconds, own = time.perf_counter() - begun, peaks.pop(driver.pid, np.nan)
    memory = {"driver MB": own, "worker MB": max(peaks.values(), default=np.nan)}
    return {"s": seconds, "driver s": used} | memory | counted(folder)


def side_by_side(folder: Path, commands: list[str]) -> float:
    """The seconds until all have ended. Their memory is not watched, which would slow them."""
    seconds, codes = timed(lambda: [p.wait() for p in [start(folder, c) for c in commands]])
    if any(codes):
        raise click.ClickException(f"one of {commands} failed")
    return seconds


@click.group(help=__doc__)
@click.option("--folder", type=Path, help="Where the temporary files go. Allow 250 bytes a run.")
@click.pass_context
def main(context: click.Context, folder: Path | None) -> None:
    show_machine()
    context.obj = Path(context.with_resource(tempfile.TemporaryDirectory(dir=folder)))


@main.command()
@click.option("--millions", default="1,10,100", show_default=True)
@click.option("--defaults", is_flag=True, help="Use the default settings, not the paper's.")
@count("--queries", 10**6)
@click.option("--release", metavar="PYTHON", help="Time an earlier release at the last size too.")
@click.pass_obj
def growth(folder: Path, millions: str, defaults: bool, queries: int, release: str | None) -> None:
    """Fit piston runs and predict, with two workers of 1 GB, and count what the fit does."""
    run(folder, f"simulate piston queries.zarr --runs {queries} --seed 1")
    truth, rows, counts = open_runs(folder / "queries.zarr").load().y, [], []
    fitting = f"fit runs.zarr model.zarr {TWO_WORKERS} {'' if defaults else PAPER_FLAGS}"
    predicting = f"predict model.zarr queries.zarr out.zarr {TWO_WORKERS}"
    for size in map(int, millions.split(",")):
        run(folder, f"simulate piston runs.zarr --runs {size * 10**6}")
        fit = run(folder, fitting)
        counts.append({"millions": size} | {k: v for k, v in fit.items() if "MB" not in k})
        predict = run(folder, predicting)
        out = xr.load_dataset(folder / "out.zarr", engine="zarr")
        errors = out.y_mean.to_numpy() - truth
        rows.append(
            {"millions": size, "fit s": fit["s"], "predict s": predict["s"]}
            | {key: max(fit[key], predict[key]) for key in ("driver MB", "worker MB")}
            | {"rmse": rmse(errors), "coverage": np.mean(abs(errors) < 1.96 * out.y_std.to_numpy())}
        )
        show(rows[-1:])
    show(counts)
    if counts[-1]["millions"] >= 100 and not defaults:
        project(counts[0], counts[-1])
    if release:
        for name in ("model.zarr", "out.zarr"):
            shutil.rmtree(folder / name)
        fit_s, predict_s = (_in_release(release, folder, each) for each in (fitting, predicting))
        show([{"release's fit s": fit_s, "release's predict s": predict_s}])


def _in_release(python: str, folder: Path, words: str) -> float:
    command = [python, "-P", "-m", "dask_svecchia", *words.split(), "--quiet"]
    return timed(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))[0]


@main.command()
@click.option("--millions", default="1,10", show_default=True)
@click.option("--effort", default="standard", show_default=True)
@click.option("--simulator", default="drag-O", show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--steps", is_flag=True, help="Also show the work of each kind of task.")
@click.pass_obj
def spread(
    folder: Path, millions: str, effort: str, simulator: str, seed: int, steps: bool
) -> None:
    """Default fits on two workers of 1 GB: the driver's share, the longest chain, and the error."""
    run(folder, f"simulate {simulator} queries.zarr --runs 2000 --seed {seed + 1000}")
    truth = open_runs(folder / "queries.zarr").load().y[:, 0]
    for size in map(float, millions.split(",")):
        run(folder, f"simulate {simulator} runs.zarr --runs {size * 10**6:.0f} --seed {seed}")
        fit = run(folder, f"fit runs.zarr model.zarr {TWO_WORKERS} --effort {effort}")
        found, own = maps(folder), fit["driver s"]
        if steps:
            kinds = found.groupby("name")[["tasks", "work", "longest"]].sum()
            show(kinds.sort_values("work").reset_index().to_dict("records"))
        work, chain = found.work.sum() + own, found.chain.max()
        mean, std = load(folder / "model.zarr").predict(folder / "queries.zarr", return_std=True)
        show(
            [
                {"millions": size, "work s": work, "driver's share": own / work}
                | {
                    "tasks over chain": (work - own) / chain,
                    "with the driver": work / (chain + own),
                }
                | {key: fit[key] for key in ("s", "driver MB", "worker MB")}
                | {"rmse": rmse(mean - truth), "coverage": np.mean(abs(mean - truth) < 1.96 * std)}
            ]
        )


@main.command()
@count("--runs", 4 * 10**6)
@click.pass_obj
def reading(folder: Path, runs: int) -> None:
    """Read a large text and a large Parquet file into a store, on one thread and on two."""
    rows = []
    for name in ("runs.csv", "runs.parquet"):
        run(folder, f"simulate piston {name} --runs {runs}")
        places = {"one thread": "--n-jobs 1", "two": "--n-jobs 2", "two workers": TWO_WORKERS}
        took = {k: run(folder, f"ingest {name} runs.zarr {v}")["s"] for k, v in places.items()}
        rows.append({"file": name, "MB": (folder / name).stat().st_size / 1e6} | took)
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
@count("--repeats", 3)
@click.pass_obj
def workers(folder: Path, queries: int, repeats: int) -> None:
    """Two workers on one job, against two one-thread processes on half of it each."""
    run(folder, "simulate piston runs.zarr --runs 1000000")
    run(folder, f"simulate piston all.zarr --runs {queries} --seed 1")
    run(folder, f"simulate piston half.zarr --runs {queries // 2} --seed 2")
    run(folder, f"fit runs.zarr model.zarr {PAPER_FLAGS}")
    halves = [f"predict model.zarr half.zarr {name}.zarr --n-jobs 1" for name in "ab"]
    rows = []
    for _ in range(repeats):
        apart = side_by_side(folder, halves)
        together = side_by_side(folder, ["predict model.zarr all.zarr out.zarr --workers 2"])
        rows.append({"independent s": apart, "two workers s": together, "share": apart / together})
    show(rows)


if __name__ == "__main__":
    main()
