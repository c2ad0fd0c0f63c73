"""The designs that people really run, on the unit box."""

import itertools

import numpy as np
from scipy.stats import qmc

from dask_svecchia.arrays import Floats


def hypercube(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    return np.asarray(qmc.LatinHypercube(inputs, rng=generator).random(runs))


def grid(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    """Full factorial in as many inputs as can have four levels, and a hypercube in the others."""
    crossed = min(inputs, int(np.log(runs) / np.log(4)))
    axes = [np.linspace(0, 1, round(runs ** (1 / crossed)))] * crossed
    points = np.array(list(itertools.product(*axes)))
    return np.hstack([points, hypercube(len(points), inputs, generator)[:, crossed:]])


def few_levels(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    """The first input takes five values."""
    u = hypercube(runs, inputs, generator)
    u[:, 0] = np.floor(5 * u[:, 0]) / 4
    return u


def clustered(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    """Four fifths of the runs crowd about four points, as after a search."""
    u, centres = hypercube(runs, inputs, generator), 0.1 + 0.8 * generator.random((4, inputs))
    crowd = centres[generator.integers(4, size=runs)] + 0.2 * (u - 0.5)
    return np.where(np.arange(runs)[:, None] % 5 > 0, crowd, u)


def one_at_a_time(runs: int, inputs: int, generator: np.random.Generator) -> Floats:
    """Each run leaves the centre along one input."""
    u = np.full((runs // inputs, inputs, inputs), 0.5)
    u[:, range(inputs), range(inputs)] = hypercube(runs // inputs, inputs, generator)
    return u.reshape(-1, inputs)


DESIGNS = {each.__name__: each for each in (hypercube, grid, few_levels, clustered, one_at_a_time)}
