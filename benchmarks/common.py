"""What the benchmarks share: the paper's problems, timing, and tables."""

import platform
import statistics
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import available_cores
from dask_svecchia.simulators import get_simulator

PAPER: dict[str, Any] = {"nu": 3.5, "nugget": 0, "warping": None, "calibration": "global"}
FUNCTIONS = ("borehole", "robot_arm", "piston")


class Problem(NamedTuple):
    """Training runs, and test runs."""

    X: Floats
    y: Floats
    T: Floats
    truth: Floats


def simulated(name: str, runs: int = 100_000, queries: int = 20_000, seed: int = 0) -> Problem:
    """A Latin hypercube of runs, and uniform test points."""
    simulator = get_simulator(name)
    X, T = simulator.design(runs, (seed, 0)), simulator.uniform(queries, (seed, 1))
    return Problem(X, simulator(X).ravel(), T, simulator(T).ravel())


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that `work` takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def medians(works: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds of each, taken in turns so that a drifting machine treats all alike."""
    rounds = [{name: timed(work)[0] for name, work in works.items()} for _ in range(repeats)]
    return {name: statistics.median(each[name] for each in rounds) for name in works}


def count(name: str, default: int, words: str | None = None) -> Callable[..., Any]:
    """An option that takes a positive whole number."""
    return click.option(
        name, default=default, type=click.IntRange(1), show_default=True, help=words
    )


def rmse(errors: Floats) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def show(rows: list[dict[str, Any]]) -> None:
    click.echo(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format) + "\n")


def show_machine() -> None:
    """Say what the figures were measured on."""
    name, versions = platform.processor(), [f"Python {platform.python_version()}"]
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    for package in ("numpy", "numba", "dask", "zarr", "dgpsi", "gpboost"):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    click.echo(f"{name}, {available_cores()} cores; {', '.join(versions)}\n")
