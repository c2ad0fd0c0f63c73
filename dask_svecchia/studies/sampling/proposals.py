"""The ways in which a particle may move, each learned from other particles."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.studies.sampling.mixture import NormalMixture

Proposal = Callable[[Floats, np.random.Generator], tuple[Floats, Floats]]
"""Gives new points, and the logarithm of all of Metropolis's ratio but the scores' part."""

_SIZES, _STRIDES = (1.0, 0.5, 0.15), (1.0, 0.2, 0.03)
KINDS = 2 * len(_SIZES) + len(_STRIDES) + 1
_FARTHEST = 7.0  # the prior has no mass past this, to the precision of its quantiles


@dataclass(frozen=True, eq=False)
class _Chart:
    """Coordinates in which some of z are replaced by Φ(z).

    A ridge between uniform parameters is straight in Φ(z), and an idle one is normal in z.
    """

    flat: Mask

    def __call__(self, z: Floats) -> Floats:
        return np.where(self.flat, ndtr(z), z)

    def landed(self, old: Floats, new: Floats, ratio: Floats | float) -> tuple[Floats, Floats]:
        z = np.where(self.flat, ndtri(np.clip(new, 1e-15, 1 - 1e-15)), new)
        ratio = ratio + (old**2 - new**2) @ ~self.flat / 2
        outside = (abs(z) > _FARTHEST).any(axis=1)
        return np.clip(z, -_FARTHEST, _FARTHEST), np.where(outside, -np.inf, ratio)


def proposals(z: Floats, weights: Floats, bounded: Mask, patched: bool = False) -> list[Proposal]:
    """`KINDS` proposals that suit these weighted particles. `patched` ones cost more."""
    found: list[Proposal] = []
    for chart in (_Chart(np.zeros_like(bounded)), _Chart(bounded)):
        mixture = NormalMixture.of(chart(z), weights)
        mixture = mixture.patched(chart(z)) if patched else mixture
        found += [partial(_within, chart, mixture, size) for size in _SIZES]
    others = chart(z[weights >= min(weights.mean() / 4, np.sort(weights)[-8:][0])])
    found += [partial(_by_difference, chart, others, stride) for stride in _STRIDES]
    return [*found, _one_afresh]


def _within(
    chart: _Chart, mixture: NormalMixture, size: float, z: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    new = mixture.step(old := chart(z), size, generator)
    return chart.landed(old, new, mixture.log_density(old) - mixture.log_density(new))


def _by_difference(
    chart: _Chart, others: Floats, stride: float, z: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Differential evolution, which needs no law to fit."""
    first, second = others[generator.integers(len(others), size=(2, len(z)))]
    length = stride / math.sqrt(z.shape[1]) * np.exp(generator.normal(0, 0.7, (len(z), 1)))
    return chart.landed(old := chart(z), old + length * (first - second), 0.0)


def _one_afresh(z: Floats, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw one coordinate from the prior. This can reach a value that no particle has."""
    new, n = z.copy(), len(z)
    new[np.arange(n), generator.integers(z.shape[1], size=n)] = generator.standard_normal(n)
    return new, np.zeros(n)
