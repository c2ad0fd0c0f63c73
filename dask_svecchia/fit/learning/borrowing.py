"""Let one species' held-out runs say whether a shared trend serves it better than its own runs."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_svecchia.fit import all_runs
from dask_svecchia.fit.error_bars import Corrected
from dask_svecchia.fit.learning.search import SHARED, better, effects_of, most_runs
from dask_svecchia.fit.learning.shards import shuffled, unseen
from dask_svecchia.fit.problem import HeldOut, Problem
from dask_svecchia.fit.selection import Witnesses, hear
from dask_svecchia.fit.tested import evidence_on
from dask_svecchia.model.solvers.shared import SharedSets
from dask_svecchia.model.terms.learned import Features, Learned
from dask_svecchia.model.terms.shared import Head, Offer
from dask_svecchia.storage.scratch import Scratch

_FEWEST_TESTED = 10
_TOLL = 0.03  # with one over the root of the runs that are tested, so that luck seldom decides
_RIVAL = 1.5  # a trend of its own is trained unless it promises so many times the shared error
_DENSE = 1000  # past so many runs, a factor of them all for each fold costs more than it gains


def with_shared(
    problem: Problem,
    plain: Corrected,
    offer: Offer,
    scratch: Scratch,
    alone: Callable[[float], Corrected],
) -> Corrected:
    """The process under the shared trend, or else just what the species would have had `alone`.

    That is given the share of the plain process's error which a trend of its own must promise.
    """
    with scratch.section() as section:
        shards, withheld = shuffled(problem, offer.withheld, most_runs(problem.settings), section)
        tested = problem.sampled(unseen(shards))
    if len(tested.sample.row) < _FEWEST_TESTED:
        return alone(1.0)
    parameters, toll = plain.process.model.parameters, _TOLL + len(tested.sample.row) ** -0.5
    heads = offer.heads(parameters)
    effects = effects_of(heads[0], Features(parameters, False), tested)
    trend = Learned(heads, False, parameters.beta, withheld, effects)
    shared = better(tested, plain, _with_neighbors(problem, plain), trend, toll)
    *earlier, trial = shared.estimation.trials
    if not trial.accepted:
        return alone(1.0).having_tried([trial])
    own = alone(_RIVAL * (trial.rmse_ratio or math.inf))
    if not own.process.model.term(Learned):
        return shared
    trial = hear(_evidence(own, shared), _evidence(shared, own), Head.name, SHARED, toll)
    if not trial.accepted:
        return own.having_tried([trial])
    return replace(shared, estimation=shared.estimation._replace(trials=[*earlier, trial]))


def _with_neighbors(problem: Problem, plain: Corrected) -> Corrected:
    if problem.extent.size <= _DENSE or not plain.process.model.solver.uses_all_runs:
        return plain
    trials = [each for each in plain.estimation.trials if each.name not in all_runs.TRIALS]
    process = plain.process.changed(solver=SharedSets())
    return replace(plain, process=process, estimation=plain.estimation._replace(trials=trials))


def _evidence(found: Corrected, other: Corrected) -> Witnesses:
    """On the runs that both hold out."""
    both = np.isin(found.held_out.row, other.held_out.row)
    held = HeldOut._make(each[both] for each in found.held_out)
    return evidence_on(found.problem, found.process, held.laws(found.process), held.y)
