"""How large each experiment is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Size:
    """The runs, test points, neighbours and data sets of each experiment."""

    matern_runs: int
    matern_m: tuple[int, ...]
    borehole_runs: tuple[int, ...]  # each with the largest m
    borehole_m: tuple[int, ...]  # each with the most runs
    small_tests: int
    small_replicates: int
    large_runs: int  # for the three test functions
    large_m: tuple[int, ...]
    large_tests: int
    large_replicates: int
    n_fit: int


SIZES = {
    "quick": Size(
        matern_runs=1500,
        matern_m=(5, 10, 30),
        borehole_runs=(100, 400, 1000),
        borehole_m=(5, 15, 50),
        small_tests=500,
        small_replicates=2,
        large_runs=10_000,
        large_m=(30, 50),
        large_tests=2000,
        large_replicates=1,
        n_fit=1500,
    ),
    "full": Size(
        matern_runs=5000,
        matern_m=(5, 10, 20, 50),
        borehole_runs=(100, 400, 1000, 10_000),
        borehole_m=(5, 15, 50),
        small_tests=2000,
        small_replicates=10,
        large_runs=100_000,
        large_m=(30, 50),
        large_tests=20_000,
        large_replicates=5,
        n_fit=3000,
    ),
}
