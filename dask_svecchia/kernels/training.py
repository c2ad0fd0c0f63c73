"""Steps of training for a small network, in single precision.

A layer is one matrix. The last unit of every layer is held at 1, so the next one's last row is its
bias. The optimiser is Adam in the eigenbasis of each layer's gradient covariances (SOAP: Vyas and
others, 2024).
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Singles
from dask_svecchia.kernels.compiler import kernel, routine
from dask_svecchia.kernels.products import SOFTNESS
from dask_svecchia.kernels.singles import multiply, transpose

Layers: TypeAlias = tuple[Singles, ...]  # an array for each layer

_MOMENTUM, _MEMORY = 0.95, 0.98
_WATCH = 4  # the covariances take in one gradient of so many


class Optimiser(NamedTuple):
    """The weights, and what is remembered of their gradients G."""

    weights: Layers
    rows: Layers  # a running sum of G Gᵀ
    columns: Layers  # and of Gᵀ G
    left: Layers  # their eigenvectors
    right: Layers
    mean: Layers  # of leftᵀ G right
    square: Layers


class Room(NamedTuple):
    """Scratch space, with an array for each layer."""

    units: Layers  # (batch, size), with one more for the inputs
    slopes: Layers  # (batch, size)
    gradient: Layers  # shaped like the weights, as is the next
    halfway: Layers
    flipped: Layers  # shaped like their transposes
    rows: Layers  # shaped like those of the `Optimiser`, as are the next two
    columns: Layers
    right: Layers

    @classmethod
    def of(cls, state: Optimiser, batch: int) -> "Room":
        sizes = [len(state.weights[0]), *map(len, state.right)]
        units = [np.empty((batch, size)) for size in sizes]
        like = units, units[1:], state.weights, state.weights, [w.T for w in state.weights]
        like += state.rows, state.columns, state.right  # type: ignore[assignment]
        return cls(*(tuple(np.zeros(a.shape, np.float32) for a in arrays) for arrays in like))


@routine
def _activate(units: Singles, slopes: Singles) -> None:
    half, softness = np.float32(0.5), np.float32(SOFTNESS)
    for i in range(len(units)):
        for j in range(units.shape[1]):
            a = units[i, j]
            root = np.float32(1.0) / np.sqrt(a * a + softness)
            gate = half + half * a * root
            units[i, j], slopes[i, j] = a * gate, gate + half * softness * a * root * root * root
        units[i, -1], slopes[i, -1] = 1.0, 0.0


@routine
def _combine(a: Singles, share: float, b: Singles, other: float) -> None:
    """a = share × a + other × b."""
    p, q = np.float32(share), np.float32(other)
    for i in range(len(a)):
        for j in range(a.shape[1]):
            a[i, j] = p * a[i, j] + q * b[i, j]


@routine
def _adam(turned: Singles, mean: Singles, square: Singles) -> None:
    """Take in a gradient, and replace it by the direction in which to go."""
    fast, slow, least = np.float32(1 - _MOMENTUM), np.float32(1 - _MEMORY), np.float32(1e-15)
    for i in range(len(turned)):
        for j in range(turned.shape[1]):
            g = turned[i, j] + least  # which keeps subnormals away
            mean[i, j] += fast * (g - mean[i, j])
            square[i, j] += slow * (g * g - square[i, j])
            turned[i, j] = mean[i, j] / (np.sqrt(square[i, j]) + least)


@kernel
def descend(
    state: Optimiser,
    runs: Singles,
    batches: Integers,
    first: int,
    rates: Floats,
    decay: float,
    room: Room,
) -> None:
    """Take steps `first`, `first` + 1, ... on the squared error.

    Each row of `batches` names rows of `runs`, whose last column is the output.
    """
    depth, inputs, units, slopes = len(state.weights), runs.shape[1] - 1, room.units, room.slopes
    for layer in range(depth):
        transpose(state.right[layer], room.right[layer])
    for k in range(len(batches)):
        step, batch = first + k, batches[k]
        for i in range(len(batch)):
            for j in range(inputs):
                units[0][i, j] = runs[batch[i], j]
            units[0][i, inputs] = 1.0
        for layer in range(depth):
            multiply(units[layer], False, state.weights[layer], units[layer + 1])
            if layer < depth - 1:
                _activate(units[layer + 1], slopes[layer])
        for i in range(len(batch)):
            slopes[depth - 1][i, 0] = units[depth][i, 0] - runs[batch[i], inputs]

        # `slopes` become the derivatives of the loss by each layer's sums.
        rate = rates[k] * np.sqrt(1 - _MEMORY ** float(step)) / (1 - _MOMENTUM ** float(step))
        for layer in range(depth - 1, -1, -1):
            weights, gradient, flipped = state.weights[layer], room.gradient[layer], room.flipped[layer]
            multiply(units[layer], True, slopes[layer], gradient)
            if layer:
                back, below = units[layer], slopes[layer - 1]
                transpose(weights, flipped)
                multiply(slopes[layer], False, flipped, back)
                for i in range(len(back)):
                    for j in range(back.shape[1]):
                        below[i, j] *= back[i, j]
            if step % _WATCH == 1:
                transpose(gradient, flipped)
                multiply(gradient, False, flipped, room.rows[layer])
                multiply(gradient, True, gradient, room.columns[layer])
                _combine(state.rows[layer], _MEMORY**_WATCH, room.rows[layer], 1.0)
                _combine(state.columns[layer], _MEMORY**_WATCH, room.columns[layer], 1.0)
            halfway = room.halfway[layer]
            multiply(state.left[layer], True, gradient, halfway)
            multiply(halfway, False, state.right[layer], gradient)
            _adam(gradient, state.mean[layer], state.square[layer])
            multiply(state.left[layer], False, gradient, halfway)
            multiply(halfway, False, room.right[layer], gradient)
            _combine(weights, 1 - rates[k] * decay, gradient, -rate)
