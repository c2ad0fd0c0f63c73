"""From measured tasks, bytes and scheduling, project a billion runs on 64 and 512 workers."""

import pickle
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.common import PAPER, show, show_machine, simulated, timed
from dask_svecchia import ScaledVecchia, load, open_executor
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.storage.shelf import DiskShelf
from dask_svecchia.storage.shuffle import Spill, buckets_of

RUNS, QUERIES = 10**9, 10**8
VISITS = 30  # a compact block of queries reaches about 3³ cells
PASSES = 10  # how often a fit reads or writes the data; each time is about a task for a cell
BANDWIDTH = 1e10  # assumed of the shared storage, in bytes a second


def ignore(*_: Any) -> None:
    """A task that costs only its scheduling."""


def scheduling(executor: Executor, carried: Any, items: list[Any]) -> float:
    """Seconds a task, for tasks that all carry one thing and each an item."""
    return timed(lambda: executor.map(partial(ignore, carried), items))[0] / len(items)


@click.command(help=__doc__)
def main() -> None:
    show_machine()
    X, y, T, _ = simulated("piston", 2 * 10**6, 200_000)
    ScaledVecchia(**PAPER).fit(X[:500], y[:500])
    fit, gp = timed(lambda: ScaledVecchia(n_jobs=1, **PAPER).fit(X, y))
    with tempfile.TemporaryDirectory() as folder:
        gp.save(Path(folder, "model.zarr"))
        process = (gp := load(Path(folder, "model.zarr")).set_params(n_jobs=1)).fits_[0].process
        forest, block = process.forest, process.block_rows
        build = timed(lambda: [cell.resident() for cell in forest])[0] / len(forest)
        query = timed(lambda: gp.predict(T, return_std=True))[0] / len(T)
        look = timed(lambda: [cell.squares(T[:block]) for cell in forest])[0] / len(forest)

        # Tasks as they would be at full size: a prediction names every cell, and each cell of the
        # shuffle names a fragment of every piece.
        cells, pieces = len(forest) * RUNS // len(X), RUNS // piece_rows(X.shape[1] + 1)
        named = [pickle.loads(pickle.dumps(process)) for _ in range(cells // len(forest))]
        shelf, rows = DiskShelf(folder), {"x": X[:40], "y": y[:40], "row": np.arange(40)}
        buckets = buckets_of([Spill.of(rows, np.arange(40), shelf) for _ in range(pieces)])
        with open_executor(workers=2) as executor:
            scheduling(executor, process, buckets[:4])
            bare = scheduling(executor, None, list(range(3000)))
            predicting = scheduling(executor, [p.forest for p in named], list(range(400)))
            gathering = scheduling(executor, None, buckets)

    cell_bytes, tasks = (X.nbytes + 2 * y.nbytes) / len(forest), QUERIES / block
    measured = {
        "fit, µs a run": fit / len(X) * 1e6,
        "load and index a cell, s": build,
        "a cell, MB": cell_bytes / 1e6,
        "a query, µs": query * 1e6,
        "queries a task": block,
        "distances from a task's queries to a cell, ms": look * 1e3,
        "schedule a bare task, ms": bare * 1e3,
        f"schedule one that names {cells:,} cells, ms": predicting * 1e3,
        f"schedule one that names {pieces:,} fragments, ms": gathering * 1e3,
    }
    show([{"measured": name, "value": value} for name, value in measured.items()])
    searching = QUERIES * query + tasks * (VISITS * build + cells * look)
    stages = {  # seconds of one core, seconds of the scheduler, and cells through shared storage
        "fit": (fit / len(X) * RUNS, cells * (PASSES * bare + gathering), PASSES * cells),
        "predict": (searching, tasks * predicting, tasks * VISITS),
    }
    click.echo("A projection, not a measurement. Each column is a lower bound in seconds.")
    show(
        [
            {"stage": stage, "64 workers": work / 64, "512 workers": work / 512}
            | {"scheduler": scheduler, "storage at 10 GB/s": moved * cell_bytes / BANDWIDTH}
            for stage, (work, scheduler, moved) in stages.items()
        ]
    )
    click.echo(f"The fit's shuffle reads {cells * pieces:,} fragments.")


if __name__ == "__main__":
    main()
