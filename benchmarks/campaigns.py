"""Campaigns: the runs that an accuracy goal saves, and what running a simulator costs.

python -m benchmarks.campaigns accuracy | million | program | busy
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import dask_svecchia as sv
from benchmarks.common import count, rmse, show, show_machine, timed
from benchmarks.league import formulas
from benchmarks.league.cases import Recipe, stream
from benchmarks.league.catalogue import generated
from benchmarks.league.families import FAMILIES
from dask_svecchia.arrays import Floats
from dask_svecchia.simulators import get_simulator

_SIZES = {"i": (100, 2, 3), "k": (150, 2, 4), "l": (200, 2, 5), "m": (300, 2, 5)}
_ROUGH, _SMOOTH = ("ridge", "product-peak", "window"), ("oscillatory", "gaussian", "powers")
_TESTS = 10_000


def league() -> Iterator[tuple[str, str, Recipe]]:
    """Some of the league's functions, each with the league's number of runs."""
    for family in _ROUGH:
        for label, size in _SIZES.items():
            name = f"{family}-{label}"
            yield name, "local", generated(name, FAMILIES[family], *size)
    yield "peak", "local", formulas.HARD["peak"]
    for family in _SMOOTH:
        for label in "ik":
            name = f"{family}-{label}"
            yield name, "smooth", generated(name, FAMILIES[family], *_SIZES[label])
    for name in "otl-circuit", "borehole", "ishigami":
        yield name, "smooth", formulas.PUBLIC[name]._replace(runs=100)


class Contest:
    """One function without noise, on the unit box."""

    def __init__(self, name: str, recipe: Recipe) -> None:
        self.function, self.names = recipe.function, [f"x{k}" for k in range(recipe.inputs)]
        self.bounds = dict.fromkeys(self.names, (0, 1))
        self.queries = stream(name, "campaign").random((_TESTS, recipe.inputs))
        self.truth = self.function(self.queries)

    def error(self, model: Any) -> float:
        mean = model.predict(pd.DataFrame(self.queries, columns=self.names))
        return rmse(np.ravel(mean) - self.truth) / self.truth.std()

    def of_hypercube(self, runs: int, seed: int) -> float:
        x = sv.latin_hypercube(self.bounds, runs, random_state=seed)
        return self.error(sv.ScaledVecchia(n_jobs=1).fit(x, self.function(x.to_numpy())))

    def campaign(self, goal: float, tests: int, runs: int, seed: int) -> Any:
        function = self.function
        simulator = {"function": lambda table: function(table.to_numpy()), "vectorized": True}
        plan: dict[str, Any] = {"inputs": self.bounds, "simulator": simulator}
        plan["goal"] = {"accuracy": goal, "tests": tests}
        with tempfile.TemporaryDirectory() as out:
            ended = sv.run_campaign(
                plan | {"runs": runs, "seed": seed}, out, executor=sv.Executor(threads=1)
            )
            return len(ended.runs), ended.reached, self.error(ended.model)


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore", sv.EmulatorWarning)


@main.command()
@click.argument("patterns", nargs=-1)
@count("--seeds", 1, "Campaigns for each case.")
@count("--tests", 8, "The runs that must show the goal to be reached.")
def accuracy(patterns: tuple[str, ...], seeds: int, tests: int) -> None:
    """The goal is the median error of three hypercubes. How many runs does a campaign spend?"""
    rows = []
    for name, kind, recipe in league():
        if patterns and not any(fnmatchcase(name, each) or each == kind for each in patterns):
            continue
        contest = Contest(name, recipe)
        goal = float(np.median([contest.of_hypercube(recipe.runs, seed) for seed in range(3)]))
        for seed in range(seeds):
            runs, reached, error = contest.campaign(goal, tests, 2 * recipe.runs, seed)
            row = {"case": name, "kind": kind, "hypercube": recipe.runs, "goal": goal}
            row |= {"runs": runs, "reached": reached, "ratio": runs / recipe.runs}
            rows.append(row | {"error over goal": error / goal})
            click.echo(f"{name}: {runs} runs, and {error / goal:.2f} of the goal", err=True)
    show(rows)
    table = pd.DataFrame(rows).groupby("kind")[["ratio", "error over goal"]]
    click.echo(table.agg(["median", "max"]).round(2).to_string())


def borehole(rw: Any, r: Any, Tu: Any, Hu: Any, Tl: Any, Hl: Any, L: Any, Kw: Any) -> Any:
    """Of numbers or of columns."""
    log = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


def _own_seconds(x: pd.DataFrame, vectorized: bool) -> tuple[float, Floats]:
    if vectorized:
        return timed(lambda: borehole(*x.to_numpy().T))
    rows = x.to_numpy().tolist()
    return timed(lambda: np.array([borehole(*row) for row in rows]))


@main.command()
@count("--runs", 1_000_000)
@click.option("--vectorized", is_flag=True, help="Call the function with tables.")
def million(runs: int, vectorized: bool) -> None:
    """A cheap function on two workers of 1 GB, beside a plain loop and a fit to its runs."""
    show_machine()
    model = get_simulator("borehole")
    bounds = dict(zip(model.inputs, np.asarray(model.bounds).tolist(), strict=True))
    simulator = {"function": borehole, "vectorized": vectorized}
    plan = {"inputs": bounds, "simulator": simulator, "runs": runs}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with sv.open_executor(workers=2, memory_limit="1GB", work_dir=folder) as executor:
            sv.run_campaign(plan | {"runs": 5000}, folder / "warm", executor=executor)
            whole, ended = timed(lambda: sv.run_campaign(plan, folder / "out", executor=executor))
            own, y = _own_seconds(ended.runs[[*bounds]], vectorized)
            np.testing.assert_allclose(ended.runs.y, y)
            stored, gp = sv.open_runs(folder / "out/runs.zarr"), sv.ScaledVecchia(work_dir=folder)
            fit, _ = timed(
                lambda: gp.fit(stored, executor=executor).save(folder / "m.zarr", executor=executor)
            )
    show([{"function": own, "fit and save": fit, "campaign": whole, "ratio": whole / (own + fit)}])


def _of_program(command: list[str], inputs: str, workers: int, **keys: Any) -> Any:
    """The seconds from the first run's start to the last one's end, and the runs' inputs."""
    plan = {"inputs": {"t": inputs}, "model": {"effort": "quick"}} | keys
    plan["simulator"] = {"command": command, "results": "stdout"}
    with tempfile.TemporaryDirectory() as name:
        with sv.open_executor(workers=workers, work_dir=name) as executor:
            ended = sv.run_campaign(plan, Path(name) / "out", executor=executor)
        assert ended.counts["done"] == plan["runs"]
        starts, ends = (
            [path.stat().st_mtime for path in ended.folder.glob(f"runs/*/{file}")]
            for file in ("inputs.json", "stdout")
        )
        return max(ends) - min(starts), ended.runs.t


