"""The error bars of a process under a learned trend."""

import math
from dataclasses import replace

import numpy as np

from dask_svecchia.fit.error_bars import Corrected, corrected
from dask_svecchia.fit.problem import Problem
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.drift import Drift
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.variance_correction import Correction, Fallback

_NEW_POINTS, _LEAST_LEFT = 250, 0.4


def corrected_under(problem: Problem, without: Corrected, process: Process) -> Corrected:
    """`process` is under the trend, and `without` is the same with none."""
    found = corrected(problem, without.estimation, process, 1 - _trend(process).weight)
    learned = _trend(found.process)
    process, held, before = found.process, found.moments, without.process.model
    # A trend shrinks a drift with the rest, and leaves it in no shape that can be found.
    drifts = filter(None, [process.model.term(Drift), before.term(Drift)])
    drift = sorted(drifts, key=lambda each: -each.share)[:1]
    terms = *(term for term in process.model.terms if not isinstance(term, Drift)), *drift
    factor = float(np.mean(before.correction(without.moments)))
    fallback = Fallback(factor / learned.left, float(np.max(held.variance + held.nugget)))
    correction = replace(_for_all_members(found, learned), fallback=fallback)
    return replace(found, process=process.changed(terms=terms, correction=correction))


def _trend(process: Process) -> Learned:
    learned = process.model.term(Learned)
    assert learned is not None
    return learned


def _for_all_members(found: Corrected, learned: Learned) -> Correction:
    """The correction for all the members together, from that for those blind to each fold.

    Their mean errs by less than they do, by exactly their variance about it. That is measured at
    new points, which mix the inputs of different runs and are no farther from the rest.
    """
    problem, process, held = found.problem, found.process, found.moments
    correction, terms = process.model.correction, process.model.terms
    if learned.withheld.folds == 1 or correction.kind is None or problem.grouped:
        return correction
    generator = np.random.default_rng(problem.settings.seed)
    x = np.vstack([generator.permuted(problem.sample.x, axis=0) for _ in range(3)])[:_NEW_POINTS]
    whole = process.predict(x)
    if (usual := whole.variance <= np.quantile(held.variance, 0.95)).mean() < 0.5:
        return correction
    blind = map(learned.blind_to, range(learned.withheld.folds))
    forms = ([one if term is learned else term for term in terms] for one in blind)
    each = [process.under(*form).predict(x[usual]) for form in forms]
    means, variances = np.array([m.mean for m in each]), np.array([*map(correction.variance, each)])
    apart = np.sum((means - means.mean(axis=0)) ** 2 / variances, axis=0) / (len(each) - 1)
    # Members that differ by more than they are said to err show that variance to be too small.
    share = float(np.median(apart))
    left = min(max(1 - share, _LEAST_LEFT * max(share, 1)), 1)
    # The whole trend fits every run more closely, which alone would narrow a local correction.
    shift = np.mean(np.log([correction(m) for m in each]) - np.log(correction(whole.take(usual))))
    return replace(
        correction, factor=correction.factor * left * min(math.exp(max(shift, 0)), len(each))
    )
