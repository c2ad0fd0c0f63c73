"""The laws through which particles pass. Each is the prior times a function of an energy."""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats


def normal_score(misfits: Floats) -> Floats:
    """Minus the log-density of independent errors, from them and then their log-variances."""
    errors, logs = np.hsplit(misfits, 2)
    return np.asarray(np.sum(errors**2 * np.exp(-np.maximum(logs, 0)) + logs, axis=1) / 2)


def tempered(score: Floats, blur: float) -> Floats:
    """The energy of the likelihood to the power 1 / (1 + `blur`)."""
    finite = np.isfinite(score)
    return np.where(finite, np.where(finite, score, 0) / (1 + blur), np.inf)


def widened(score: Floats, misfits: Floats, blur: float, reach: Floats) -> Floats:
    """The energy if each error had more variance: `blur` times its `reach`."""
    if blur in (0, np.inf):
        return tempered(score, blur)
    (errors, logs), added = np.hsplit(misfits, 2), blur * reach
    variances = np.exp(np.clip(logs, 0, 300)) + added
    own = np.sum(errors**2 / variances + np.log(variances / (1 + added)), axis=1) / 2
    return np.where(np.isfinite(score), own + (score - normal_score(misfits)) / (1 + blur), np.inf)


class Blurred(NamedTuple):
    """An even mixture of two paths from the prior to the posterior.

    Tempering leads particles to where the emulator is vague, and widening the errors keeps them
    from there until the very end. The posterior may be in either place, so both are followed.
    """

    blurs: Floats  # of each path, from infinity for the prior to 0
    masses: Floats  # the logarithm of each path's integral, by which it is divided
    reach: Floats  # in proportion to each error's usual square under the prior

    def path(self, k: int, blur: float, score: Floats, misfits: Floats) -> Floats:
        """The energy along one of them."""
        return widened(score, misfits, blur, self.reach) if k else tempered(score, blur)

    def energy(self, score: Floats, misfits: Floats) -> Floats:
        paths = (-self.path(k, self.blurs[k], score, misfits) - self.masses[k] for k in (0, 1))
        return np.asarray(np.log(2) - np.logaddexp(*paths))

    def log_density(self, energy: Floats) -> Floats:
        return -energy

    def softened(self, energy: Floats, error: float) -> Floats:
        """The same, for energies that are only known to within `error`. It is never −∞."""
        return -energy


class Below(NamedTuple):
    """The prior, where the score is at most `level`."""

    level: float

    def energy(self, score: Floats, misfits: Floats) -> Floats:
        return score

    def log_density(self, energy: Floats) -> Floats:
        return np.where(energy <= self.level, 0.0, -np.inf)

    def softened(self, energy: Floats, error: float) -> Floats:
        return -np.logaddexp(0, 2 * (energy - self.level) / (error + 1e-3 * self.level))


Goal = Blurred | Below
