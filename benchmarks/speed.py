"""The cost of each kind of work against another. All but `threads` is on one thread."""

import multiprocessing
import statistics
import warnings
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import workloads
from benchmarks.common import (
    FUNCTIONS,
    PAPER,
    count,
    medians,
    rmse,
    show,
    show_machine,
    simulated,
    timed,
)
from dask_svecchia import ScaledVecchia, maximin_order, ordered_neighbors
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.log_likelihood import add_up
from dask_svecchia.storage.scratch import MEMORY

SETTINGS = PAPER | {"nu": 2.5, "n_fit": 3000, "n_jobs": 1}


@click.group(help=__doc__)
@count("--repeats", 5)
@click.pass_context
def main(context: click.Context, repeats: int) -> None:
    context.obj = repeats
    context.with_resource(threadpool_limits(1))
    show_machine()


@main.command()
@click.pass_obj
def joint(repeats: int) -> None:
    """100 joint samples of 8,641 points, scattered or along a path, against independent ones."""
    rows = []
    for name in FUNCTIONS:
        X, y, T, _ = simulated(name, queries=8641)
        gp = ScaledVecchia(**SETTINGS).fit(X, y)
        turns = np.linspace(0, 1, 8641)[:, None] * np.sqrt(np.arange(2, X.shape[1] + 2)) * 20
        path = X.min(axis=0) + np.ptp(X, axis=0) * (0.5 + 0.45 * np.sin(turns))
        for kind, points in (("scattered", T), ("path", path)):
            works = {
                "independent": lambda gp=gp, T=points: gp.predict(T, return_std=True),
                "joint": lambda gp=gp, T=points: gp.predict_joint(T).sample(100),
                "with exact std": lambda gp=gp, T=points: gp.predict_joint(T).std,
            }
            took = medians(works, repeats)
            ratio = took["joint"] / took["independent"]
            rows.append({"function": name, "points": kind, **took, "ratio": ratio})
    show(rows)


@main.command()
@click.pass_obj
def smoothness(repeats: int) -> None:
    """A scoring iteration and a prediction with a general or estimated ν, against ν = 2.5."""
    X, y, T, _ = simulated("piston")
    works = {}
    for nu in (2.5, 2.4, "estimate"):
        gp = ScaledVecchia(**SETTINGS | {"nu": nu}).fit(X, y)
        fit = ScaledVecchia(**SETTINGS | {"nu": nu}).fit(X[:3000], y[:3000]).fits_[0]
        process, free = fit.process, fit.record.free.changed(variance=[])
        conditioner = Conditioner(
            process.cells, process.selection, process.model.merger, 30, 1, False
        )
        pieces = conditioner(fit.parameters.inputs, INLINE, MEMORY)

        def iterate(fit=fit, free=free, pieces=pieces):  # type: ignore[no-untyped-def]
            for _ in range(10):  # an estimated ν moves, so its tables are built each time
                vector = free.pack(fit.parameters) + np.random.default_rng().normal(0, 1e-6)
                add_up(free.unpack(vector, fit.parameters), free, pieces, INLINE)

        works[f"10 iterations, nu={nu}"] = iterate
        works[f"predict, nu={nu}"] = lambda gp=gp: gp.predict(T, return_std=True)
    took = medians(works, repeats)
    show(
        [
            {"work": work, "seconds": seconds, "ratio": seconds / took[work.split("=")[0] + "=2.5"]}
            for work, seconds in sorted(took.items())
        ]
    )


@main.command()
@click.pass_obj
def ordering(repeats: int) -> None:
    """Exact maximin order and 30 neighbours of 100,000 and a million piston-scaled points."""
    X, y, _, _ = simulated("piston")
    ranges = ScaledVecchia(**SETTINGS).fit(X, y).ranges_
    points = {f"{n:,}": simulated("piston", n).X / ranges for n in (10**5, 10**6)}
    works = {n: lambda z=z: ordered_neighbors(z[maximin_order(z)], 30) for n, z in points.items()}
    took = medians(works, repeats)
    show([took | {"ratio": took["1,000,000"] / took["100,000"]}])


@main.command()
@click.pass_obj
def grouping(repeats: int) -> None:
    """Grouped means of a million queries on 10,000 runs; and grouping in the likelihood."""
    rows, fits = [], []
    for name in FUNCTIONS:
        X, y, T, truth = simulated(name, 10_000, 10**6)
        gp = ScaledVecchia(**SETTINGS).fit(X, y)
        works = {
            "own": lambda gp=gp, T=T: gp.predict(T[:50_000]),
            "grouped": lambda gp=gp, T=T: gp.predict(T, grouped=True),
        }
        took = medians(works, repeats)
        own, grouped = took["own"] * 20, took["grouped"]
        errors = [rmse(work()[:50_000] - truth[:50_000]) for work in works.values()]
        rows.append(
            {"function": name, "own µs": own, "grouped µs": grouped, "ratio": own / grouped}
            | {"rmse ratio": errors[1] / errors[0]}
        )
        for group in (1, 4, 8):
            seconds, gp = timed(lambda: ScaledVecchia(group_fit=group, **SETTINGS).fit(X, y))  # noqa: B023
            error = rmse(gp.predict(T[:20_000]) - truth[:20_000])
            fits.append({"function": name, "group_fit": group, "fit": seconds, "rmse": error})
    show(rows)
    show(fits)


def _fit_when_told(name: str, runs: int, threads: int, ready: Any, seconds: Any) -> None:
    X, y, _, _ = workloads.problem(name, runs, 0)
    with warnings.catch_warnings(action="ignore"):
        workloads.fit("borehole", 400, {}, 0)  # which loads the kernels
        ready.wait()
        seconds.put(timed(lambda: ScaledVecchia(n_jobs=threads).fit(X, y))[0])


@main.command()
@click.argument("jobs", nargs=-1)
@click.pass_obj
def threads(repeats: int, jobs: tuple[str, ...]) -> None:
    """A default fit on two threads, against the same in each of two one-thread processes.

    JOBS are such as piston:100000, or six:600 for a formula with six outputs.
    """
    context, rows = multiprocessing.get_context("spawn"), []

    def together(name: str, runs: int, count: int) -> float:
        ready, seconds = context.Barrier(count), context.SimpleQueue()
        arguments = name, runs, 2 // count, ready, seconds
        processes = [context.Process(target=_fit_when_told, args=arguments) for _ in range(count)]
        for act in ("start", "join"):
            for process in processes:
                getattr(process, act)()
        return statistics.mean(seconds.get() for _ in processes)

    for job in jobs or ("piston:100000", "robot_arm:100000", "six:600", "six:10000"):
        name, _, runs = job.partition(":")
        took = np.array([[together(name, int(runs), k) for k in (2, 1)] for _ in range(repeats)])
        apart, two = np.median(took, axis=0)
        share = np.median(took[:, 0] / took[:, 1]) / 2
        rows.append(
            {"job": job, "each of two processes": apart, "two threads": two, "share": share}
        )
    show(rows)


if __name__ == "__main__":
    main()
