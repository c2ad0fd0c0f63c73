"""Train a `Network`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask, Singles, spans
from dask_svecchia.execution.halting import check_wanted
from dask_svecchia.kernels.singles import singles
from dask_svecchia.kernels.training import Optimiser, Trainer
from dask_svecchia.model.terms.network import Network

_DEPTH, _RATE, _WARMING = 4, 0.02, 0.03
_SHRINKING, _MOST_DECAY = 40.0, 0.01  # weight decay is the first over the number of steps
_PACES = (1.0, 1 / 4, 1 / 16)  # a network that diverges starts again, more slowly
_REFRESH = 80  # steps between eigendecompositions
_SETTLING = 32  # or the steps so far over this, since the eigenvectors come to turn slowly


class Recipe(NamedTuple):
    """The size of a network and of its training."""

    width: int
    batch: int
    steps: int
    pace: float = 1.0  # a factor on the learning rate
    shrinking: float = _SHRINKING


def train(
    shards: Sequence[Callable[[], tuple[Floats, Floats]]],
    seen: Mask | Floats,
    recipe: Recipe,
    generator: np.random.Generator,
) -> Network:
    """From inputs that are given the deviations `seen`, or are left out for 0.

    Each shard loads a random part of the runs, held for a while.
    """
    for pace in _PACES:
        network = _attempt(shards, seen, recipe._replace(pace=recipe.pace * pace), generator)
        if _finite(network.layers):
            break
    return network


def _attempt(
    shards: Sequence[Callable[[], tuple[Floats, Floats]]],
    seen: Mask | Floats,
    recipe: Recipe,
    generator: np.random.Generator,
) -> Network:
    u, y = shards[0]()
    spreads = u.std(axis=0)
    scales = np.divide(seen, spreads, out=np.zeros(len(seen)), where=spreads > 0)
    network = Network(u.mean(axis=0), scales, float(y.mean()), float(y.std()) or 1.0, ())
    sizes = [int(np.count_nonzero(scales)) + 1, *[recipe.width] * _DEPTH, 1]
    state = _start(sizes, generator)
    trainer = Trainer(state, recipe.batch)
    steps = np.arange(1, recipe.steps + 1)
    rates = _RATE * np.minimum(steps / (_WARMING * recipe.steps), 1 - steps / (recipe.steps + 1))
    rates *= recipe.pace
    decay = min(recipe.shrinking / recipe.steps, _MOST_DECAY)
    turns = spans(recipe.steps, max(len(y) // recipe.batch, 1) if shards[1:] else recipe.steps)
    for k, turn in enumerate(turns):
        u, y = shards[k % len(shards)]() if k else (u, y)
        runs = network.standardized(u).astype(np.float32)
        runs[:, -1], done = (y - network.offset) / network.size, turn.start
        while done < turn.stop and _finite(state.weights):
            check_wanted()
            count = min(max(done, 1), max(_REFRESH, done // _SETTLING), turn.stop - done)
            batches = generator.integers(len(runs), size=(count, recipe.batch))
            trainer.descend(runs, batches, done + 1, rates[done : done + count], decay)
            _refresh(state)
            done += count
    return replace(network, layers=state.weights)


def _finite(layers: tuple[Singles, ...]) -> bool:
    return bool(np.isfinite(layers[-1]).all())


def _start(sizes: list[int], generator: np.random.Generator) -> Optimiser:
    def layers(arrays: list[Floats]) -> tuple[Singles, ...]:
        return tuple(map(singles, arrays))

    shapes = list(pairwise(sizes))
    return Optimiser(
        layers([generator.uniform(-1, 1, (a, b)) / np.sqrt(a) for a, b in shapes]),
        *(layers([np.zeros((shape[k],) * 2) for shape in shapes]) for k in (0, 1)),
        *(layers([np.eye(shape[k]) for shape in shapes]) for k in (0, 1)),
        *(layers([np.zeros(shape) for shape in shapes]) for _ in (0, 1)),
    )


def _refresh(state: Optimiser) -> None:
    """Move to the latest eigenvectors. They are in order, so the mean squares carry over."""
    for rows, columns, left, right, mean in zip(*state[1:-1], strict=True):
        momentum = left @ mean @ right.T
        if np.isfinite(momentum).all():  # or the network has diverged
            left[:], right[:] = np.linalg.eigh(rows)[1], np.linalg.eigh(columns)[1]
            mean[:] = left.T @ momentum @ right
