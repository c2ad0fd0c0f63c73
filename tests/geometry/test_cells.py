from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from dask_svecchia.execution.executor import INLINE
from dask_svecchia.geometry.forest import Cell, Located, search
from dask_svecchia.geometry.merged_order import order_cells
from dask_svecchia.geometry.partition import partition
from dask_svecchia.model.training_runs import finite
from dask_svecchia.model.transforms import InputMap, Warp
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.scratch import MEMORY
from tests.oracles import squares

UNIT = InputMap(np.zeros(3), np.ones(3), np.ones(3))
METRICS = [
    UNIT,
    InputMap(np.zeros(3), np.ones(3), np.array([4.0, 0.0, 0.25])),
    InputMap(np.zeros(3), np.ones(3), np.ones(3), Warp(np.array([3.0, -2, 0]), np.zeros(3))),
    InputMap(np.zeros(3), np.ones(3), np.ones(3), None, np.tril(np.ones((3, 3)), -1)),
]


def locate(metric, piece):
    runs = piece.load()
    return Located(metric(runs.x), runs.row.astype(float), runs.row[:, None].astype(float))


def forest(X, size, metric):
    """Cells that were cut in the unit box, whatever the metric of the search."""
    cells = partition(as_runs(X, X[:, 0]), UNIT, size, INLINE, MEMORY, prepare=finite)
    boxes = zip(cells.dataset.pieces, *cells.boxes(metric, INLINE), strict=True)
    return [Cell(low, high, partial(locate, metric, piece)) for piece, low, high in boxes]


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.integers(0, 999),
    st.sampled_from([20, 90, 999]),
    st.sampled_from([1, 7, 60]),
    st.integers(0, 4),
)
def test_neighbours_are_exact_across_cells(seed, size, m, kind):
    generator = np.random.default_rng(seed)
    X, T = generator.random((500, 3)), generator.random((40, 3)) * 1.4 - 0.2
    if kind == 4:  # ties, in numbers that doubles hold exactly
        X, T = np.floor(X * 4) / 4, np.floor(T * 8) / 8
    metric, limits = METRICS[kind % 4], generator.integers(0, 700, 40)
    pool, sets, _ = search(forest(X, size, metric), metric(T), m, limits.astype(float))
    for found, apart, limit in zip(sets, squares(metric(T), metric(X)), limits, strict=True):
        expected = np.argsort(apart[:limit], kind="stable")[:m]
        assert pool[found[found >= 0], 0].tolist() == expected.tolist()


def test_cells_hold_every_run_once_and_are_balanced():
    X = np.random.default_rng(0).random((5000, 3))
    rows = [cell.load().keys for cell in forest(X, 500, UNIT)]
    assert sorted(np.concatenate(rows)) == list(range(5000))
    assert 300 < min(map(len, rows)) <= max(map(len, rows)) < 700


@pytest.mark.parametrize("size", [250, 5000])
def test_the_merged_order_is_strict_and_spreads_its_first_points(size):
    X = np.random.default_rng(0).random((2000, 3))
    cells = [cell.load() for cell in order_cells(forest(X, size, UNIT), INLINE, MEMORY)]
    points, keys = (np.concatenate([cell[k] for cell in cells]) for k in (0, 1))
    assert len(np.unique(keys)) == 2000
    first = points[np.argsort(keys)[:200]]
    assert (squares(first, first) + np.eye(200)).min() > 0.13**2  # about 0.015 at random
