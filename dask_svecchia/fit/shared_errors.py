"""Read from held-out runs how the errors of one model's outputs go together."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.record import Fit
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.storage.runs import Dataset, Piece, Runs

_FEWEST, _ENOUGH = 10, 500  # runs that two outputs both hold out
_WILD = 4.0


def deviates(laws: Marginals, y: Floats) -> Floats:
    """The errors as standard normals, with none so large that it decides a correlation."""
    with np.errstate(all="ignore"):  # a constant output has no deviation
        return np.clip(np.nan_to_num(laws.standardized(y)), -_WILD, _WILD)


def between_outputs(fits: Sequence[Fit], executor: Executor) -> ErrorCorrelation:
    """Each pair's correlation, on the runs that both hold out.

    Of many runs, outputs may hold out different ones. They are then predicted at a common set,
    which is one that a learned trend never saw, if any has such a trend.
    """
    found = [(fit.held_out.row, deviates(fit.held_out_marginals, fit.held_out.y)) for fit in fits]
    learned = [k for k, fit in enumerate(fits) if fit.process.model.term(Learned)]
    common = min((found[k][0] for k in learned), key=len, default=found[0][0])
    enough = min(_ENOUGH, len(common) // 2)
    sampled = (k for k, fit in enumerate(fits) if len(fit.held_out.y) < fit.record.runs)
    if apart := [k for k in sampled if np.isin(common, found[k][0]).sum() < enough]:
        runs = runs_at(fits[0].process.cells.dataset, common, executor)
        for k in apart:
            found[k] = _left_out(fits[k], runs) or found[k]
    rows = np.unique(np.concatenate([own for own, _ in found]))
    products, squares, sizes, counts = np.zeros((4, len(fits), len(fits)))
    for span in spans(len(rows), 4096):
        z, there = np.zeros((2, len(some := rows[span]), len(fits)))
        for k, (own, errors) in enumerate(found):
            inside = (some[0] <= own) & (own <= some[-1])
            at = np.searchsorted(some, own[inside])
            z[at, k], there[at, k] = errors[inside], 1
        products += z.T @ z
        squares += (z**2).T @ z**2
        sizes += (z**2).T @ there
        counts += there.T @ there
    scale, known = np.sqrt(sizes * sizes.T) + 1e-300, (counts >= _FEWEST) & (squares > 0)
    return ErrorCorrelation.of(products / scale, np.where(known, np.sqrt(squares) / scale, np.inf))


def runs_at(dataset: Dataset, rows: Integers, executor: Executor) -> Runs:
    """In the order of its pieces."""
    return Runs.join(executor.scan(partial(_among, rows), dataset.pieces))


def _among(rows: Integers, piece: Piece) -> Runs:
    runs = piece.load()
    return runs.take(np.isin(runs.row, rows))


def _left_out(fit: Fit, runs: Runs) -> tuple[Integers, Floats] | None:
    process = fit.process
    if len((runs := process.selection(runs)).row) < _FEWEST:
        return None
    sites = process.model.merger.separate(runs)
    return runs.row, deviates(process.marginals(process.leave_out(sites)[0]), sites.y)
