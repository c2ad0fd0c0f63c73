"""Scores of predictions against runs, as in Gneiting and Raftery (2007). Lower is better."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap

__all__ = [
    "SCORES",
    "Laws",
    "coverage",
    "crps",
    "energy_score",
    "interval_score",
    "interval_width",
    "log_score",
    "normal",
    "rmse",
    "rmspe",
    "score",
]

SCORES = ("rmse", "rmspe", "coverage", "interval_width", "interval_score", "log_score", "crps")
"""The names that `score` gives."""

ROOTS = ("rmse", "rmspe")
"""Those that are the root of a mean over runs. The others are means."""

_PAIRS_AT_ONCE = 2**22


class Laws(Protocol):
    """One predictive law for each run, such as `ScaledVecchia.predict_marginals` gives."""

    @property
    def mean(self) -> Floats: ...

    def interval(self, level: float = ...) -> tuple[Floats, Floats]: ...

    def log_density(self, y: ArrayLike) -> Floats: ...

    def crps(self, y: ArrayLike) -> Floats: ...


def normal(mean: ArrayLike, std: ArrayLike) -> Marginals:
    """Normal laws with these (n,) means and standard deviations, so that they can be scored."""
    mean, std = as_vectors(mean=mean, std=std)
    if not (std > 0).all():
        raise InputError(f"std holds {std[~(std > 0)][0]}; pass standard deviations above 0.")
    return Marginals(mean, std, OutputMap(0.0, 1.0, 0.0, 1.0))


def score(laws: Laws, y: ArrayLike, level: float = 0.95) -> dict[str, float]:
    """Each of `SCORES`, for predictions of the (n,) runs `y` and their intervals of this level.

    Examples
    --------
    >>> found = score(normal([1.0, 2.0], [0.5, 0.1]), [1.0, 2.5])
    >>> round(found["rmse"], 3), round(found["rmspe"], 1), found["coverage"]
    (0.354, 14.1, 0.5)
    """
    y = as_vectors(mean=laws.mean, y=y)[1]
    return from_totals(totals(laws, y, level), len(y))


def totals(laws: Laws, y: Floats, level: float = 0.95) -> Floats:
    """The sums over runs behind `SCORES`. Those of separate blocks of runs add up."""
    low, high = laws.interval(level)
    terms = (
        (laws.mean - y) ** 2,
        _percent_errors(laws.mean, y) ** 2,
        (low <= y) & (y <= high),
        high - low,
        high - low + 2 / (1 - level) * abs(y - np.clip(y, low, high)),
        -laws.log_density(y),
        laws.crps(y),
    )
    return np.array([term.sum() for term in terms])


def from_totals(sums: Floats, n: int) -> dict[str, float]:
    """`SCORES`, from the `totals` of `n` runs."""
    means = zip(SCORES, (sums / n).tolist(), strict=True)
    return {name: value**0.5 if name in ROOTS else value for name, value in means}


def rmse(mean: ArrayLike, y: ArrayLike) -> float:
    """The root mean squared error."""
    mean, y = as_vectors(mean=mean, y=y)
    return float(np.sqrt(np.mean((mean - y) ** 2)))


def rmspe(mean: ArrayLike, y: ArrayLike) -> float:
    """The root mean square of 100 (mean − y) / y. It is NaN if any `y` is 0."""
    return float(np.sqrt(np.mean(_percent_errors(*as_vectors(mean=mean, y=y)) ** 2)))


def coverage(laws: Laws, y: ArrayLike, level: float = 0.95) -> float:
    """The share of `y` inside the central intervals. It should be near `level`."""
    y = as_vectors(mean=laws.mean, y=y)[1]
    low, high = laws.interval(level)
    return float(np.mean((low <= y) & (y <= high)))


def interval_width(laws: Laws, level: float = 0.95) -> float:
    """The mean width of the central intervals."""
    low, high = laws.interval(level)
    return float(np.mean(high - low))


def interval_score(laws: Laws, y: ArrayLike, level: float = 0.95) -> float:
    """The mean of the width plus 2 / (1 − level) times the distance of `y` from the interval."""
    return score(laws, y, level)["interval_score"]


def log_score(laws: Laws, y: ArrayLike) -> float:
    """The mean negative log density, in nats a run."""
    return -float(np.mean(laws.log_density(as_vectors(mean=laws.mean, y=y)[1])))


def crps(laws: Laws, y: ArrayLike) -> float:
    """The mean continuous ranked probability score, E|Y − y| − ½ E|Y − Y′|."""
    return float(np.mean(laws.crps(as_vectors(mean=laws.mean, y=y)[1])))


def energy_score(samples: ArrayLike, y: ArrayLike) -> float:
    """E‖Y − y‖ − ½ E‖Y − Y′‖ of a joint law, without bias, from (n, k) samples of it.

    Examples
    --------
    >>> energy_score([[3.0, 3.0], [4.0, 4.0]], [0.0, 0.0])
    5.0
    """
    from scipy.spatial.distance import cdist

    (y,), samples = as_vectors(y=y), np.asarray(samples, float)
    if samples.ndim != 2 or len(samples) != len(y) or samples.shape[1] < 2:
        raise InputError(
            f"samples has shape {samples.shape}; pass ({len(y)}, k), with k at least 2."
        )
    errors, k = np.ascontiguousarray(samples.T) - y, samples.shape[1]
    apart = sum(cdist(errors[rows], errors).sum() for rows in spans(k, _PAIRS_AT_ONCE // k + 1))
    return float(np.linalg.norm(errors, axis=1).mean() - apart / (2 * k * (k - 1)))


def _percent_errors(mean: Floats, y: Floats) -> Floats:
    return 100 * (mean - y) / np.where(y == 0, np.nan, y)


def as_vectors(**given: ArrayLike) -> list[Floats]:
    """The arguments as vectors of one length, since broadcasting would score the wrong pairs."""
    arrays = [np.asarray(values, float) for values in given.values()]
    for name, array in zip(given, arrays, strict=True):
        if array.ndim != 1 or not array.size or array.shape != arrays[0].shape:
            raise InputError(
                f"{name} has shape {array.shape}; pass {' and '.join(given)} with one value for "
                "each run of a single output."
            )
        if not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinity; leave out failed runs before scoring.")
    return arrays
