"""The conditioning sets of the likelihood, in pieces that a task can load on its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import Cell, Located, block_rows, compact, search
from dask_svecchia.geometry.merged_order import KEY_LIMIT, order_cells, scratch_cell
from dask_svecchia.geometry.partition import Cells, Metric
from dask_svecchia.kernels.tree import tree_order
from dask_svecchia.model.repeats import Merger, Sites
from dask_svecchia.storage.runs import Piece, Runs
from dask_svecchia.storage.scratch import Parcel, Scratch


class Blocks(NamedTuple):
    """Some blocks of the likelihood, with every site that they name."""

    sites: Sites
    sets: Integers  # (blocks, members) targets first, then their neighbours; padded with -1
    targets: Integers  # (blocks,)

    @classmethod
    def load(cls, parcels: tuple[Parcel, Parcel]) -> "Blocks":
        return cls(Sites(**parcels[0].get()), **parcels[1].get())


@dataclass(frozen=True)
class Conditioner:
    """Orders the sites of some cells and finds each one's earlier neighbours."""

    cells: Cells
    select: Callable[[Runs], Runs]
    merger: Merger
    m: int
    sharing: int  # how many nearby sites share a set; 1 for none
    low_rank: bool  # condition on the first m sites, not the nearest
    whole: bool = False  # one block holds every site, which gives the exact likelihood

    def __call__(
        self, metric: Metric, executor: Executor, scratch: Scratch
    ) -> list[tuple[Parcel, Parcel]]:
        """References for `Blocks.load`, put on `scratch`."""
        if self.whole:
            sites = self.merger(self.select(self.cells.dataset.load()))
            block = {"sets": np.arange(len(sites.y))[None], "targets": np.array([len(sites.y)])}
            return [(scratch.put(sites._asdict()), scratch.put(block))]
        pieces = self.cells.dataset.pieces
        cells = [
            Cell(low, high, partial(self._locate, metric, piece))
            for piece, low, high in zip(pieces, *self.cells.boxes(metric, executor), strict=True)
        ]
        with scratch.section() as section:
            cells = order_cells(cells, executor, section)
            if self.sharing > 1:
                parcels = executor.map(partial(self._team_up, section), cells)
                cells = [scratch_cell(*pair) for pair in zip(cells, parcels, strict=True)]
            rows = block_rows(self.m, len(self.cells.dataset.inputs) + 6)
            shares = [
                (i, share, count)
                for i, count in enumerate(-(-piece.size // rows) for piece in pieces)
                for share in range(count)
            ]
            label = "Finding neighbours" if len(shares) > 1 else None
            found = executor.map(partial(self._condition, cells, scratch), shares, label)
        return [parcels for share in found for parcels in share]

    def _locate(self, metric: Metric, piece: Piece) -> Located:
        sites = self.merger(self.select(piece.load()))
        return Located(metric(sites.x), sites.row, sites.packed())

    def _team_up(self, scratch: Scratch, cell: Cell) -> Parcel:
        """Keep the early sites single. The rest follow them all, in teams that share a key."""
        points, keys, payload = cell.load()
        late = np.argsort(keys)[max(self.m, len(keys) // (2 * self.sharing)) :]
        late = late[tree_order(points[late], self.sharing)]
        keys = keys.copy()
        if len(late):
            first = np.minimum.reduceat(keys[late], np.arange(0, len(late), self.sharing))
            keys[late] = KEY_LIMIT + np.repeat(first, self.sharing)[: len(late)]
        return scratch.put(Located(points, keys, payload)._asdict())

    def _condition(
        self, cells: list[Cell], scratch: Scratch, task: tuple[int, int, int]
    ) -> list[tuple[Parcel, Parcel]]:
        which, share, count = task
        tree, keys, payload = cells[which].resident()
        found = []
        for size, members in _teams(keys, self.sharing):
            members = np.array_split(members, count)[share]
            if not len(members):
                continue
            targets = (members >= 0).sum(axis=1)
            points = np.where(members[..., None] >= 0, tree.points(members), 0.0)
            centres = points.sum(axis=1) / targets[:, None]
            limits = keys[members[:, 0]]
            limits = np.minimum(limits, self.m) if self.low_rank else limits
            pool, near, _ = search(cells, centres, self.m + size - 1, limits)
            if pool is not payload:
                pool, members = _joined(pool, payload, members)
            sets: Integers = np.hstack([members, near], dtype=np.int32, casting="same_kind")
            short = sets[targets < size]
            sets[targets < size] = np.take_along_axis(
                short, np.argsort(short < 0, kind="stable"), 1
            )
            used, sets = compact(sets, len(pool))
            sites = Sites.unpacked(pool.take(used, axis=0))
            found.append(
                (scratch.put(sites._asdict()), scratch.put({"sets": sets, "targets": targets}))
            )
        return found


def _teams(keys: Floats, sharing: int) -> list[tuple[int, Integers]]:
    """The single sites, and the teams, as rows of members padded with -1."""
    singles, late = np.flatnonzero(keys < KEY_LIMIT), np.flatnonzero(keys >= KEY_LIMIT)
    late = late[np.argsort(keys[late], kind="stable")]
    _, starts, which = np.unique(keys[late], return_index=True, return_inverse=True)
    teams = np.full((len(starts), sharing), -1)
    teams[which, np.arange(len(late)) - starts[which]] = late
    return [(1, singles[:, None]), (sharing, teams[np.argsort(teams[:, 0])])]


def _joined(pool: Floats, payload: Floats, members: Integers) -> tuple[Floats, Integers]:
    used, places = compact(members, len(payload))
    return np.vstack([pool, payload[used]]), np.where(places < 0, -1, places + len(pool))
