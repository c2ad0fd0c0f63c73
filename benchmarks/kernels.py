"""Where a prediction's time goes, and the block kernels against this machine's matrix multiply.

For narrower lanes, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+avx,+fma,+sse2.
"""

import click
import numpy as np
from numba import njit
from threadpoolctl import threadpool_limits

from benchmarks.common import FUNCTIONS, PAPER, count, medians, show, show_machine, simulated
from dask_svecchia import ScaledVecchia
from dask_svecchia.geometry.forest import search
from dask_svecchia.kernels.cholesky import TILE, close, eliminate, row, rows_at
from dask_svecchia.kernels.lanes import WIDTH, aligned, slots, splat
from dask_svecchia.kernels.tree import tree_order

SIZE, BLOCKS = 140, 500


@njit
def _factor_many(scratch, size, times):  # type: ignore[no-untyped-def]
    """The identity is its own factor, so it can be factored over and over at the same cost."""
    for i in range(size):
        row(slots(scratch), i)[i] = splat(1.0)
    for _ in range(times):
        for i in range(0, size, TILE):
            eliminate(slots(scratch), 0, i, rows_at(slots(scratch), i))
            close(slots(scratch), i, splat(1.0))


@click.command(help=__doc__)
@count("--repeats", 7)
def main(repeats: int) -> None:
    show_machine()
    scratch, square = aligned(SIZE * (SIZE + 3) // 2, WIDTH), np.ones((1200, 1200))
    scratch[:] = 0.0
    with threadpool_limits(1):
        works = {
            "dgemm": lambda: square @ square,
            "ours": lambda: _factor_many(scratch, SIZE, BLOCKS),
        }
        took = medians(works, repeats)
        peak, factor = 2 * 1200**3 / took["dgemm"] / 1e9, took["ours"] / BLOCKS / WIDTH
        rate = SIZE**3 / 3 / factor / 1e9
        show(
            [
                {
                    "lanes": WIDTH,
                    "dgemm GFLOP/s": peak,
                    "Cholesky GFLOP/s": rate,
                    "share": rate / peak,
                }
            ]
        )
        show([_breakdown(name, factor, repeats) for name in FUNCTIONS])


def _breakdown(name: str, factor: float, repeats: int) -> dict[str, object]:
    """Microseconds a query."""
    X, y, T, _ = simulated(name)
    gp = ScaledVecchia(n_jobs=1, **PAPER | {"nu": 2.5, "n_fit": 3000}).fit(X, y)
    process = gp.fits_[0].process
    near = T[tree_order(process.model.metric(T))]
    pool, sets, _ = search(process.forest, process.model.metric(near), process.m)
    works = {
        "all": lambda: gp.predict(T, return_std=True),
        "search": lambda: search(process.forest, process.model.metric(near), process.m),
        "block": lambda: process.conditioning.kernel(process.model.metric(near), pool, sets),
    }
    took = {part: seconds / len(T) * 1e6 for part, seconds in medians(works, repeats).items()}
    return {
        "function": name,
        "search": took["search"],
        "Cholesky": factor * 1e6,
        "covariance and solves": took["block"] - factor * 1e6,
        "all": took["all"],
    }


if __name__ == "__main__":
    main()
