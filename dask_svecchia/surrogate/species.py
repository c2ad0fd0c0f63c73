"""How the errors of several species' models go together, though they share no run.

At a held-out run of species i its error eᵢ is known, and so is the prediction mⱼ of species j. A
smooth regression g of mⱼ on mᵢ and the inputs says what j would have given there: g(yᵢ). So
g(yᵢ) − mⱼ is j's error, but for what is j's alone, and its covariance with eᵢ is the one wanted.

That takes all that i's model misses to be in j too, which noise and unlike detail are not. The
errors of the nearest pairs of runs, one of each species, say what share of it is.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule when it is first used

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.shared_errors import runs_at
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.learned import Learned, lots
from dask_svecchia.model.terms.shared import Head
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.storage.category import by_input
from dask_svecchia.surrogate.surrogate import HeldErrors, Surrogate

_FEWEST, _MOST, _IN_ALL = 20, 1000, 10_000  # runs of one species that the others are asked about
_RUNS_A_TERM, _WILD = 12, 4.0
_SAME = 1e-6  # of the box; as near as single precision keeps a design
_FADING = 3.0  # errors at runs a usual spacing apart keep about exp(−3) of their correlation
_DOUBT = 0.4  # of the share that is common, before any pairs of runs are seen


class _Errors(NamedTuple):
    model: Surrogate
    held: HeldErrors

    @property
    def errors(self) -> Floats:
        """Standardised, and cut off where a few would decide a sum of products."""
        return np.clip(self.held.standardized, -_WILD, _WILD)

    @property
    def own_share(self) -> float:
        """Of its errors' variance, what its model does not put down to noise."""
        fits = self.model.fits
        shares = [1 - min(fit.record.noise_rmse / (fit.rmse + 1e-300), 1) ** 2 for fit in fits]
        return float(np.average(shares, weights=[fit.rmse**2 + 1e-300 for fit in fits]))


class _Pair(NamedTuple):
    """What is known of two species."""

    value: float
    error: float
    measured: bool = False  # on runs at the same inputs, so that it is right as it stands
    near: float = 0.0  # Σ k zᵢ zⱼ over near runs, whose errors should keep the share k of `value`
    weight: float = 0.0  # Σ k²


