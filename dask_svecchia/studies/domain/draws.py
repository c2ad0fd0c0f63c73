"""Inputs that are given as a table of joint draws, such as a posterior."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.studies.domain.detection import is_whole, spans_decades
from dask_svecchia.studies.domain.factors import Columns, Factor, Levels

_FITTED, _MOST_PARTS, _FEW_VALUES = 4000, 32, 12
_BLUR = 0.15  # of a discrete value, in steps between levels
_HALVINGS = 44


class Draws(Levels):
    """Each row of the table is as likely as the others."""

    @classmethod
    def of(cls, columns: Columns, values: Floats) -> "Draws":
        return cls(columns, values[np.lexsort(values.T[::-1])])

    @serial_blas()
    def smoothed(self) -> "SmoothedDraws":
        """The mixture of normal laws that describes the rows best, by Schwarz's criterion."""
        from sklearn.mixture import GaussianMixture

        generator = np.random.default_rng(0)
        scales = tuple(map(_Scale.of, self.values.T))
        rows = self.values[generator.permutation(len(self.values))[:_FITTED]]
        v = np.column_stack([scale(x) for scale, x in zip(scales, rows.T, strict=True)])
        v += generator.normal(0, 1, v.shape) * [_BLUR * scale.step for scale in scales]
        fits, parts = [], 1
        with warnings.catch_warnings(action="ignore"):
            while parts <= min(_MOST_PARTS, max(1, len(v) / (5 * v.shape[1] + 5))):
                fit = GaussianMixture(
                    parts, reg_covar=1e-8, init_params="k-means++", random_state=0
                )
                fits.append((fit.fit(v).bic(v), fit))
                if len(fits) > 2 and min(fits[-1][0], fits[-2][0]) > fits[-3][0]:
                    break
                parts *= 2
        best = min(fits, key=lambda each: each[0])[1]
        return SmoothedDraws(
            self.columns, self.box, scales, best.weights_, best.means_, best.covariances_
        )


@dataclass(frozen=True, eq=False)
class _Scale:
    """Standardises one column: its values, their logarithms, or the places of its levels."""

    levels: Floats  # none if it is continuous
    logged: bool
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, x: Floats) -> "_Scale":
        levels = np.unique(x)
        discrete = is_whole(levels).all() or len(levels) <= min(_FEW_VALUES, len(x) / 4)
        plain = cls(levels if discrete else levels[:0], not discrete and spans_decades(x))
        return cls(plain.levels, plain.logged, plain(x).mean(), plain(x).std())

    @property
    def step(self) -> float:
        """From one level to the next."""
        return bool(len(self.levels)) / self.spread

    def __call__(self, x: Floats) -> Floats:
        if len(self.levels):
            x = np.rint(np.interp(x, self.levels, range(len(self.levels))))
        return ((np.log(x) if self.logged else x) - self.centre) / self.spread

    def inverse(self, v: Floats) -> Floats:
        x = v * self.spread + self.centre
        if len(self.levels):
            return self.levels[np.clip(np.rint(x).astype(int), 0, len(self.levels) - 1)]
        return np.exp(x) if self.logged else x


@dataclass(frozen=True, eq=False)
class SmoothedDraws(Factor):
    """A smooth law like that of some draws, for studies that need a density or conditional laws.

    Each column in turn follows the mixture given those before it, cut at the table's extremes.
    """

    ends: Floats  # (columns, 2)
    scales: tuple[_Scale, ...]
    shares: Floats
    means: Floats
    covariances: Floats

    @property
    def box(self) -> Floats:
        return self.ends

    @property
    def parts(self) -> tuple[Columns, ...]:
        return tuple((column,) for column in self.columns)

    def __call__(self, unit: Floats) -> Floats:
        return self._in_turn(unit, np.zeros(len(self.columns), bool), unit)[0]

    def redrawn(self, x: Floats, kept: Mask, unit: Floats) -> Floats:
        return self._in_turn(x, kept, unit)[0]

    def log_density(self, x: Floats) -> Floats:
        near = self.nearest(np.clip(x, *self.ends.T))
        density = self._in_turn(near, np.ones(len(self.columns), bool), x)[1]
        return np.where((near == x).all(axis=1), density, -np.inf)

    def nearest(self, x: Floats) -> Floats:
        pairs = zip(self.scales, x.T, strict=True)
        return np.column_stack([s.inverse(s(own)) if s.step else own for s, own in pairs])

    def grid(self, part: Columns, points: int) -> Floats:
        scale = self.scales[k := self.columns.index(part[0])]
        low, high = scale(self.ends[k])
        values = scale.inverse(np.linspace(low, high, points))
        return np.unique(np.clip(values, *self.ends[k]))[:, None]

    def _in_turn(self, x: Floats, kept: Mask, unit: Floats) -> tuple[Floats, Floats]:
        """`x` with the columns that are not `kept` drawn, and the log-density of the others."""
        order, x, density = np.argsort(~kept, kind="stable"), x.copy(), np.zeros(len(x))
        roots = np.linalg.cholesky(self.covariances[:, order][:, :, order])
        logs = np.tile(np.log(self.shares), (len(x), 1))
        white = np.zeros((*logs.shape, len(order)))
        for turn, k in enumerate(order):
            scale, odds, width = self.scales[k], softmax(logs, axis=1), roots[:, turn, turn]
            centre = self.means[:, k] + np.einsum("npj,pj->np", white, roots[:, turn])
            law = odds, centre, np.asarray(width, float)
            ends = scale(self.ends[k]) + np.array([-0.5, 0.5]) * scale.step
            least, most = (_chance(*law, np.full(len(x), end)) for end in ends)
            if not kept[k]:
                v = _quantile(*law, least + unit[:, k] * (most - least), ends)
                x[:, k] = np.clip(scale.inverse(v), *self.ends[k])
            v = scale(x[:, k])
            white[..., turn] = (v[:, None] - centre) / width
            heights = -(white[..., turn] ** 2) / 2 - np.log(width * math.sqrt(2 * math.pi))
            logs += heights
            if scale.step:
                mass = _chance(*law, v + scale.step / 2) - _chance(*law, v - scale.step / 2)
            else:
                stretch = scale.spread * (x[:, k] if scale.logged else 1)
                mass = np.sum(odds * np.exp(heights), axis=1) / stretch
            density += np.log(mass + 1e-300) - np.log(most - least + 1e-150)
        return x, density


def _chance(odds: Floats, centre: Floats, width: Floats, v: Floats) -> Floats:
    return np.asarray(np.sum(odds * ndtr((v[:, None] - centre) / width), axis=1))


def _quantile(odds: Floats, centre: Floats, width: Floats, chance: Floats, ends: Floats) -> Floats:
    v, step = np.full(len(chance), ends.mean()), np.ptp(ends) / 2
    for _ in range(_HALVINGS):
        step /= 2
        v += np.where(_chance(odds, centre, width, v) < chance, step, -step)
    return v
