"""Observations whose errors go together, reduced once to the few numbers that parameters can move.

With W whitening the errors that never change, and Q spanning all that the emulator and a
discrepancy can add, QᵀW(value − offset) is normal about B·mean with the covariance
I + B S Bᵀ + Σ size² G Gᵀ. A map of thousands of cells so costs no more than its components.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError, warn
from dask_svecchia.limits import MOST_CORRELATED_VALUES, check_memory
from dask_svecchia.studies.calibration.coupling import Coupling, warn_of_cut_ties
from dask_svecchia.studies.calibration.discrepancy import LENGTHS, Discrepancy
from dask_svecchia.studies.calibration.observations import THINNING, Observations, OutputSeries

_SLOW = 500


@dataclass(frozen=True, eq=False)
class ErrorBlock:
    """Some series, whose errors are independent of all others'."""

    queries: Integers
    data: Floats
    weights: Floats  # B
    gaps: dict[int, Floats]  # by series, the (lengths, data, knots) G
    leftover: float  # the sum of squares that nothing can explain
    log_determinant: float  # of the errors that never change
    root: Floats | None = None  # of the correlation of the emulator's errors

    def correlated(self, roots: sparse.csr_array) -> "ErrorBlock":
        """Given that of all the queries."""
        return replace(self, root=roots[self.queries][:, self.queries].toarray())

    @property
    def work(self) -> float:
        return len(self.data) * (len(self.data) + len(self.queries)) / 100

    def residual(self, mean: Floats) -> Floats:
        return self.data - mean[:, self.queries] @ self.weights.T

    def emulator(self, deviation: Floats) -> Floats:
        """(n, data, data) B S Bᵀ."""
        assert self.root is not None
        roots = self.weights * deviation[:, None, self.queries] @ self.root
        return np.asarray(roots @ roots.mT)

    def others(self, sizes: Floats, length: Integers) -> Floats:
        """The rest of the covariance."""
        if not self.gaps:
            return np.eye(len(self.data))
        found, variances = (
            np.empty((len(sizes), *self._squares.shape[2:])),
            sizes[:, [*self.gaps]] ** 2,
        )
        for k, squares in enumerate(self._squares):
            found[length == k] = np.tensordot(variances[length == k], squares, 1)
        return found + np.eye(len(self.data))

    @cached_property
    def _squares(self) -> Floats:
        """(lengths, gaps, data, data)."""
        return np.stack([roots @ roots.mT for roots in self.gaps.values()], axis=1)


