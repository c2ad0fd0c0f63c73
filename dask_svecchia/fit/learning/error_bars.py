"""The error bars of a process under a learned trend."""

from dataclasses import replace

import numpy as np

from dask_svecchia.fit.error_bars import Corrected, corrected
from dask_svecchia.fit.problem import Problem
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.drift import Drift
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.variance_correction import Fallback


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
    correction = replace(process.model.correction, fallback=fallback)
    return replace(found, process=process.changed(terms=terms, correction=correction))


def _trend(process: Process) -> Learned:
    learned = process.model.term(Learned)
    assert learned is not None
    return learned
