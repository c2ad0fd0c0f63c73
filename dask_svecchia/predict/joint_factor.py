"""The sparse inverse Cholesky factor of the joint law of some queries.

Queries follow the runs in maximin order, and each is conditioned on its nearest runs and earlier
queries: f = offset + B f + √D ε. They are conditioned on each other's noise-free values, so a
dense path loses nothing to the nugget; noise is added afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import Cell, Located, search
from dask_svecchia.geometry.merged_order import order_cells
from dask_svecchia.kernels.conditionals import WEIGHTS
from dask_svecchia.kernels.sparse import Stretch, substitute
from dask_svecchia.model.definition import Model, Pool
from dask_svecchia.model.process import Process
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
    own: float  # the share of D and of the noise that is left after any `Drift`
    shared: Floats  # (n, errors) the deviations of errors beside the process: gaps, trend, drift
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
            none, none, none, none, 1.0, none[:, None], rows[:, None], rows, (), scratch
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
        gaps, drift = len(model.correction.gaps), model.correction.drift
        others = bool(model.learned) + (len(drift.sizes) if drift else 0)
        vectors = np.empty((4 + 2 * gaps + others, n))
        for _, parcel in parts:
            part = parcel.get()
            vectors[:, part["row"]] = part["vectors"].T
        buckets = buckets_of([spill for spill, _ in parts])
        stretches = executor.map(partial(_stretch, scratch), buckets)
    trend, offset, variance, noise = vectors[:4]
    shared, own = vectors[4 + gaps :].T, 1 - drift.share if drift else 1.0
    labels = np.zeros(shared.shape, np.uint8)
    labels[:, :gaps] = vectors[4 : 4 + gaps].T
    return JointFactor(
        trend, offset, variance, noise, own, shared, labels, order, tuple(stretches), scratch
    )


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
    earlier = [] if model.knots is not None else cells
    pool, sets, _ = search([*process.forest, *earlier], model.metric(x), m, keys)
    place, z, points = process.placed(x)
    found = process.condition(z, pool, sets, want=WEIGHTS)
    moments = process.moments(x, found, np.zeros(len(x)), place)
    alone, drift = moments, model.correction.drift
    local = model.correction.weights is not None or model.correction.fallback
    if local or model.known_noise or drift or model.dense:
        # These belong to the nearest runs, which queries may have displaced.
        alone = process.predict(x)
    factor = model.correction(alone)
    noise = factor * moments.nugget + alone.known
    trend, learned, _ = model.trend(x)
    vectors = [trend, found.mean, factor * moments.variance, noise]
    if model.dense:  # every run gives the mean and the size of the error, and neighbours its shape
        near = process.condition(z, *search(process.forest, points, process.m)[:2])
        gain = np.minimum(alone.variance / (near.variance * model.variance), 1)
        vectors[:3] = alone.mean, np.zeros(len(x)), vectors[2] * gain
    vectors += [gaps.which(moments.place).astype(float) for gaps in model.correction.gaps]
    vectors += [gaps(moments.place)[0] for gaps in model.correction.gaps]
    if model.learned:
        vectors.append(np.sqrt(learned))
    if drift:
        whole = factor * (alone.variance + alone.nugget) + alone.known
        vectors.append(drift.loadings(moments.place) * np.sqrt(whole)[:, None])
    columns = np.where(sets >= 0, Pool.of(pool).query.astype(np.int32)[sets], -1)
    weights = {"key": keys, "row": runs.row, "columns": columns, "weights": found.weights}
    spill = Spill.of(weights, np.searchsorted(cuts, keys, side="right"), scratch)
    return spill, scratch.put({"row": runs.row, "vectors": np.column_stack(vectors)})


def _stretch(scratch: Scratch, bucket: Bucket) -> Parcel:
    rows = bucket.load(by="key")
    present = rows["columns"] >= 0
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    stretch = Stretch(rows["row"], starts, rows["columns"][present], rows["weights"][present])
    return scratch.put(stretch._asdict())
