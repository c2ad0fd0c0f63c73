"""Steps of training for a small network, in single precision.

A layer is one matrix. The last unit of every layer is held at 1, so the next one's last row is its
bias. The optimiser is Adam in the eigenbasis of each layer's gradient covariances (SOAP: Vyas and
others, 2024).
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Singles
from dask_svecchia.kernels.compiler import inline, kernel, routine
from dask_svecchia.kernels.products import SOFTNESS
from dask_svecchia.kernels.singles import Matrix, matrix_at, multiply, singles, transpose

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


# A table has the address and shape of each kind of matrix for each layer, since so many arrays
# as arguments would take seconds to compile. The first kinds are the fields of `Optimiser`.
_WEIGHTS, _ROWS, _COLUMNS, _LEFT, _RIGHT, _MEAN, _SQUARE = range(7)
_BELOW, _ABOVE, _SLOPES, _GRADIENT, _HALFWAY, _FLIPPED, _BY_ROWS, _BY_COLUMNS, _BACK = range(7, 16)


class Trainer:
    """An optimiser's arrays, with scratch space for batches of so many runs."""

    def __init__(self, state: Optimiser, batch: int) -> None:
        def like(*arrays: Any) -> Layers:
            return tuple(singles(np.zeros(array.shape)) for array in arrays)

        sizes = [len(state.weights[0]), *map(len, state.right)]
        units = like(*(np.empty((batch, size)) for size in sizes))
        others = units[1:], state.weights, state.weights, [each.T for each in state.weights]
        scratch = [like(*each) for each in (*others, state.rows, state.columns, state.right)]
        self._arrays = [*state, units[:-1], units[1:], *scratch]
        self._table = np.array([[(a.ctypes.data, *a.shape) for a in kind] for kind in self._arrays])

    def descend(
        self, runs: Singles, batches: Integers, first: int, rates: Floats, decay: float
    ) -> None:
        """Take steps `first`, `first` + 1, ... on the squared error.

        Each row of `batches` names rows of `runs`, whose last column is the output.
        """
        _descend(self._table, runs, batches, first, rates, decay)


@inline
def _matrix(table: Integers, kind: int, layer: int) -> Matrix:
    return matrix_at(table[kind, layer, 0], table[kind, layer, 1], table[kind, layer, 2])


@routine
def _activate(units: Matrix, slopes: Matrix) -> None:
    half, softness, size = np.float32(0.5), np.float32(SOFTNESS), units.rows * units.columns
    for i in range(size):
        a = units.entries[i]
        root = np.float32(1.0) / np.sqrt(a * a + softness)
        gate = half + half * a * root
        units.entries[i] = a * gate
        slopes.entries[i] = gate + half * softness * a * root * root * root
    for i in range(units.columns - 1, size, units.columns):
        units.entries[i], slopes.entries[i] = 1.0, 0.0


@routine
def _combine(a: Matrix, share: float, b: Matrix, other: float) -> None:
    """a = share × a + other × b."""
    p, q = np.float32(share), np.float32(other)
    for i in range(a.rows * a.columns):
        a.entries[i] = p * a.entries[i] + q * b.entries[i]


@routine
def _adam(turned: Matrix, mean: Matrix, square: Matrix) -> None:
    """Take in a gradient, and replace it by the direction in which to go."""
    fast, slow, least = np.float32(1 - _MOMENTUM), np.float32(1 - _MEMORY), np.float32(1e-15)
    for i in range(turned.rows * turned.columns):
        g = turned.entries[i] + least  # which keeps subnormals away
        first = mean.entries[i] = mean.entries[i] + fast * (g - mean.entries[i])
        second = square.entries[i] = square.entries[i] + slow * (g * g - square.entries[i])
        turned.entries[i] = first / (np.sqrt(second) + least)


@routine
def _back(table: Integers, layer: int) -> None:
    """Turn the slopes of the layer below into the derivatives of the loss by its sums."""
    back, flipped = _matrix(table, _BELOW, layer), _matrix(table, _FLIPPED, layer)
    transpose(_matrix(table, _WEIGHTS, layer), flipped)
    multiply(_matrix(table, _SLOPES, layer), False, flipped, back)
    below = _matrix(table, _SLOPES, layer - 1)
    for i in range(back.rows * back.columns):
        below.entries[i] *= back.entries[i]


@routine
def _watch(table: Integers, layer: int) -> None:
    gradient, flipped = _matrix(table, _GRADIENT, layer), _matrix(table, _FLIPPED, layer)
    rows, columns = _matrix(table, _BY_ROWS, layer), _matrix(table, _BY_COLUMNS, layer)
    transpose(gradient, flipped)
    multiply(gradient, False, flipped, rows)
    multiply(gradient, True, gradient, columns)
    _combine(_matrix(table, _ROWS, layer), _MEMORY**_WATCH, rows, 1.0)
    _combine(_matrix(table, _COLUMNS, layer), _MEMORY**_WATCH, columns, 1.0)


@routine
def _move(table: Integers, layer: int, kept: float, rate: float) -> None:
    gradient, halfway = _matrix(table, _GRADIENT, layer), _matrix(table, _HALFWAY, layer)
    multiply(_matrix(table, _LEFT, layer), True, gradient, halfway)
    multiply(halfway, False, _matrix(table, _RIGHT, layer), gradient)
    _adam(gradient, _matrix(table, _MEAN, layer), _matrix(table, _SQUARE, layer))
    multiply(_matrix(table, _LEFT, layer), False, gradient, halfway)
    multiply(halfway, False, _matrix(table, _BACK, layer), gradient)
    _combine(_matrix(table, _WEIGHTS, layer), kept, gradient, -rate)


@kernel
def _descend(
    table: Integers, runs: Singles, batches: Integers, first: int, rates: Floats, decay: float
) -> None:
    depth, inputs = table.shape[1], runs.shape[1] - 1
    given, found = _matrix(table, _BELOW, 0), _matrix(table, _ABOVE, depth - 1)
    errors = _matrix(table, _SLOPES, depth - 1)
    for layer in range(depth):
        transpose(_matrix(table, _RIGHT, layer), _matrix(table, _BACK, layer))
    for k in range(len(batches)):
        step, batch = first + k, batches[k]
        for i in range(len(batch)):
            for j in range(inputs):
                given.entries[i * given.columns + j] = runs[batch[i], j]
            given.entries[i * given.columns + inputs] = 1.0
        for layer in range(depth):
            above = _matrix(table, _ABOVE, layer)
            multiply(_matrix(table, _BELOW, layer), False, _matrix(table, _WEIGHTS, layer), above)
            if layer < depth - 1:
                _activate(above, _matrix(table, _SLOPES, layer))
        for i in range(len(batch)):
            errors.entries[i] = found.entries[i] - runs[batch[i], inputs]

        rate = rates[k] * np.sqrt(1 - _MEMORY ** float(step)) / (1 - _MOMENTUM ** float(step))
        for layer in range(depth - 1, -1, -1):
            gradient = _matrix(table, _GRADIENT, layer)
            multiply(_matrix(table, _BELOW, layer), True, _matrix(table, _SLOPES, layer), gradient)
            if layer:
                _back(table, layer)
            if step % _WATCH == 1:
                _watch(table, layer)
            _move(table, layer, 1 - rates[k] * decay, rate)
