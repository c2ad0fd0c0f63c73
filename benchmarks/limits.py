"""How time and memory grow on the way to each stated limit."""

import math
import multiprocessing
import resource
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from benchmarks.common import PAPER, show, show_machine, timed
from dask_svecchia import ScaledVecchia, open_runs

Work = Callable[[], Any]


def points(rows: int, inputs: int = 6) -> Any:
    return np.random.default_rng(rows).random((rows, inputs))


def output(x: Any) -> Any:
    return np.sin(3 * x[:, :4]).prod(axis=1)


def model(runs: int = 5000, **settings: Any) -> ScaledVecchia:
    X = points(runs)
    return ScaledVecchia(**PAPER | {"n_fit": 1000, "n_jobs": 1} | settings).fit(X, output(X))


def inputs(size: int, _: Path) -> Work:
    X = points(1000, size)
    return lambda: ScaledVecchia(n_jobs=1, max_iter=4, **PAPER).fit(X, output(X)).predict(X)


def m_fit(size: int, _: Path) -> Work:
    X = points(2500)
    settings = PAPER | {"m_fit": size, "max_iter": 0, "n_jobs": 1, "m_predict": 10}
    return lambda: ScaledVecchia(**settings).fit(X, output(X))


def m_predict(size: int, _: Path) -> Work:
    gp = model().set_params(m_predict=size)
    return lambda: gp.predict(points(200), return_std=True)


def queries(size: int, _: Path) -> Work:
    gp, T = model(m_predict=30), points(size)
    return lambda: gp.predict(T, return_std=True)


def joint_queries(size: int, _: Path) -> Work:
    gp, T = model(m_predict=30), points(size)
    return lambda: gp.predict_joint(T).sample(10)


def samples(size: int, _: Path) -> Work:
    law = model(m_predict=30).predict_joint(points(10_000))
    return lambda: law.sample(size)


def text_rows(size: int, folder: Path) -> Work:
    from dask_svecchia.storage.scratch import DiskScratch

    block = pd.DataFrame(points(50_000)).to_csv(index=False, header=False)
    with (folder / "runs.csv").open("w") as file:
        file.writelines(["a,b,c,d,e,y\n", *[block] * (size // 50_000)])
    return lambda: open_runs(folder / "runs.csv", shelf=DiskScratch(folder))


CASES = {  # two sizes, and the power of the size that the work needs
    inputs: (250, 1000, 2),  # the information matrix has a row and a column for each
    m_fit: (125, 500, 3),
    m_predict: (500, 2000, 3),
    queries: (250_000, 1_000_000, 1),
    joint_queries: (100_000, 400_000, 1),
    samples: (1000, 4000, 1),
    text_rows: (2_000_000, 8_000_000, 1),
}


def measure(case: Callable[[int, Path], Work], size: int) -> tuple[float, float]:
    """Seconds, and the peak megabytes of the whole process."""
    warnings.simplefilter("ignore")
    model(300).predict_joint(points(300)).sample()
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(case(size, Path(folder)))[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


@click.command(help=__doc__)
def main() -> None:
    show_machine()
    rows, context = [], multiprocessing.get_context("spawn")
    for case, (small, large, needed) in CASES.items():
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            (before, low), (after, high) = pool.map(measure, [case] * 2, [small, large])
        power = math.log(after / before, large / small)
        rows.append(
            {"what": case.__name__, "from": small, "to": large, "s": before, "then s": after}
            | {"power": power, "needed": needed, "MB": low, "then MB": high}
        )
    show(rows)


if __name__ == "__main__":
    main()
