"""The sparse inverse Cholesky factor of the joint law of some queries.

Queries follow the runs in maximin order, and each is conditioned on its nearest runs and earlier
queries: f = offset + B f + √D ε. They are conditioned on each other's noise-free values, so a
dense path loses nothing to the nugget; noise is added afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import Cell, Located, search
from dask_svecchia.geometry.merged_order import order_cells
from dask_svecchia.kernels.conditionals import WEIGHTS
from dask_svecchia.kernels.sparse import Stretch, substitute
from dask_svecchia.model.definition import Model
from dask_svecchia.model.process import Process
from dask_svecchia.model.solvers.solver import Chained, Pool
from dask_svecchia.predict.queries import blocks, query_cells
from dask_svecchia.storage.runs import Dataset, Piece, piece_rows
from dask_svecchia.storage.scratch import Parcel, Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of


@dataclass(frozen=True, eq=False)
class JointFactor:
    """Vectors are in the caller's order and the transformed output's units. B is in `scratch`."""

    trend: Floats
    offset: Floats  # what the training runs add to each conditional mean
    variance: Floats  # D, corrected
    noise: Floats  # the variance of each new run's noise, corrected
    detail: Floats  # the part of that which the mean response keeps, over the process's variance
    own: float  # the share of D and of the noise that is not in `shared`
    shared: Floats  # (n, errors) the deviations of errors beside the process
    labels: Integers  # the same shape; queries with one label have the same such error
    order: Integers  # the rows, in the order of conditioning
    stretches: tuple[Parcel, ...]
    scratch: Scratch  # keeps their files alive

    def solve(self, vectors: Floats, transposed: bool = False) -> Floats:
        """Replace the columns of `vectors` by (I − B)⁻¹ or its transpose times them."""
        live = np.asarray(vectors.any(axis=1))
        for parcel in self.stretches[::-1] if transposed else self.stretches:
            substitute(Stretch(**parcel.get()), vectors, live, transposed)
        return vectors


def factorize(
    process: Process,
    queries: Dataset,
    executor: Executor,
    scratch: Scratch,
    cell_size: int | None = None,
) -> JointFactor:
    """Order the queries and find their conditional weights, in parallel blocks."""
    n, model = queries.size, process.model
    if not n:
        none, rows = np.empty(0), np.empty(0, int)
        return JointFactor(
            none, none, none, none, none, 1.0, none[:, None], rows[:, None], rows, (), scratch
        )
    with scratch.section() as section:
        sorted_ = query_cells(process, queries, executor, section, cell_size)
        boxes = zip(sorted_.dataset.pieces, *sorted_.boxes(model.metric, executor), strict=True)
        cells = [Cell(low, high, partial(_locate, model, piece)) for piece, low, high in boxes]
        cells = order_cells(cells, executor, section, after=process.forest)
        keys, rows = map(np.concatenate, zip(*executor.map(_keys, cells), strict=True))
        ranked = np.argsort(keys)
        order, cuts = rows[ranked], keys[ranked[:: piece_rows(2 * model.m)]]
        del keys, rows, ranked

        m = min(model.m, process.cells.dataset.size + n)
        condition = partial(_condition, process, cells, sorted_.dataset.pieces, m, cuts, section)
        parts = executor.map(condition, blocks(process, sorted_, executor), "Predicting jointly")
        whole: dict[str, Any] = {}
        for part in (parcel.get() for _, parcel in parts):
            for name, array in part.items():
                if name not in whole:
                    whole[name] = np.empty((*array.shape[1:], n), array.dtype).T
                whole[name][part["row"]] = array
        buckets = buckets_of([spill for spill, _ in parts])
        stretches = executor.map(partial(_stretch, scratch), buckets)
    del whole["row"]
    own = 1 - sum(term.variance_taken for term in model.terms)
    return JointFactor(**whole, own=own, order=order, stretches=tuple(stretches), scratch=scratch)


def _locate(model: Model, piece: Piece) -> Located:
    runs, zeros = piece.load(), np.zeros(piece.size)
    pool = Pool(model.parameters.inputs(runs.x), zeros, zeros, zeros, zeros, runs.row.astype(float))
    return Located(model.metric(runs.x), pool.query, np.column_stack(pool))


def _keys(cell: Cell) -> tuple[Floats, Integers]:
    _, keys, payload = cell.load()
    return keys, Pool.of(payload).query.astype(np.int64)


def _condition(
    process: Process,
    cells: Sequence[Cell],
    pieces: Sequence[Piece],
    m: int,
    cuts: Floats,
    scratch: Scratch,
    block: tuple[int, slice],
) -> tuple[Spill, Parcel]:
    which, span = block
    runs, keys = pieces[which].load().take(span), cells[which].load().keys[span]
    model, x = process.model, runs.x
    earlier, given = cells if model.solver.chains_queries else [], process.conditioning
    pool, sets, _ = search([*process.forest, *earlier], model.metric(x), m, keys)
    (place, z, points), none = process.placed(x), np.zeros(len(x))
    found = given.kernel(z, pool, sets, want=WEIGHTS)
    alone = moments = process.moments(x, place, found._replace(mean=none), none)
    if _needs_nearest_runs(model):  # which queries may have displaced
        alone = process.predict(x)
    factor = model.correction(alone)
    chained = Chained(moments.mean, found.mean, factor * moments.variance)
    single = Chained(alone.mean, none, alone.variance / model.variance)
    variance = factor * (alone.variance + alone.nugget) + alone.known
    errors = [
        e for term in model.terms for e in term.shared_errors(model.frame, x, place, variance)
    ]
    shared, labels = np.empty((len(x), len(errors))), np.empty((len(x), len(errors)), np.uint8)
    for k, error in enumerate(errors):
        shared[:, k], labels[:, k] = error
    vectors = model.solver.joint(given, z, points, chained, single)._asdict()
    vectors |= {"noise": factor * moments.nugget + alone.known, "shared": shared, "labels": labels}
    vectors["detail"] = model.correction.unresolved(factor) * moments.nugget
    vectors["detail"] /= factor * alone.variance + 1e-300
    columns = np.where(sets >= 0, Pool.of(pool).query.astype(np.int32)[sets], -1)
    weights = {"key": keys, "row": runs.row, "columns": columns, "weights": found.weights}
    spill = Spill.of(weights, np.searchsorted(cuts, keys, side="right"), scratch)
    return spill, scratch.put({"row": runs.row, **vectors})


def _needs_nearest_runs(model: Model) -> bool:
    taken = any(term.variance_taken for term in model.terms)
    local = model.correction.is_local or model.observation.known_noise
    local |= model.correction.loudest < np.inf
    return taken or local or model.solver.resizes_joint


def _stretch(scratch: Scratch, bucket: Bucket) -> Parcel:
    rows = bucket.load(by="key")
    present = rows["columns"] >= 0
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    stretch = Stretch(rows["row"], starts, rows["columns"][present], rows["weights"][present])
    return scratch.put(stretch._asdict())
