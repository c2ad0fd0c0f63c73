"""Which queries the runs cannot vouch for: outside their box, or in an empty part of it."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import compress
from operator import or_
from textwrap import shorten

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import warn
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.model.footprint import Sampled
from dask_svecchia.model.marginals import NOTICED_PULL, Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.remote import Remote
from dask_svecchia.storage.runs import Dataset, Piece

MUCH = 0.05
"""A warning is due when more than this share of some queries lie far from the runs."""

_PROBES, _PROBED_PIECES = 256, 4


def shortfall(runs: int) -> float:
    """How far a design of so many runs may stop short of its bounds, as a share of its width."""
    return 0.01 + 10 / max(runs, 50)


def outside(x: Floats, box: Floats, margin: float = 0.0) -> Mask:
    """Which rows lie beyond the (inputs, 2) `box` by more than this share of its width."""
    return np.asarray(_beyond(x, box, margin).any(axis=1))


def far(x: Floats, sampled: Sampled, process: Process) -> Mask:
    """Which rows lie far from every run. Only those far from the sample look at the rest."""
    footprint, found = sampled.footprint, sampled.far(x)
    if found.any() and len(sampled.x) < process.cells.dataset.size:
        runs = (process.selection(piece.load()).x for piece in process.cells.dataset.pieces)
        found[found.copy()] = footprint.far(x[found], map(footprint.trees, filter(len, runs)))
    return found


def far_share(x: Floats, samples: Sequence[Sampled | Remote]) -> float:
    """The share of some of the rows that lie far from the sampled runs of any output."""
    probes = x[:: max(1, len(x) // _PROBES)]
    found = [each.far(probes) for each in samples if len(probes)]
    return np.count_nonzero(reduce(or_, found)) / len(probes) if found else 0.0


def count(box: Floats, queries: Dataset, executor: Executor) -> tuple[int, tuple[str, ...]]:
    """How many queries are outside, and in which inputs."""
    executor = executor.local if queries.in_memory else executor
    found = executor.map(partial(_count, box), queries.pieces)
    total, *each = sum(found, np.zeros(1 + len(box), int))
    return int(total), tuple(compress(queries.inputs, each))


def warn_outside(box: Floats, runs: int, queries: Dataset) -> None:
    """Warn if any query is farther out than more runs of the same design would be."""
    if any(np.count_nonzero(_beyond(p.load().x, box, shortfall(runs))) for p in queries.pieces):
        total, inputs = count(box, queries, INLINE)
        warn(
            f"{total:,} of {queries.size:,} queries lie outside the training box, in "
            f"{shorten(', '.join(inputs), 200)}, so their predictions are extrapolated; "
            "outside(X) says which."
        )


def warn_far(samples: Sequence[Sampled | Remote], queries: Dataset) -> None:
    """Warn if many queries lie in parts of the box that the runs leave empty."""
    pieces = queries.pieces[:: max(1, len(queries.pieces) // _PROBED_PIECES)]
    shares = [far_share(piece.load().x, samples) for piece in pieces if samples]
    if shares and (share := sum(shares) / len(shares)) > MUCH:
        warn(
            f"{'All' if share == 1 else f'About {share:.0%}'} of the queries lie far from every "
            "run, where the error bars have not been tested and may be too narrow; add runs "
            "there. outside(X) says which they are."
        )


def warn_lopsided(laws: Sequence[Marginals]) -> None:
    """Warn of means that a long tail has pulled away from the bulk of their law."""
    warped = [law.lopsided for law in laws if law.output.warp]
    if many := warped and np.count_nonzero(reduce(or_, warped)):
        warn(
            f"{many:,} of {len(laws[0].location):,} predictions are so uncertain that a long tail "
            "decides their mean; go by predict_interval there. outside(X) says which."
        )


def any_lopsided(laws: Sequence[Marginals]) -> Mask:
    """The queries that are lopsided in any output. Only those with a clear skew need their mean."""
    found = np.zeros(len(laws[0].location), bool)
    for law in (each for each in laws if each.output.warp):
        low, middle, high = (law.output.inverse(law.location + z * law.scale) for z in (-3, 0, 3))
        rows = np.flatnonzero(~(abs(low + high - 2 * middle) < NOTICED_PULL * abs(law.output.span)))
        found[rows] |= law.take(rows).lopsided
    return found


def _beyond(x: Floats, box: Floats, margin: float) -> Mask:
    low, high = box[:, 0], box[:, 1]
    slack = margin * (high - low)
    return np.asarray((x < low - slack) | (x > high + slack))


def _count(box: Floats, piece: Piece) -> Integers:
    """The rows that are outside at all, and then those outside in each input."""
    beyond = _beyond(piece.load().x, box, 0.0)
    return np.append(beyond.any(axis=1).sum(), beyond.sum(axis=0))
