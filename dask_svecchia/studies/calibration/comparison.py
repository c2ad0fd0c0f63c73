"""Predictions beside the observations, row by row."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.studies.calibration.linearising import Linear
from dask_svecchia.studies.calibration.observations import Observations

_MOST_POINTS, _MOST_ENTRIES = 256, 5_000_000


class Compared(NamedTuple):
    """Each is (points, rows)."""

    mean: Floats
    variance: Floats  # the emulator's
    misfit: Floats  # observed less predicted, over the deviation of all the errors


@dataclass(frozen=True, eq=False)
class Rows:
    """What a task needs of the observations."""

    weights: sparse.csr_array
    offsets: Floats
    truncation: Floats
    value: Floats
    variance: Floats  # of the measurement and the discrepancy

    @classmethod
    def of(cls, observed: Observations) -> "Rows":
        offsets, truncation = map(observed.by_row, ("offsets", "truncation"))
        variance = observed.std**2 + observed.discrepancy**2
        return cls(observed.weights, offsets, truncation, observed.value, variance)

    @property
    def work(self) -> float:
        return self.weights.nnz / 500 + len(self.value) / 100

    def few(self, points: Floats) -> Floats:
        """As many of them, evenly spaced, as are worth comparing."""
        count = int(np.clip(_MOST_ENTRIES // len(self.value), 32, _MOST_POINTS))
        return points[np.unique(np.linspace(0, len(points) - 1, count).astype(int))]

    def misfits(self, linear: Linear, more: Floats | float = 0.0) -> Floats:
        """If the rows have `more` variance than is known."""
        mean, variance = self._expanded(linear.mean, linear.deviation)
        return (self.value - mean) / np.sqrt(variance + self.variance + more)

    def compared(
        self, laws: list[Marginals], linear: Linear, more: Floats | float = 0.0
    ) -> Compared:
        n = len(linear.mean)
        mean = np.hstack([law.mean.reshape(n, -1) for law in laws])
        std = np.hstack([law.std.reshape(n, -1) for law in laws])
        return Compared(*self._expanded(mean, std), self.misfits(linear, more))

    def _expanded(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        variance = deviation**2 @ self.weights.power(2).T + self.truncation
        return mean @ self.weights.T + self.offsets, variance


def beside(observed: Observations, before: Compared, after: Compared) -> pd.DataFrame:
    """The observations, with 90% of the predictions under the prior and then under the result."""
    first, last = np.quantile(before.mean, [0.05, 0.95], axis=0)
    low, high = np.quantile(after.mean, [0.05, 0.95], axis=0)
    columns = {
        "value": observed.value,
        "std": observed.std,
        "discrepancy": observed.discrepancy,
        "emulator_std": np.sqrt(after.variance.mean(axis=0)),
        "predicted": after.mean.mean(axis=0),
        "low": low,
        "high": high,
        "prior_low": first,
        "prior_high": last,
        "misfit": np.median(after.misfit, axis=0),
    }
    table = observed.table.rename(columns={name: f"{name} (control)" for name in columns})
    return table.assign(**columns).rename_axis("row")


def beyond_reach(before: Compared, after: Compared, limit: float) -> Mask:
    """The rows that every prediction misses by more than `limit`, and on the same side."""
    both = np.vstack([before.misfit, after.misfit])
    return np.asarray((both.min(axis=0) > limit) | (both.max(axis=0) < -limit))


def in_conflict(
    observed: Observations, rows: list[int], before: Compared, after: Compared, limit: float
) -> str:
    """These rows in words, the worst first, and whether any could be matched alone."""
    misfit = np.median(after.misfit, axis=0)
    rows = sorted(rows, key=lambda i: -abs(misfit[i]))
    beyond = beyond_reach(before, after, limit)
    parts = [
        f"{observed.label(i)} is {float(f'{abs(misfit[i]):.2g}'):g} deviations too "
        f"{'high' if misfit[i] > 0 else 'low'}{', beyond every value tried' * bool(beyond[i])}"
        for i in rows[:6]
    ]
    more = f"; and {len(rows) - 6:,} more" * (len(rows) > 6)
    apart = " Each could be matched alone, but not with the others." * (not beyond[rows].any())
    return f"At the best values, {'; '.join(parts)}{more}.{apart * (len(observed) > 1)}"