def whitened(covariance: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """L⁻¹ residual and the diagonal of L, for many covariances L Lᵀ ⪰ I at once.

    NumPy has no triangular solve for stacks, but a factor's last row is one.
    """
    n, size = residual.shape
    bordered = np.empty((n, size + 1, size + 1))
    bordered[:, :size, :size] = covariance
    bordered[:, size, :size] = bordered[:, :size, size] = residual
    bordered[:, size, size] = 4 * np.sum(residual**2, axis=1) + 1
    np.einsum("nii->ni", bordered)[:] *= 1 + 1e-13 * size
    factor = np.linalg.cholesky(bordered)
    return factor[:, size, :size], np.einsum("nii->ni", factor)[:, :size]


def check_cost(observed: Observations) -> None:
    """Refuse, or warn of, series whose covariance would take too long to factor for every move."""
    count = max(each.queries.stop - each.queries.start for each in observed.series)
    cause = f"The observations of one output need {count:,} values of the emulator"
    if count > MOST_CORRELATED_VALUES:
        raise InputError(
            f"{cause} at distinct controls, over the limit of {MOST_CORRELATED_VALUES:,} for a "
            f"calibration; {THINNING}."
        )
    if count > _SLOW:
        warn(f"{cause}, and the work grows as the cube of that. To finish sooner, {THINNING}.")
    warn_of_cut_ties(observed)


def blocks_of(
    observed: Observations, discrepancy: Discrepancy, coupled: Sequence[Coupling]
) -> list[ErrorBlock]:
    """Each series is a block, unless the emulator's or the observations' errors join some."""
    count = len(observed.series)
    links = np.eye(count, dtype=bool)
    for tie in coupled:
        links[tie.series[0], tie.series] = True
    if observed.covariance is not None:
        owner = np.empty(len(observed), int)
        for k, each in enumerate(observed.series):
            owner[each.rows] = k
        first, second = (owner[index] for index in np.nonzero(observed.covariance))
        links[first, second] = True
    labels = connected_components(links, directed=False)[1]
    groups = (np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
    return [_block(observed, discrepancy, group) for group in groups]


def _block(observed: Observations, discrepancy: Discrepancy, group: list[int]) -> ErrorBlock:
    series = [observed.series[k] for k in group]
    rows = np.concatenate([each.rows for each in series])
    queries = np.r_[tuple(each.queries for each in series)]
    remedy = "thin them, or give fewer distinct controls"
    check_memory(32 * len(rows) * len(queries), f"{len(rows):,} observations", remedy)
    root = _fixed_root(observed, series, rows)

    def white(x: Floats) -> Floats:
        return (x.T / root).T if root.ndim == 1 else solve_triangular(root, x, lower=True)

    def gap(k: int, length: int) -> Floats:
        each = observed.series[k]
        found = discrepancy.gaps[k].roots(each.points[each.point], each.cell, length)
        spread = np.zeros((len(rows), found.shape[1]))
        spread[np.isin(rows, each.rows)] = found
        return white(spread)

    offsets = np.concatenate(
        [observed.members[s.member].surrogate.outputs.offsets[s.cell] for s in series]
    )
    data = white(observed.value[rows] - offsets)
    weights = white(observed.weights[rows][:, queries].toarray())
    estimated = group if discrepancy.gaps else []
    columns = np.hstack([weights, *(gap(k, 1) for k in estimated)])
    span = np.eye(len(rows)) if len(rows) <= len(queries) else _span(columns)
    gaps = {k: np.stack([span.T @ gap(k, i) for i in range(len(LENGTHS))]) for k in estimated}
    leftover = float(np.sum((data - span @ (data @ span)) ** 2))
    log_determinant = 2 * float(np.log(root if root.ndim == 1 else np.diag(root)).sum())
    return ErrorBlock(queries, data @ span, span.T @ weights, gaps, leftover, log_determinant)


def _fixed_root(observed: Observations, series: list[OutputSeries], rows: Integers) -> Floats:
    """A Cholesky factor, or only its diagonal if that is all.

    Repeated measurements of one thing share its discrepancy, and what a field's components miss.
    """
    places = np.vstack([np.c_[s.queries.start + s.point, s.cell] for s in series])
    distinct, same = np.unique(places, axis=0, return_inverse=True)
    missed = np.concatenate(
        [observed.members[s.member].surrogate.outputs.truncation[s.cell] for s in series]
    )
    allowed = observed.discrepancy[rows]
    if observed.covariance is None and (len(distinct) == len(rows) or not (missed + allowed).any()):
        return np.sqrt(observed.std[rows] ** 2 + allowed**2 + missed)
    remedy = "average the repeated measurements first"
    check_memory(32 * len(rows) ** 2, f"The covariance of {len(rows):,} observations", remedy)
    given = observed.covariance
    own = np.diag(observed.std[rows] ** 2) if given is None else given[np.ix_(rows, rows)]
    shared = np.equal.outer(same, same) * (np.outer(allowed, allowed) + missed)
    return np.asarray(np.linalg.cholesky(own + shared + 1e-14 * np.diag(np.diag(shared))), float)


def _span(columns: Floats) -> Floats:
    norms = np.linalg.norm(columns, axis=0)
    vectors, sizes, _ = np.linalg.svd(columns / (norms + 1e-300), full_matrices=False)
    return vectors[:, sizes >= 1e-9 * sizes[0]]
