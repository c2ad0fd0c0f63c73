"""Fixed functions: public test functions, hard shapes, and those on which fits have gone wrong."""

import numpy as np

from benchmarks.league.cases import Noise, Recipe
from dask_svecchia.arrays import Floats
from dask_svecchia.simulators import get_simulator

_BOWL = np.random.default_rng(7).standard_normal((15, 15))
_RIDGE = np.cos(np.arange(50)) / np.sqrt(50)
_KINKS, _FALLING = np.arange(6), np.linspace(1, 0.1, 100)
_TENTH = Noise("even", 0.1)


def _built_in(name: str, runs: int) -> Recipe:
    simulator = get_simulator(name)
    box = np.asarray(simulator.bounds)
    low, width = box[:, 0], np.ptp(box, axis=1)
    return Recipe(lambda u: simulator(low + u * width).ravel(), len(box), runs, box=box)


def hill(u: Floats) -> Floats:
    return np.asarray(np.sin(3 * u[:, 0]) + u[:, 1] ** 2 + u[:, 0] * u[:, 1] + 2)


def growth(u: Floats) -> Floats:
    return np.asarray(np.exp(u @ [5, 4, 3] + u[:, 0] * u[:, 1]))


def arrhenius(u: Floats) -> Floats:
    return np.asarray(
        1e9 * (1 + u[:, 2]) * np.exp(-(6000 + 3000 * u[:, 0]) / (400 + 300 * u[:, 1]))
    )


def _odds(u: Floats) -> Floats:
    return u[:, 0] / (u[:, 0] + (1 - u[:, 0]) * np.exp(-4 * u[:, 1] * (0.2 + u[:, 2])))


def _box_window(u: Floats) -> Floats:
    return (1 + u[:, 3]) * (abs(u[:, :3] - 0.5) < 0.3).all(axis=1)


PUBLIC = {
    "otl-circuit": _built_in("otl_circuit", 300),
    "wing-weight": _built_in("wing_weight", 300),
    "hartmann6": _built_in("hartmann6", 500),
    "ishigami": _built_in("ishigami", 300),
    "friedman": _built_in("friedman", 300),
    "sobol-g": _built_in("sobol_g", 500),
    "welch": _built_in("welch", 300),
    "borehole": _built_in("borehole", 300),
    "piston": _built_in("piston", 300),
    "robot-arm": _built_in("robot_arm", 300),
    "noisy-friedman": _built_in("friedman", 1000)._replace(noise=_TENTH),
    "noisy-borehole": _built_in("borehole", 1000)._replace(noise=_TENTH),
}

HARD = {
    "box-jump": Recipe(
        lambda u: u[:, 0] + 2 * ((u[:, 0] > 0.3) & (u[:, 1] < 0.6) & (u[:, 2] > 0.4)), 5, 1000
    ),
    "kinks": Recipe(lambda u: ((abs(4 * u - 2) + _KINKS) / (1 + _KINKS)).prod(axis=1), 6, 1000),
    "bowl-15": Recipe(
        lambda u: ((u - 0.5) @ _BOWL * (u - 0.5) + np.sin(3 * u)).sum(axis=1), 15, 1000
    ),
    "sum-100": Recipe(
        lambda u: np.sin(2 * u) @ _FALLING + np.square(u[:, :10] - 0.5).sum(axis=1), 100, 300
    ),
    "curved-jump": Recipe(lambda u: np.sin(3 * u[:, 0]) + (u[:, 1] + u[:, 2] ** 2 > 0.8), 4, 300),
    "peak": Recipe(lambda u: np.exp(-40 * np.square(u - 0.4).sum(axis=1)), 4, 500),
    "ridge-50": Recipe(lambda u: np.sin(6 * u @ _RIDGE), 50, 500),
    "five-of-50": Recipe(lambda u: np.sin(3 * u[:, :4]).prod(axis=1) + u[:, 4] ** 2, 50, 200),
    "sum-50": Recipe(lambda u: np.sin(3 * u) @ 0.9 ** np.arange(50), 50, 300),
}
"""Shapes that suit other methods better than a stationary process."""

TRAPS = {
    "odds": Recipe(_odds, 3, 1000),
    "conversion": Recipe(
        lambda u: 1 - (1 - u[:, 0]) * np.exp(-(0.5 + 2.5 * u[:, 1]) * u[:, 2]), 3, 1000
    ),
    "adsorption": Recipe(
        lambda u: 5 * u[:, 0] * u[:, 1] / (1 + 5 * u[:, 0] * u[:, 1] + u[:, 2]), 3, 1000
    ),
    "box-window": Recipe(_box_window, 4, 1000),
    "saw": Recipe(lambda u: 3.3 * u[:, 0] % 1 + u[:, 1] * (2.6 * u[:, 1] % 1), 2, 1000),
    "wave-40": Recipe(lambda u: (1 + u[:, 1]) * np.sin(40 * u[:, 0]), 2, 100),
    "wave-60": Recipe(lambda u: (1 + u[:, 1]) * np.sin(60 * u[:, 0]), 2, 300),
    "shifted-powers": Recipe(
        lambda u: 3 - ((0.4 + 1.6 * u) ** [2, 1, 1, -1, 2, 1, 0.5]).prod(axis=1), 7, 500
    ),
    "noisy-growth": Recipe(
        lambda u: np.exp(u @ [3, 2, 2, 1, 1, 0.5]), 6, 300, noise=Noise("even", 0.3)
    ),
    "lognormal": Recipe(
        lambda u: np.exp(np.sin(5 * u[:, 0]) + 2 * (u[:, 1] - 0.4) ** 2 + u[:, 0] * u[:, 1]),
        2,
        300,
        noise=Noise("relative", 1.0),
    ),
}
"""Functions on which a release's error hung on its seed, or its statements were untrue."""

CROSSED = {
    "hill": Recipe(hill, 2, 0),
    "ishigami": PUBLIC["ishigami"],
    "otl-circuit": PUBLIC["otl-circuit"],
    "borehole": PUBLIC["borehole"],
    "crease": Recipe(lambda u: abs(u[:, 0] - 0.43) + u[:, 1] ** 2, 2, 0),
    "envelope": Recipe(lambda u: np.maximum(u[:, 0] + u[:, 1], 2 * u[:, 2] ** 2), 3, 0),
    "cone": Recipe(lambda u: np.linalg.norm((u - 0.4) * [3, 2, 1, 1], axis=1), 4, 0),
    "noisy-hill": Recipe(hill, 2, 0, noise=_TENTH),
    "noisy-friedman": PUBLIC["friedman"]._replace(noise=Noise("even", 0.2)),
    "growth": Recipe(growth, 3, 0),
    "arrhenius": Recipe(arrhenius, 3, 0),
    "resonance": Recipe(lambda u: 1 / (0.05 + np.square(u - 0.6) @ [2, 1, 0.5]), 3, 0),
}
"""Smooth, kinked, noisy and skewed simulators, for which the catalogue sets designs and runs."""