@main.command()
@count("--runs", 500)
def program(runs: int) -> None:
    """What a run of a program costs on one worker, beyond starting it from a plain loop."""
    show_machine()
    echo, start = shutil.which("echo") or "echo", time.perf_counter()
    for _ in range(runs):
        subprocess.run([echo, "1"], stdout=subprocess.DEVNULL, check=True)
    bare = time.perf_counter() - start
    whole, _ = _of_program([echo, "{{ t }}"], "uniform:0:1", 1, runs=runs)
    show([{"ms a run": 1000 * whole / runs, "ms of overhead": 1000 * (whole - bare) / runs}])


@main.command()
@count("--runs", 80)
def busy(runs: int) -> None:
    """The share of two workers' time that goes to runs of 0.1 to 3 s."""
    show_machine()
    # The output is noise, so the goal is never reached and its runs are as unequal as the others.
    command, rows = ["sh", "-c", 'sleep "$0"; echo "$1"', "{{ t }}", "{{ seed }}"], []
    goal = {"goal": {"accuracy": 0.01}}
    for name, keys in {"none": {}, "rounds": goal, "overlap": goal | {"overlap": True}}.items():
        whole, seconds = _of_program(command, "loguniform:0.1:3", 2, runs=runs, **keys)
        rows.append({"goal": name, "seconds": whole, "busy": seconds.sum() / (2 * whole)})
    show(rows)


if __name__ == "__main__":
    main()
