"""Maximin order for points in cells, as a key for each point: lower keys come earlier.

One cell is ordered exactly. With more, a coarse set is ordered first, each cell is ordered given
it, and the cells merge by the distance at which each point was chosen. Any order gives a valid
Vecchia approximation, and neighbours are exact for the one that results.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import Cell, Located, block_rows, search
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.geometry.ordering import from_centre, maximin_order
from dask_svecchia.storage.scratch import Parcel, Scratch

KEY_LIMIT = 2.0**51
"""Keys are whole numbers from 0 to below this, so doubles hold them, and twice them, exactly."""

_ROWS = 2.0**34  # a key is a level times this, plus the point's row
_LEVELS_PER_OCTAVE = 1024
_CANDIDATES, _COARSE = 2**15, 2**12


def order_cells(
    cells: Sequence[Cell], executor: Executor, scratch: Scratch, after: Sequence[Cell] = ()
) -> list[Cell]:
    """`cells`, keyed by their order. They come keyed by row, and `after` precedes them all."""
    coarse = None
    if len(cells) > 1:
        parts = executor.map(partial(_candidates, _CANDIDATES // len(cells) + 1), cells)
        points, rows = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        first = maximin_order(points, count=min(_COARSE, len(points) // 8 + 1))
        coarse = scratch.put({"points": points[first], "rows": rows[first]})
    label = "Ordering cells" if len(cells) > 1 else None
    parcels = executor.map(partial(_order, coarse, after, scratch), cells, label)
    return [scratch_cell(cell, parcel) for cell, parcel in zip(cells, parcels, strict=True)]


def scratch_cell(like: Cell, parcel: Parcel) -> Cell:
    """A cell with the box of `like`, whose `Located` arrays are in `parcel`."""
    return Cell(like.low, like.high, partial(_unpack, parcel))


def _unpack(parcel: Parcel) -> Located:
    return Located(**parcel.get())


def _candidates(count: int, cell: Cell) -> tuple[Floats, Floats]:
    points, rows, _ = cell.load()
    drawn = np.random.default_rng(0).permutation(len(rows))[:count]
    return points[drawn], rows[drawn]


def _order(coarse: Parcel | None, after: Sequence[Cell], scratch: Scratch, cell: Cell) -> Parcel:
    points, rows, payload = cell.load()
    tree, keys = KDTree(points, rows), np.empty(len(rows))
    initial = np.full(len(rows), np.inf)
    if after:
        for span in spans(len(rows), block_rows(1, 1)):
            block = tree.order[span]
            initial[block] = search(after, points[block], 1).squares[:, 0]
    if coarse is None:
        order = tree.farthest_first(initial if after else from_centre(points), len(rows))[0]
        keys[order] = np.arange(len(rows))
    else:
        lead = coarse.get()
        nearest, squares = np.empty(len(rows), int), np.empty(len(rows))
        found = KDTree(lead["points"]).nearest(points[tree.order], 1)
        nearest[tree.order], squares[tree.order] = found[0][:, 0], found[1][:, 0]
        order, chosen_at = tree.farthest_first(np.minimum(initial, squares), len(rows))
        extent = max(np.square(np.ptp(lead["points"], axis=0)).sum(), 1e-100)
        octaves = np.log2(extent) - np.log2(np.maximum(chosen_at, 1e-300))
        level = np.clip(np.floor(octaves * _LEVELS_PER_OCTAVE), 1, KEY_LIMIT / _ROWS - 1)
        keys[order] = level * _ROWS + rows[order]
        leading = lead["rows"][nearest] == rows
        keys[leading] = nearest[leading]
    return scratch.put(Located(points, keys, payload)._asdict())
