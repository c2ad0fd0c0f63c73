"""Small differential equations, whose state at a time is a function of their parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats

_STEPS = 200


class System(NamedTuple):
    """Two states. The parameters are the duration, both starting values, and the rates."""

    slope: Callable[..., tuple[Floats, Floats]]
    ranges: tuple[tuple[float, float], ...]


SYSTEMS = {
    "oscillator": System(
        lambda v, x, damping, stiffness: (-damping * v - stiffness * x, v),
        ((2, 5), (-1, 1), (0.5, 1.5), (0.1, 1), (1, 5)),
    ),
    "epidemic": System(
        lambda s, i, contact, recovery: (-contact * s * i, (contact * s - recovery) * i),
        ((4, 14), (0.7, 0.95), (0.002, 0.05), (0.5, 2), (0.1, 0.5)),
    ),
    "predators": System(
        lambda x, y, birth, death: (x * (birth - y), y * (x - death)),
        ((3, 7), (0.5, 2), (0.3, 1), (0.7, 1.5), (0.7, 1.5)),
    ),
    "reactions": System(
        lambda a, b, first, second: (-first * a * a, first * a * a - second * b),
        ((0.3, 5), (0.5, 2), (0, 0.2), (0.2, 3), (0.1, 2)),
    ),
}


def solve(system: System, parameters: Floats) -> Floats:
    """The second state at the end, for each row of (n, 5) `parameters`, by Runge–Kutta.

    The count of steps is fixed, so the result is smooth in the parameters.
    """
    step, state, rates = parameters[:, 0] / _STEPS, parameters.T[1:3], parameters.T[3:]

    def change(at: Floats) -> Floats:
        return step * np.array(system.slope(*at, *rates))

    for _ in range(_STEPS):
        a = change(state)
        b = change(state + a / 2)
        c = change(state + b / 2)
        state = state + (a + 2 * b + 2 * c + change(state + c)) / 6
    return state[1]
