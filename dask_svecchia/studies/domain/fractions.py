"""Fractions with a fixed sum, uniform on the part of their simplex that their bounds allow.

Measured from their bounds, they are independent uniform amounts given their sum. With Gₖ the
distribution function of the sum of those after the k-th, what the k-th leaves of a remainder r
follows Gₖ between r − its width and r. Inverting that for each in turn rejects no draw, however
small the region, and keeps the evenness of a Latin hypercube or a Sobol sequence.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.studies.domain.factors import Columns, Factor

_NODES = 4097
_HALVINGS = 60


class _Step(NamedTuple):
    """One fraction, and a table of the distribution of the sum of those that follow it."""

    which: int
    width: float
    sums: Floats
    chances: Floats

    def _ends(self, left: Floats) -> tuple[Floats, Floats]:
        return self._chance(left - self.width), self._chance(left)

    def _chance(self, total: Floats) -> Floats:
        return np.interp(total, self.sums, self.chances)

    def amount(self, left: Floats, unit: Floats) -> Floats:
        least, most = self._ends(left)
        rest = np.interp(most - unit * (most - least), self.chances, self.sums)
        return np.clip(
            left - rest, np.maximum(left - self.sums[-1], 0), np.minimum(left, self.width)
        )

    def quantile(self, left: Floats, amount: Floats) -> Floats:
        least, most = self._ends(left)
        share = (most - self._chance(left - amount)) / np.maximum(most - least, 1e-300)
        return np.where(most > least, np.clip(share, 0, 1), 0.5)


@dataclass(frozen=True, eq=False)
class Fractions(Factor):
    """Two columns or more that sum to `total`. Each can reach both of its `ends`."""

    ends: Floats  # (columns, 2)
    total: float
    whole: bool
    _orders: dict[Columns, list[_Step]] = field(default_factory=dict, repr=False)

    @staticmethod
    def reachable(ends: Floats, total: float) -> Floats:
        """`ends`, narrowed to what the others and the total allow."""
        others = ends.sum(axis=0) - ends
        return np.clip(total - others[:, ::-1], ends[:, :1], ends[:, 1:])

    @property
    def box(self) -> Floats:
        return self.ends

    @property
    def grain(self) -> float:
        return float(self.whole)

    @property
    def parts(self) -> tuple[Columns, ...]:
        return tuple((column,) for column in self.columns)

    def __call__(self, unit: Floats) -> Floats:
        first = int(np.argmin(np.ptp(self.ends, axis=1)))
        amount = self._steps((first,))[0].amount(np.full(len(unit), self._spare), unit[:, first])
        return self._filled((first,), amount[:, None], unit)

    def log_density(self, x: Floats) -> Floats:
        """Up to a constant."""
        near = abs(self.nearest(x) - x).max(axis=1) <= 1e-9 * self.total
        return np.where(near, 0.0, -np.inf)

    def redrawn(self, x: Floats, kept: Mask, unit: Floats) -> Floats:
        if not kept.any() or kept.sum() >= len(kept) - 1:
            return super().redrawn(x, kept, unit)
        leading = tuple(np.flatnonzero(kept).tolist())
        return self._filled(leading, abs(x - self._origin)[:, kept], unit)

    def moved(self, x: Floats, part: Columns, values: Floats) -> Floats:
        """`x` with one at these values. The others make room, and each keeps its rank."""
        first, amounts = self.columns.index(part[0]), abs(x - self._origin)
        unit, left = np.zeros_like(x), self._spare - amounts[:, first]
        for step in self._steps((first,))[1:]:
            unit[:, step.which] = step.quantile(left, amounts[:, step.which])
            left = left - amounts[:, step.which]
        return self._filled((first,), abs(values - self._origin[first]), unit)

    def nearest(self, x: Floats) -> Floats:
        """Shift all by one amount, within their bounds, until they sum to the total."""
        low, high = self.ends.T
        under, over = (low - x).min(axis=1), (high - x).max(axis=1)
        for _ in range(_HALVINGS):
            shift = (under + over) / 2
            short = np.clip(x + shift[:, None], low, high).sum(axis=1) < self.total
            under, over = np.where(short, shift, under), np.where(short, over, shift)
        return self._rounded(np.clip(x + over[:, None], low, high))

    @property
    def _origin(self) -> Floats:
        """The corner that is nearer the total, from which small chances keep their digits."""
        return self.ends[:, np.argmin(abs(self.ends.sum(axis=0) - self.total))]

    @property
    def _spare(self) -> float:
        return abs(self.total - self._origin.sum())

    def _steps(self, leading: Columns) -> list[_Step]:
        """All but the last fraction. The widest come last, so that the tables resolve them."""
        if leading not in self._orders:
            widths = np.ptp(self.ends, axis=1)
            order = [*dict.fromkeys([*leading, *np.argsort(widths, kind="stable").tolist()])]
            sums, chances, steps = np.array([0, widths[order[-1]]]), np.array([0.0, 1.0]), []
            for k in order[-2::-1]:
                steps.append(_Step(k, widths[k], sums, chances))
                finer = np.linspace(0, min(sums[-1] + widths[k], self._spare), _NODES)
                density = np.interp(finer, sums, chances) - np.interp(
                    finer - widths[k], sums, chances
                )
                areas = np.cumsum(density[1:] + density[:-1])
                sums, chances = finer, np.append(0, areas / areas[-1])
            self._orders[leading] = steps[::-1]
        return self._orders[leading]

    def _filled(self, leading: Columns, given: Floats, unit: Floats) -> Floats:
        """The values, given the amounts of some and the ranks of the others."""
        amounts, steps = np.zeros_like(unit), self._steps(leading)
        amounts[:, leading], left = given, np.maximum(self._spare - given.sum(axis=1), 0)
        for step in steps[len(leading) :]:
            amounts[:, step.which] = step.amount(left, unit[:, step.which])
            left = left - amounts[:, step.which]
        (last,) = set(range(len(self.columns))) - {step.which for step in steps}
        amounts[:, last] = left
        x = self._origin + np.sign(self.total - self._origin.sum()) * amounts
        return self._rounded(np.clip(x, *self.ends.T))

    def _rounded(self, x: Floats) -> Floats:
        """If they are whole, the largest remainders round up and the others down."""
        if not self.whole:
            return x
        floors = np.floor(x)
        ranks = np.argsort(np.argsort(floors - x, axis=1, kind="stable"), axis=1)
        return floors + (ranks < np.rint(self.total - floors.sum(axis=1, keepdims=True)))