def between_species(
    models: Sequence[Surrogate], noise: bool, executor: Executor
) -> ErrorCorrelation:
    """For models of one output or field each; of new runs, or without `noise` of their means."""
    held = [model.held_errors() if model.usage.local else None for model in models]
    usable = {k: _Errors(models[k], own) for k, own in enumerate(held) if own}
    most = int(np.clip(_IN_ALL // len(models), _MOST // 4, _MOST))
    pairs = {
        (i, j): _pair(usable[i], usable[j], most, executor) for i, j in combinations(usable, 2)
    }
    own = {k: each.own_share for k, each in usable.items()}
    inferred = [pair for pair in pairs.values() if not pair.measured]
    common = _common_share(inferred, float(np.mean([*own.values()]))) if inferred else 1.0
    values, errors = np.eye(len(models)), np.full((len(models),) * 2, np.inf)
    for (i, j), pair in pairs.items():
        factor = 1.0 if pair.measured else common
        if not noise:  # the same covariance, of smaller errors
            factor /= max(np.sqrt(own[i] * own[j]), factor * abs(pair.value), 1e-3)
        if factor:
            values[i, j] = values[j, i] = pair.value * factor
            errors[i, j] = errors[j, i] = pair.error * factor
    return ErrorCorrelation.of(values, errors)


def _common_share(pairs: Sequence[_Pair], presumed: float) -> float:
    """What the near runs show, weighed against what the models `presumed`."""
    values = [np.clip(pair.value, -1, 1) / (1 + 4 * pair.error**2) for pair in pairs]
    seen = sum(value * pair.near for value, pair in zip(values, pairs, strict=True))
    weight = sum(value**2 * pair.weight for value, pair in zip(values, pairs, strict=True))
    # Too wide an interval does less harm than too narrow a one, so it gets the benefit of doubt.
    precision = weight + _DOUBT**-2
    share = (seen + presumed * _DOUBT**-2) / precision
    return float(np.clip(share * (1 + precision**-0.5), 0, 1))


def _pair(first: _Errors, second: _Errors, most: int, executor: Executor) -> _Pair:
    rows, x = _as_points(first, second.model)
    if min(len(rows), len(second.held.x)) < _FEWEST:
        return _Pair(0.0, np.inf)
    theirs, ours = second.errors, first.errors[rows]
    low, high = second.model.inputs.box.T
    unit = [(each - low) / np.where(high > low, high - low, 1) for each in (second.held.x, x)]
    gaps, nearest = scipy.spatial.KDTree(unit[0]).query(unit[1], distance_upper_bound=_SAME)
    alike = set(first.model.inputs.names) == set(second.model.inputs.names)
    if alike and (same := np.isfinite(gaps)).sum() >= max(_FEWEST, min(len(x), len(theirs)) // 8):
        return _Pair(*_mean_product(ours[same], theirs[nearest[same]]), measured=True)
    ways = [_inferred(*each, most, executor) for each in ((first, second), (second, first))]
    if not (weights := np.array([error**-2 for _, error in ways])).any():
        return _Pair(0.0, np.inf)
    value = float(np.average([value for value, _ in ways], weights=weights))
    runs = max(first.model.size, second.model.size)
    return _Pair(value, weights.sum() ** -0.5, False, *_near(x, ours, second, runs))


def _as_points(own: _Errors, other: Surrogate) -> tuple[Integers, Floats]:
    """Those of its held-out runs that lie in the other's box, and they as the other's points.

    Inputs go by their names, and levels by their labels. Any that it lacks take the other's values.
    """
    names, levels = own.model.inputs.names, by_input(own.model.inputs.categories)
    x = np.resize(other.sample, (len(own.held.x), len(other.inputs.names)))
    categories, best = by_input(other.inputs.categories), other.selection.level
    for k, name in enumerate(other.inputs.names):
        if name in names and not (best and best[0] == k):
            x[:, k] = own.held.x[:, (at := names.index(name))]
            if k in categories:
                codes, places = np.unique(x[:, k], return_inverse=True)
                labels = levels[at].shown(codes) if at in levels else codes
                x[:, k] = np.array([*map(categories[k].find, labels)], float)[places]
    low, high = other.inputs.box.T
    margin = 0.05 * (high - low)
    rows = np.flatnonzero(((low - margin <= x) & (x <= high + margin)).all(axis=1))
    return rows, x[rows]


def _inferred(own: _Errors, other: _Errors, most: int, executor: Executor) -> tuple[float, float]:
    """From the held-out runs of the first: the correlation, and its standard error."""
    rows, x = _as_points(own, other.model)
    some = np.argsort(lots(own.held.row[rows], 0))[:most]
    rows, x, held = rows[some], x[some], own.held
    if len(rows) < _FEWEST:
        return 0.0, np.inf
    mean, std = _predicted(other.model, x, own, rows, executor)
    order = np.argsort(-np.max([each.relevance for each in own.model.metrics], axis=0))
    u = held.x[rows][:, order[np.ptp(held.x[rows], axis=0)[order] > 0]]
    u, theirs = (u - u.mean(axis=0)) / u.std(axis=0), np.zeros_like(mean)
    for cell in np.flatnonzero((std > 0).all(axis=0) & (np.ptp(held.mean[rows], axis=0) > 0)):
        ours, weights = held.mean[rows, cell], 1 / std[:, cell]
        at, actual = ((v - ours.mean()) / ours.std() for v in (ours, held.actual[rows, cell]))
        fitted = np.linalg.lstsq(_terms(u, at) * weights[:, None], mean[:, cell] * weights)[0]
        theirs[:, cell] = (_terms(u, actual) @ fitted - mean[:, cell]) * weights
    errors = own.errors[rows]
    value, error = _mean_product(errors, theirs)
    scale = np.sqrt(np.mean(other.errors**2)) if error < np.inf else 1.0
    size = np.sqrt(np.mean(theirs**2)) / (scale + 1e-300)
    return value * size, max(error * size, len(rows) ** -0.5 / 2)


def _terms(u: Floats, value: Floats) -> Floats:
    """Of the regression, the likeliest to matter first, and as many as the runs allow."""
    v, few = value[:, None], u[:, :8]
    second, first = np.tril_indices(few.shape[1])
    terms = [v**0, v, few, v**2, v * few, v**3, few[:, first] * few[:, second], u[:, 8:]]
    return np.hstack(terms)[:, : max(2, len(u) // _RUNS_A_TERM)]


def _mean_product(first: Floats, second: Floats) -> tuple[float, float]:
    """The correlation of (runs, cells) errors about 0, and its standard error."""
    products = np.mean(first * second, axis=1)
    if not products.any():
        return 0.0, np.inf
    size = np.sqrt(np.mean(first**2) * np.mean(second**2))
    return float(products.mean() / size), float(np.linalg.norm(products) / len(products) / size)


def _predicted(
    model: Surrogate, x: Floats, other: _Errors, rows: Integers, executor: Executor
) -> Floats:
    """The means and deviations at another's held-out runs, by a trend that never saw them."""
    found, trend = np.empty((2, len(x), other.held.mean.shape[1])), other.model.fits[0].process
    theirs, folds = trend.model.term(Learned), np.zeros(len(x), int)
    ours = model.fits[0].process.model.term(Learned)
    if (
        shared := theirs
        and ours
        and theirs.withheld.folds > 1
        and isinstance(ours.members[0], Head)
    ):
        groups = None if theirs.withheld.merger else _groups(trend, other.held.row[rows], executor)
        folds = theirs.withheld(other.held.x[rows], other.held.row[rows], groups)
    with model.opened(executor) as predictor:
        for fold in np.unique(folds).tolist():
            blind = predictor
            if shared and ours and theirs and fold >= 0:
                members = ours.members[fold :: theirs.withheld.folds] or ours.members
                term = replace(ours, members=members, withheld=replace(ours.withheld, folds=1))
                (process,) = predictor.processes
                terms = (term if isinstance(t, Learned) else t for t in process.model.terms)
                blind = replace(predictor, processes=[process.under(*terms)])
            laws = blind.marginals(model.inputs.points(x[folds == fold]))
            found[:, folds == fold] = model.beside_held_errors(laws)
    return found


def _groups(process: Process, rows: Integers, executor: Executor) -> Integers:
    runs = runs_at(process.cells.dataset, rows, executor)
    order = np.argsort(runs.row)
    return np.asarray(runs.group)[order[np.searchsorted(runs.row[order], rows)]]


def _near(x: Floats, errors: Floats, other: _Errors, runs: int) -> tuple[float, float]:
    """See `_Pair`. The spacing is the distance within which a point has one of so many `runs`."""
    if (count := len(x) * len(other.held.x) // runs) < _FEWEST:
        return 0.0, 0.0
    ours, theirs = (other.model.metrics[0](each) for each in (x, other.held.x))
    gaps, nearest = scipy.spatial.KDTree(theirs).query(ours, 4)
    spacing = np.sort(gaps, axis=None)[min(count, gaps.size) - 1] + 1e-300
    kept = np.exp(-_FADING * np.minimum(gaps / spacing, 10) ** 2)
    products = np.mean(errors[:, None] * other.errors[nearest], axis=2)
    products /= np.sqrt(np.mean(errors**2) * np.mean(other.errors**2)) + 1e-300
    return float(np.sum(kept * products)), float(np.sum(kept**2))
