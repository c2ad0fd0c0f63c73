"""Inputs that look like results of the simulator, which a new query would not know.

A design sets its columns apart from each other, and mostly spreads them evenly. A result is
neither: it is a function of the designed columns.
"""

from functools import cached_property, lru_cache
from operator import itemgetter

import numpy as np

from dask_svecchia.arrays import Floats, Integers, whitened

_FEWEST_RUNS, _MOST_RUNS, _MOST_INPUTS = 20, 500, 200
_COPY = 1e-4  # of a near-copy's variance, the most that a line through the output leaves
_UNEXPLAINED = 0.2  # of a result's, the most that a quadratic in the designed columns leaves
_SUM = 1e-6  # a column that is a sum of others to within this is a constraint, as in a mixture
_EVEN = 1.7  # Kolmogorov's statistic, which uniform draws pass once in a hundred and sixty times
_FEW_LEVELS = 32
_IN_ORDER = -0.88  # the rank correlation of rows with their gaps; a Halton sequence has about -0.7


def results_among(x: Floats, y: Floats) -> tuple[list[int], list[int]]:
    """The columns of `x` that are near-copies of `y`, and the others that look like results."""
    design, y = _Design.of(x), y[:_MOST_RUNS]
    x, ranks = design.x, design.ranks
    if len(x) < _FEWEST_RUNS or len(design.unevenness) < 2 or not np.ptp(y) > 0:
        return [], []
    even = {k for k, unevenness in design.unevenness.items() if unevenness < _EVEN}
    # Where no column is even, one that merely ranks the runs as y does may be its only cause.
    likes = np.minimum(_left_by(x, y), _left_by(ranks, _ranks(y[:, None])[:, 0]) if even else 1.0)
    designed: tuple[int, ...] = ()
    copies, results = [], []
    for k in design.unevenness:
        follows = design.follows(k, designed)
        if likes[k] < _COPY and (follows or k not in even):
            copies.append(k)
        elif follows and _left(x[:, k], x[:, designed]) > _SUM and not _has_levels(x[:, k]):
            results.append((likes[k], k))
        elif k in even:
            designed += (k,)
    return copies, [k for _, k in sorted(results)]


def is_farthest_first(x: Floats) -> bool:
    """Whether each row was placed as far as it could be from those before it, as in our designs.

    They may fill a thin region, in which one input follows from the others as a result would.
    """
    return _Design.of(x).is_farthest_first


class _Design:
    """What some runs' inputs say by themselves, which is the same for each of many outputs."""

    def __init__(self, data: bytes, shape: tuple[int, ...]) -> None:
        self.x = np.frombuffer(data).reshape(shape)
        self._follow: dict[tuple[int, ...], bool] = {}

    @staticmethod
    def of(x: Floats) -> "_Design":
        x = x[:_MOST_RUNS].astype(float)
        return _latest(x.tobytes(), x.shape)

    @cached_property
    def ranks(self) -> Floats:
        return _ranks(self.x) if self.x.size else self.x

    @cached_property
    def unevenness(self) -> dict[int, float]:
        """Of the columns that vary, from the most even."""
        columns = np.flatnonzero(np.ptp(self.x, axis=0) > 0).tolist()
        return dict(sorted(((k, _unevenness(self.x[:, k])) for k in columns), key=itemgetter(1)))

    def follows(self, k: int, designed: tuple[int, ...]) -> bool:
        if (key := (k, *designed)) not in self._follow:
            asked = bool(designed) and len(self.unevenness) <= _MOST_INPUTS
            self._follow[key] = asked and _follows(self.x, self.ranks, k, [*designed])
        return self._follow[key]

    @cached_property
    def is_farthest_first(self) -> bool:
        from scipy.spatial.distance import cdist

        if len(x := self.x) < _FEWEST_RUNS or not np.ptp(x, axis=0).any():
            return False
        distances = cdist(*[whitened(x)] * 2)
        gaps = np.where(np.tri(len(x), k=-1, dtype=bool), distances, np.inf)[1:].min(axis=1)
        ranks = _ranks(gaps[:, None])[:, 0]
        return bool(np.ptp(ranks) and np.corrcoef(ranks, range(len(ranks)))[0, 1] < _IN_ORDER)


_latest = lru_cache(2)(_Design)


def _left_by(columns: Floats, y: Floats) -> Floats:
    """`_left` of each column by a line through `y`."""
    both = np.column_stack([columns, y])
    both -= both.mean(axis=0)
    both /= np.maximum(abs(both).max(axis=0), 1e-300)
    both /= np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    return np.asarray((1 - (both[:, -1] @ both[:, :-1]) ** 2) * (len(y) - 1) / (len(y) - 2))


def _follows(x: Floats, ranks: Floats, k: int, designed: list[int]) -> bool:
    """Whether the designed columns explain column k, by a fit that has runs to spare."""
    u = ranks[:, designed] - 0.5
    first, second = np.triu_indices(len(designed))
    for basis in (np.hstack([u, u[:, first] * u[:, second], u**3]), np.hstack([u, u**2]), u):
        if basis.shape[1] < min(len(x) / 3, 150):
            return min(_left(x[:, k], basis), _left(ranks[:, k], basis)) < _UNEXPLAINED
    return False


def _left(column: Floats, basis: Floats) -> float:
    """The share of a column's variance that least squares leaves, adjusted for its terms."""
    column, basis = (each - each.mean(axis=0) for each in (column, basis))
    column, basis = (each / np.maximum(abs(each).max(axis=0), 1e-300) for each in (column, basis))
    residual = column - basis @ np.linalg.lstsq(basis, column)[0]
    spare = max(len(column) - 1 - basis.shape[1], 1) / (len(column) - 1)
    return float(residual @ residual / (column @ column) / spare)


def _has_levels(column: Floats) -> bool:
    return len(np.unique(column)) <= min(_FEW_LEVELS, len(column) / 3)


def _unevenness(column: Floats) -> float:
    """How far the values are from uniform, as they are or in their logarithm; 0 for levels."""
    if _has_levels(column):
        return 0.0
    values = np.unique(column)
    scales = [values, np.log(values)] if values[0] > 0 else [values]
    even = np.linspace(0, 1, len(values))
    return min(abs((v - v[0]) / np.ptp(v) - even).max() for v in scales) * len(values) ** 0.5


def _ranks(x: Floats) -> Floats:
    """From 0 to 1 down each column, and equal for ties."""
    places: list[Integers] = [np.searchsorted(np.sort(column), column) for column in x.T]
    return np.column_stack(places) / len(x)
