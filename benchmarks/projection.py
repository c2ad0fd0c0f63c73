"""From the counts and times of `scale growth`, project a fit to a billion piston runs."""

from typing import Any

import click
import numpy as np

from benchmarks.common import show, timed
from dask_svecchia import open_executor
from dask_svecchia.execution.executor import batches_of
from dask_svecchia.geometry.partition import cell_rows
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.storage.scratch import MEMORY
from dask_svecchia.storage.shuffle import Spill, buckets_of, plan_merges

RUNS, COLUMNS = 10**9, 8
BANDWIDTH = 10.0  # assumed of the shared storage, in GB a second


def ignore(_: Any) -> None:
    """A task that costs only its scheduling."""


def shuffle(runs: int) -> tuple[int, list[int]]:
    """The reads that the planner gives for runs in random order, and the items of each pass."""
    pieces, cells = -(-runs // piece_rows(COLUMNS)), -(-runs // cell_rows(COLUMNS))
    record = np.dtype([("run", float, (COLUMNS + 1,))])
    edges = np.linspace(0, piece_rows(COLUMNS), cells + 1).astype(int)
    spills = [Spill(MEMORY.put({}), record, np.arange(cells), edges)] * pieces
    merges = plan_merges(spills)
    reads = sum(len(parts) + len(buckets_of(parts[:1])) for parts in merges) or pieces * cells
    # Survey and sort; merge; then gather, the held-out runs' two rounds, and save.
    return reads, [pieces, pieces, len(merges), cells, cells, cells, cells]


def project(small: dict[str, float], large: dict[str, float]) -> None:
    """The time of a `small` fit counts as serial, and the rest of a `large` one's as shared."""
    with open_executor(workers=2) as executor:
        executor.map(ignore, range(10))
        scheduling = timed(lambda: executor.map(ignore, range(2000)))[0] / 2000
    growth = RUNS / (large["millions"] * 1e6)
    planning, (reads, passes) = timed(lambda: shuffle(RUNS))
    reads += growth * (large["reads"] - shuffle(round(RUNS / growth))[0])
    work, moved = 2 * (large["s"] - small["s"]) * growth, large["GB read"] + large["GB written"]
    click.echo(f"A projection, not a measurement: a billion runs take {reads:,.0f} reads.")
    rows = []
    for workers in (8, 16, 32, 64, 128):
        tasks = sum(len(batches_of(count, workers)) for count in passes if count)
        limits = {
            "work": work / workers,
            "scheduler": tasks * scheduling,
            "storage": moved * growth / BANDWIDTH,
        }
        total = small["s"] + planning + max(limits.values())
        rows.append({"workers": workers, "tasks": tasks, **limits, "seconds at least": total})
    show(rows)
