"""The chance of a label given the latent process, and what one label says about that process."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.model.codec import stored

CLEARLY = 2.5
"""The standard errors by which held-out runs must be likelier, for a rougher model to be kept."""

MOST_STRAY = 0.45
"""Of each kind of label that owes nothing to the inputs."""

_LEAST_STRAY, _REFITS = 1e-6, 100
_SURE = 4.75  # past this score, a run moves its latent value by under 1e-5 deviations


def is_gain(gains: Floats, margin: float = CLEARLY) -> bool:
    """Whether these changes in the log chances of some labels are more than luck."""
    return bool(gains.mean() > margin * gains.std() / math.sqrt(len(gains)))


def sure(score: Floats, positive: Mask) -> Mask:
    """Which labels are so well predicted that they add nothing."""
    return np.where(positive, score, -score) > _SURE


class Pull(NamedTuple):
    """The log chance of each label, and its derivatives by the mean of the latent value."""

    log_chance: Floats
    slope: Floats
    curvature: Floats  # less than 1 / variance, and with its sign changed


@stored("probit")
class Link(NamedTuple):
    """P(positive) runs from `floor` to 1 − `ceiling` as Φ does from 0 to 1.

    The two are the chances of a label that owes nothing to the inputs, as when a node dies. Without
    them, one such run would blur a sharp boundary everywhere.
    """

    floor: float = 0.0
    ceiling: float = 0.0

    def __call__(self, score: Floats) -> Floats:
        return self.floor + (1 - self.floor - self.ceiling) * ndtr(score)

    def reweighted(self, odds: float) -> "Link":
        """For runs among which positive labels have so many times their present odds."""
        factors = np.array([odds, 1 / odds]) * self
        return Link(
            *np.minimum(factors / (factors + 1 - np.array(self)), 0.9 * MOST_STRAY).tolist()
        )

    def refitted(self, score: Floats, positive: Mask, weights: Floats) -> "Link":
        """The rates that make these labels likeliest, by expectation and maximisation."""
        link, shares = self, np.array([positive, ~positive]) * weights / weights.sum()
        for _ in range(_REFITS):
            rates = shares @ np.exp(-link.log_chance(score, positive)) * link
            link = Link(*np.clip(rates, _LEAST_STRAY, 0.9 * MOST_STRAY).tolist())
        return link

    def log_chance(self, score: Floats, positive: Mask) -> Floats:
        kept = math.log1p(-self.floor - self.ceiling) + log_ndtr(np.where(positive, score, -score))
        with np.errstate(divide="ignore"):
            return np.logaddexp(kept, np.log(np.where(positive, self.floor, self.ceiling)))

    def pull(self, mean: Floats, variance: Floats, positive: Mask) -> Pull:
        """For latent values with this mean and variance, the probit's own noise included.

        A stray label would widen the posterior. That is left out, which keeps it proper.
        """
        deviation = np.sqrt(variance)
        score = mean / deviation
        log_chance = self.log_chance(score, positive)
        height = (1 - self.floor - self.ceiling) / math.sqrt(2 * math.pi)
        ratio = np.where(positive, height, -height) * np.exp(-(score**2) / 2 - log_chance)
        curvature = np.clip(ratio * (ratio + score), 0, 1 - 1e-9) / variance
        return Pull(log_chance, ratio / deviation, curvature)

    def gradient(self, score: Floats, positive: Mask) -> Floats:
        """Of the sum of the log chances, by the logarithms of `floor` and `ceiling`."""
        weights = np.where(positive, 1.0, -1.0) * np.exp(-self.log_chance(score, positive))
        return np.array([weights @ ndtr(-score), -weights @ ndtr(score)]) * self
