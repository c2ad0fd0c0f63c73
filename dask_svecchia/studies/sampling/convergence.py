"""Whether draws can be believed: the rank-normalised diagnostics of Vehtari and others (2021)."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from dask_svecchia.arrays import Floats

CHAINS = 4
"""Draws are read as so many chains, two from each half of the particles."""


def diagnose(draws: Floats) -> tuple[float, float]:
    """The effective size and the split R̂ of one quantity's draws, given chain after chain.

    Both are NaN if it never varies.

    >>> size, r_hat = diagnose(np.repeat(np.random.default_rng(0).random(1000), 4))
    >>> round(size, -3), round(r_hat, 1)
    (1000.0, 1.0)
    """
    if not np.ptp(draws):
        return np.nan, np.nan
    chains, folded = _scores(draws), _scores(abs(draws - np.median(draws)))
    length = chains.shape[1]
    spectrum = abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length
    within, total = _variances(chains)
    correlations = np.r_[1, 1 - (within - covariances[1:]) / total]
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    ratios = [t / max(w, 1e-12) for w, t in map(_variances, (chains, folded))]
    return float(chains.size / max(time, 1)), float(np.sqrt(max(ratios)))


def _scores(draws: Floats) -> Floats:
    draws = draws[: len(draws) // (2 * CHAINS) * 2 * CHAINS]
    return ndtri((rankdata(draws) - 3 / 8) / (len(draws) + 1 / 4)).reshape(2 * CHAINS, -1)


def _variances(chains: Floats) -> tuple[float, float]:
    """That within a chain, and that of the law."""
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, float(chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1))
