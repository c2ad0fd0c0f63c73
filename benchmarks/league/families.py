"""Families of functions on the unit box. Each draws one member with `d` inputs.

The first six are those that Genz made for testing integration.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.league.equations import SYSTEMS, solve
from dask_svecchia.arrays import Floats

Function = Callable[[Floats], Floats]


def _weights(generator: Generator, d: int, least: float, most: float) -> Floats:
    """Positive and unequal, with a sum between `least` and `most`."""
    weights = generator.uniform(0.3, 1, d) * generator.uniform(0.7, 1) ** np.arange(d)
    return weights * generator.uniform(least, most) / weights.sum()


def _direction(generator: Generator, d: int) -> Floats:
    """A unit vector that leaves out no input."""
    direction = _weights(generator, d, 1, 1) * generator.choice([-1, 1], d)
    return direction / np.linalg.norm(direction)


def oscillatory(generator: Generator, d: int) -> Function:
    a, phase = _weights(generator, d, 4, 12), generator.uniform(0, 2 * np.pi)
    return lambda u: np.cos(phase + u @ a)


def product_peak(generator: Generator, d: int) -> Function:
    a, centre = _weights(generator, d, 3, 8) * d**0.5, generator.uniform(0.1, 0.9, d)
    return lambda u: 1 / (1 + np.square(a * (u - centre))).prod(axis=1)


def corner_peak(generator: Generator, d: int) -> Function:
    a = _weights(generator, d, 1, 4) / max(1, d / 4)
    return lambda u: (1 + u @ a) ** -(d + 1.0)


def gaussian(generator: Generator, d: int) -> Function:
    a, centre = _weights(generator, d, 2, 6) * d**0.5, generator.uniform(0.1, 0.9, d)
    return lambda u: np.exp(-np.square(a * (u - centre)).sum(axis=1))


def continuous(generator: Generator, d: int) -> Function:
    a, centre = _weights(generator, d, 2, 8), generator.uniform(0.1, 0.9, d)
    return lambda u: np.exp(-abs(u - centre) @ a)


def discontinuous(generator: Generator, d: int) -> Function:
    a, edges = _weights(generator, d, 1, 4), generator.uniform(0.52, 0.85, min(d, 2))
    return lambda u: np.exp(u @ a) * (u[:, :2] < edges).all(axis=1)


def saturating(generator: Generator, d: int) -> Function:
    """A dose, which is the first input times a rate that the others set, and its response."""
    a, power = _weights(generator, d, 1, 4), generator.uniform(1, 4)
    strength, kind = generator.uniform(1.5, 6), generator.integers(5)

    def response(u: Floats) -> Floats:
        x, rate = u[:, 0], strength * np.exp((u[:, 1:] - 0.5) @ a[1:])
        dose = x * rate
        return (
            dose / (1 + dose),
            dose**power / (1 + dose**power),
            -np.expm1(-dose),
            dose / (dose + 1 - x),
            1 / (1 + np.exp(power * (1.5 - dose))),
        )[kind]

    return response


def powers(generator: Generator, d: int) -> Function:
    """A product of powers, as dimensional analysis gives; in half the cases, a sum of two."""
    exponents = generator.choice([-2, -1, -0.5, 0.5, 1, 1, 2, 3], (d, 2)) / max(1, d / 6)
    low, shares = generator.uniform(0.2, 0.7, d), [1, generator.choice([0, generator.random()])]
    return lambda u: np.exp(np.log(low + (2 - low) * u) @ exponents) @ shares


def ridge(generator: Generator, d: int) -> Function:
    """A crest, a bank or a swell along a parabola that no input follows."""
    across, along = _direction(generator, d), _direction(generator, d)
    bend, steepness = generator.uniform(0.5, 2), generator.uniform(3, 8)
    profile = (lambda t: 1 / (1 + t * t), np.tanh, np.sin)[generator.integers(3)]
    return lambda u: profile(
        steepness * ((u - 0.5) @ across + bend * (np.square((u - 0.5) @ along) - 1 / 12))
    )


def waves(generator: Generator, d: int) -> Function:
    """Two to seven periods along the first input, which may chirp. The others set the height."""
    frequency, phase = generator.uniform(12, 45), generator.uniform(0, 2 * np.pi)
    chirp, height = generator.choice([0, 0.5]), _weights(generator, d, 0.5, 2)
    drift = _weights(generator, d, 0, 3) * generator.integers(2)
    return lambda u: (
        (1 + u @ height) * np.sin(frequency * u[:, 0] ** (1 + chirp) + u @ drift + phase)
    )


def regimes(generator: Generator, d: int) -> Function:
    """A second regime past a threshold, and a third within it. They meet in jumps or in kinks."""
    outer, inner = generator.uniform(0.25, 0.48), generator.uniform(0.55, 0.75)
    a, b, c = (3 * _direction(generator, d) for _ in range(3))
    jumps = generator.random() < 0.6

    def nested(u: Floats) -> Floats:
        first, second = (
            (past > 0) if jumps else 4 * np.maximum(past, 0)
            for past in (u[:, 0] - outer, u[:, 1 % d] - inner)
        )
        v = u - 0.5
        return np.sin(v @ a) + first * (1 + np.square(v @ b) - second * (2 + np.cos(v @ c)))

    return nested


def window(generator: Generator, d: int) -> Function:
    """A slope within a box in up to three inputs, and zero outside. The edge is sharp or steep."""
    k = generator.integers(1, min(d, 3) + 1)
    centre, half = generator.uniform(0.42, 0.58, k), generator.uniform(0.24, 0.36, k)
    slope, edge = _weights(generator, d, 0.5, 2), generator.choice([1e-12, 1e-12, 0.05])
    return lambda u: (
        (1 + u @ slope) * np.clip((half - abs(u[:, :k] - centre)) / edge, 0, 1).prod(axis=1)
    )


def equation(generator: Generator, d: int) -> Function:
    """The solution of one of `SYSTEMS`, with `d` of its parameters free."""
    system = list(SYSTEMS.values())[generator.integers(len(SYSTEMS))]
    low, high = np.array(system.ranges).T
    fixed, free = generator.random(len(low)), generator.permutation(len(low))[:d]

    def solution(u: Floats) -> Floats:
        shares = np.tile(fixed, (len(u), 1))
        shares[:, free] = u
        return solve(system, low + shares * (high - low))

    return solution


class Family(NamedTuple):
    """How to draw a member, and the runs and inputs of the family's wide and large cases."""

    draw: Callable[[Generator, int], Function]
    wide: tuple[int, int]
    large: tuple[int, int]
    most_active: int = 50


FAMILIES = {
    "oscillatory": Family(oscillatory, (150, 20), (1000, 8)),
    "product-peak": Family(product_peak, (100, 10), (3000, 4), 12),
    "corner-peak": Family(corner_peak, (100, 12), (1000, 6)),
    "gaussian": Family(gaussian, (100, 10), (1000, 4), 12),
    "continuous": Family(continuous, (100, 10), (2000, 3)),
    "discontinuous": Family(discontinuous, (100, 10), (1000, 3)),
    "saturating": Family(saturating, (200, 50), (1000, 3)),
    "powers": Family(powers, (100, 12), (1000, 7)),
    "ridge": Family(ridge, (150, 12), (10_000, 6)),
    "waves": Family(waves, (150, 10), (1000, 3)),
    "regimes": Family(regimes, (100, 10), (1000, 3)),
    "window": Family(window, (100, 10), (1000, 4)),
    "equation": Family(equation, (100, 30), (10_000, 5), 5),
}
