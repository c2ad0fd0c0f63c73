"""Train one network of a copy, and say what that costs."""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.distilled.networks import CopiedNetwork, InputFeatures
from dask_svecchia.fit.learning.network import Recipe, train

_WIDTHS = {16: 0.0, 32: 0.6e6, 48: 4e6, 64: 12e6, 80: 28e6, 96: 70e6, 128: 300e6}  # by their work
_LONG = 7000  # a training of more steps is held back by their noise, and so takes shorter ones
_SHRINKING = 6.0  # a wide network has many exact lessons, and decay would only blunt its corners
_PASS = 40  # the fewest batches in a pass, since a shorter one costs more to begin than to make
_ASKING = 0.25  # the share of the work that goes to the emulator's answers
_FEWEST, _MOST = 2048, 2**20  # of those


class Size(NamedTuple):
    """Of a network and of its lessons. Work is counted in microseconds of a usual processor."""

    recipe: Recipe
    points: int

    @classmethod
    def within(cls, work: float, answer: float, known: int = 0) -> "Size":
        """The best for so much work, if an `answer` takes so much and some are `known`."""
        width = max(width for width, least in _WIDTHS.items() if least <= work)
        points = int(np.clip(known + _ASKING * work / answer, _FEWEST, _MOST))
        return cls(recipe_for(width, max(work - (points - known) * answer, work / 2)), points)


def recipe_for(width: int, work: float) -> Recipe:
    batch = 256 if width < 64 else 512
    steps = work / (45 + (0.065 + 0.0004 * width) * width**2 * (0.25 + batch / 256))
    recipe = Recipe(width, batch, int(steps), min(1.0, (_LONG / steps) ** 0.5))
    return recipe if width < 64 else recipe._replace(shrinking=_SHRINKING)


def trained(
    features: InputFeatures,
    x: Floats,
    values: Floats,
    importance: Floats,
    recipe: Recipe,
    generator: np.random.Generator,
    past: float,
) -> CopiedNetwork:
    """A network that goes no more than `past` the values. Each pass skips unimportant points."""
    u, low, high = features(x), float(values.min()), float(values.max())
    if low == high or not np.ptp(u, axis=0).any():
        return CopiedNetwork.constant(low if low == high else float(values.mean()))

    def some() -> tuple[Floats, Floats]:
        kept = generator.random(len(u)) < importance
        return u[kept], values[kept]

    copies = -(-_PASS * recipe.batch // len(u))
    u, values, importance = (np.repeat(each, copies, axis=0) for each in (u, values, importance))
    network = train([some, some], np.ones(u.shape[1], bool), recipe, generator)
    return CopiedNetwork.of(features, network, low - past, high + past)
