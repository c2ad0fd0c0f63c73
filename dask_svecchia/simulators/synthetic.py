"""Functions made to test optimisation, sensitivity analysis and screening.

Formulas and ranges are the standard ones, as collected by Surjanovic and Bingham (2013), Virtual
Library of Simulation Experiments.
"""

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.simulators.simulator import Simulator

_HARTMANN_DEPTHS = (1.0, 1.2, 3.0, 3.2)
_HARTMANN_STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
_SOBOL_DAMPING = (0, 1, 4.5, 9, 99, 99, 99, 99)


def _hartmann6(*x: Floats) -> Floats:
    offsets = np.column_stack(x)[:, None, :] - _HARTMANN_CENTRES
    wells = np.exp(-np.sum(_HARTMANN_STEEPNESS * offsets**2, axis=2))
    return -np.sum(wells * _HARTMANN_DEPTHS, axis=1)


def _ishigami(x1: Floats, x2: Floats, x3: Floats) -> Floats:
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def _friedman(x1: Floats, x2: Floats, x3: Floats, x4: Floats, x5: Floats) -> Floats:
    return 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5


def _sobol_g(*x: Floats) -> Floats:
    factors = [(np.abs(4 * u - 2) + a) / (1 + a) for u, a in zip(x, _SOBOL_DAMPING, strict=True)]
    return np.prod(factors, axis=0)


def _welch(*columns: Floats) -> Floats:
    x = dict(enumerate(columns, start=1))
    strong = 5 * x[12] / (1 + x[1]) + 5 * (x[4] - x[20]) ** 2 + x[5] + 40 * x[19] ** 3 - 5 * x[19]
    weak = 0.05 * x[2] + 0.08 * x[3] - 0.03 * x[6] + 0.03 * x[7] - 0.09 * x[9] - 0.01 * x[10]
    weak += -0.07 * x[11] + 0.25 * x[13] ** 2 - 0.04 * x[14] + 0.06 * x[15]
    return strong + weak - 0.01 * x[17] - 0.03 * x[18]


def _cube(d: int, lower: float = 0, upper: float = 1) -> tuple[tuple[str, float, float], ...]:
    return tuple((f"x{i}", lower, upper) for i in range(1, d + 1))


hartmann6 = Simulator(
    "hartmann6", "Several minima, the lowest being −3.32237", _hartmann6, _cube(6)
)
ishigami = Simulator(
    "ishigami", "An input that acts only through an interaction", _ishigami, _cube(3, -np.pi, np.pi)
)
friedman = Simulator("friedman", "An interaction, a square and linear terms", _friedman, _cube(5))
sobol_g = Simulator("sobol-g", "A product of kinks of falling importance", _sobol_g, _cube(8))
welch = Simulator("welch", "Twenty inputs, of which six matter", _welch, _cube(20, -0.5, 0.5))
