"""Scrambled Sobol sequences."""

import numpy as np
from scipy import stats

from dask_svecchia.arrays import Floats


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def sobol(dimensions: int, rows: int, seed: tuple[int, ...]) -> Floats:
    return stats.qmc.Sobol(dimensions, rng=np.random.default_rng(seed)).random(rows)
