"""A shrinking random search from several starts at once, which suits inputs of every kind."""

from collections.abc import Callable

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.studies.domain import Domain

_TRIALS = 24
_STEPS = np.geomspace(0.15, 0.002, 10)
_LEAPS = 4  # trials that draw one input afresh


def refined(
    domain: Domain, x: Floats, merit: Callable[[Floats], Floats], generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """The best point found from each row of `x`, and its merit.

    `merit` gets equally many points for each start, start after start.
    """
    x, values, each = x.copy(), merit(x), np.arange(len(x))
    shape, turn = (len(x), _TRIALS, x.shape[1]), np.arange(_TRIALS)[:, None]
    for step in _STEPS:
        # Of many inputs, half the trials move only a few.
        moved = (turn % 4 < 2) | (generator.random(shape) < 3 / len(domain.free))
        moves, start = generator.standard_normal(shape) * moved, domain.even(x)[:, None]
        one = np.arange(shape[2]) == generator.choice(domain.free, (*shape[:2], 1))
        leaps = np.where(one, generator.random(shape), start)
        trials = domain.uneven(np.where(turn < _LEAPS, leaps, start + step * moves))
        # Every other trial may reach the next whole number or level, however short the step.
        trials += moves * (turn % 2) * (turn >= _LEAPS) * domain.grain / 2
        points = domain.nearest(trials.reshape(-1, shape[2]))
        trials, merits = points.reshape(shape), merit(points).reshape(shape[:2])
        winners = merits.argmax(axis=1)
        better = merits[each, winners] > values
        x[better], values[better] = trials[each, winners][better], merits[each, winners][better]
    return x, values
