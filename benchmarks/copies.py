"""Distilled copies beside their emulators: accuracy, cost, size, and the time of one point.

SETS are hubble, kin40k, jag and heart, which need --data, and drag. By default they are all that
can be had. Times are of the processor, on one thread. Figures are medians over the seeds.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np
import pandas as pd

import dask_svecchia as sv
from benchmarks.common import Problem, count, show, show_machine, simulated
from benchmarks.problems import FILES, from_file
from dask_svecchia.errors import silenced

_REAL = ("hubble", "kin40k", "jag", "heart")
_POINTS = 1000

_TIMER = """
#include <stdio.h>
#include <time.h>
#include "copy.h"
int main(void) {
    static double x[1000][COPY_INPUTS], mean[COPY_OUTPUTS], std[COPY_OUTPUTS];
    size_t n = fread(x, sizeof x[0], 1000, stdin);
    clock_t start = clock();
    for (size_t i = 0; i < 20 * n; i++) copy_predict(1, x[i % n], mean, std);
    printf("%g", 1e6 * (clock() - start) / CLOCKS_PER_SEC / (20 * n));
}
"""

_RELEASE = """
import sys, time, numpy as np, dask_svecchia as sv
X, y, T = np.load(sys.argv[1]).values()
model = sv.ScaledVecchia(n_jobs=1).fit(X, y)
model.predict(T[:1], return_std=True)
start = time.process_time()
for row in T:
    model.predict(row[None], return_std=True)
print(1e6 * (time.process_time() - start) / len(T))
"""


def problem_of(name: str, data: Path | None, seed: int) -> Problem:
    """Of `heart`, all 26 outputs, with every fifth row as a test run."""
    if name == "drag":
        return simulated("drag-H", 1_000_000, 20_000, seed)
    if data is None:
        raise click.UsageError(f"{name} needs --data.")
    if name != "heart":
        return from_file(data / FILES[name])
    tables = (pd.read_csv(data / name / file) for file in ("parameters.csv", "outputs.csv"))
    X, Y = (each.drop(columns="Unnamed: 0", errors="ignore").to_numpy(float) for each in tables)
    test = np.arange(len(X)) % 5 == 0
    return Problem(X[~test], Y[~test], X[test], Y[test])


def spent(work: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.process_time(), work()
    return time.process_time() - start, result


def one_point(model: Any, T: np.ndarray) -> float:
    """Microseconds, with the deviation."""
    rows = [row[None] for row in T]
    model.predict(rows[0], return_std=True)
    return 1e6 * spent(lambda: [model.predict(row, return_std=True) for row in rows])[0] / len(T)


def in_c(small: Any, T: np.ndarray, folder: Path) -> dict[str, float]:
    source = small.export(folder, to="c", name="copy")[0]
    (folder / "timer.c").write_text(_TIMER)
    subprocess.run(["cc", "-O2", "timer.c", source, "-lm", "-o", "timer"], cwd=folder, check=True)
    timer = subprocess.run(folder / "timer", input=T.tobytes(), capture_output=True, check=True)
    return {
        "kB an output": source.stat().st_size / 1e3 / len(small.outputs_),
        "C µs": float(timer.stdout),
    }


def released(source: Path, problem: Problem, T: np.ndarray, folder: Path) -> float:
    np.savez(folder / "runs.npz", problem.X, problem.y, T)
    command = [sys.executable, "-W", "ignore", "-c", _RELEASE, "runs.npz"]
    environment = os.environ | {"PYTHONPATH": str(source.absolute())}
    return float(subprocess.check_output(command, cwd=folder, env=environment))


def measured(problem: Problem, seed: int, release: Path | None) -> dict[str, float]:
    """With several outputs, the ratio is the worst one's, and the other figures are means."""
    X, y, T, truth = problem
    fitting, model = spent(lambda: sv.ScaledVecchia(n_jobs=1, random_state=seed).fit(X, y))
    distilling, small = spent(lambda: sv.distill(model, random_state=seed))
    row, errors = {}, []
    for name, each in ("emulator", model), ("copy", small):
        mean, std = each.predict(T, return_std=True)
        errors.append(np.sqrt(np.mean((mean - truth) ** 2, axis=0)) / truth.std(axis=0))
        row[f"{name} error"] = np.mean(errors[-1])
        row[f"{name} coverage"] = np.mean(abs(mean - truth) <= 1.96 * std)
    row |= {"ratio": np.max(errors[1] / errors[0]), "fit s": fitting, "distil s": distilling}
    T = T[:_POINTS]
    with TemporaryDirectory() as folder:
        row |= in_c(small, T, Path(folder))
        row |= {"Python µs": one_point(small, T), "emulator µs": one_point(model, T)}
        if release:
            row["release µs"] = released(release, problem, T, Path(folder))
    return row


@click.command(help=__doc__)
@click.argument("sets", nargs=-1, type=click.Choice([*_REAL, "drag"]))
@click.option("--data", type=click.Path(exists=True, path_type=Path), help="The real sets' folder.")
@click.option(
    "--release",
    type=click.Path(exists=True, path_type=Path),
    help="A checkout of an earlier release, whose call of one point is timed too.",
)
@count("--seeds", 3)
def main(sets: tuple[str, ...], data: Path | None, release: Path | None, seeds: int) -> None:
    show_machine()
    rows = []
    with silenced():
        X = np.random.default_rng(0).random((200, 3))
        sv.distill(sv.ScaledVecchia().fit(X, np.sin(9 * X).sum(axis=1)), tolerance=9)  # compiles
        for name in sets or [*_REAL * bool(data), "drag"]:
            each = [measured(problem_of(name, data, seed), seed, release) for seed in range(seeds)]
            rows.append({"set": name, **pd.DataFrame(each).median()})
    show(rows)


if __name__ == "__main__":
    main()
