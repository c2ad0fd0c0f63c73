"""Fit many outputs through their families, and give one its own search only where that pays."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import call

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.fit.effort import Effort
from dask_svecchia.fit.families.family import Family
from dask_svecchia.fit.families.members import Relative, followers, gathered, kindred
from dask_svecchia.fit.families.splitting import families_of, worth
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.selection import flattery
from dask_svecchia.model.solvers.dense import MOST_DENSE

Search = Callable[[Sequence[int]], Iterable[Fit | str]]
"""Gives the outputs at these positions a search each. One that cannot be fitted has a reason."""

_TASK = 32  # members
_UNLIKE = 0.05  # however little two outputs correlate, one's gain says this much of the other's
_DOUBT = 0.1  # the weight of a prior that a search gains nothing
_CLEAR = 3.0  # no gain counts for more than so many times the least, lest one odd output decide


def shared_fits(problems: Iterable[Problem], search: Search, executor: Executor) -> dict[int, Fit]:
    """By their positions, the fits of those outputs that have enough others on the same runs."""
    found: dict[int, Fit] = {}
    for group in kindred(replace(each, executor=INLINE) for each in problems):
        if start := gathered(group):
            members, everyone = start
            families = families_of(everyone, group[0].settings, executor)
            fits = _audited(everyone, members, _followers(families, members, executor), search)
            fits = _counted(families, fits)
            found |= {members[k].problem.selection.output: fit for k, fit in fits.items()}
    return found


def _followers(
    families: Sequence[Family], members: Sequence[Relative], executor: Executor
) -> dict[int, Fit]:
    parts = [
        (each.some(at), len(each.members))
        for each in families
        for at in spans(len(each.members), _TASK)
    ]
    tasks = [partial(followers, some, [members[k] for k in some.members], n) for some, n in parts]
    found = executor.map(call, tasks, "Setting error bars")
    places = (k for some, _ in parts for k in some.members.tolist())
    fits = (fit for each in found for fit in each)
    return {k: fit for k, fit in zip(places, fits, strict=True) if fit}


def _audited(
    everyone: Family, members: Sequence[Relative], fits: dict[int, Fit], search: Search
) -> dict[int, Fit]:
    """The worst and the best output are searched, and more for as long as like ones gained."""
    first = members[0].problem
    least = first.settings.effort.least_search
    if first.extent.size > MOST_DENSE:  # a family has then seen too few of the runs to be trusted
        least = min(least, Effort().least_search)
    if not (fits and np.isfinite(least)):
        return fits
    places, gains = np.array([*fits]), dict[int, float]()
    errors = np.array([fit.rmse / np.std(fit.held_out.y) for fit in fits.values()])
    errors = np.nan_to_num(errors) * everyone.sizes[places] + 1e-300
    unit = everyone.outputs[:, places] - everyone.outputs[:, places].mean(axis=0)
    unit /= np.linalg.norm(unit, axis=0) + 1e-300
    chosen = sorted({int(errors.argmax()), int(np.argmin(errors / everyone.sizes[places]))})
    while chosen:
        own = search([members[k].problem.selection.output for k in places[chosen]])
        for i, fit in zip(chosen, own, strict=True):
            old = fits[k := int(places[i])]
            gains[i] = 0.0 if isinstance(fit, str) else _gain(old, fit)
            fits[k] = fit if isinstance(fit, Fit) and gains[i] else old
        expected = _expected(unit, errors, gains, _CLEAR * least)
        expected[[*gains]] = 0
        ranked = np.argsort(-expected, kind="stable")[: len(gains)]
        chosen = sorted(ranked[expected[ranked] > least].tolist())
    return fits


def _counted(families: Sequence[Family], fits: dict[int, Fit]) -> dict[int, Fit]:
    """With the size of each family once some have left it."""
    for family in families:
        stayed = [k for k in family.members.tolist() if k in fits and fits[k].record.family]
        for k in stayed:
            fits[k] = replace(fits[k], record=replace(fits[k].record, family=len(stayed)))
    return fits


def _expected(unit: Floats, errors: Floats, gains: dict[int, float], most: float) -> Floats:
    """The worth of each one's search, from the gains seen, and most from outputs it goes with."""
    weights = _UNLIKE + (unit.T @ unit[:, [*gains]]) ** 2
    worths = worth(np.array([*gains.values()]), errors[:, None], float(errors.mean()))
    return np.asarray(np.sum(weights * np.minimum(worths, most), 1) / (weights.sum(1) + _DOUBT))


def _gain(shared: Fit, own: Fit) -> float:
    """In the logarithm of the error. Both the error bars and held-out runs must show it."""
    fitted = len(shared.record.free.names) / math.sqrt(shared.record.family)
    before = shared.rmse * flattery(fitted, shared.record.estimated_from)
    after = own.rmse * flattery(len(own.record.free.names), own.record.estimated_from)
    return math.log(max(min(_error(shared) / _error(own), before / (after + 1e-300)), 1.0))


def _error(fit: Fit) -> float:
    """That to expect of new runs. Its error bars allow for how much its search has flattered it."""
    return max(fit.rmse, math.hypot(fit.record.own_rmse or 0, fit.record.noise_rmse), 1e-300)
