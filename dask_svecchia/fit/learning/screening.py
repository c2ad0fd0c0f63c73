"""Find the learners that are worth training, if any are, at a small part of the cost.

Each climbs rungs of growing work, and stops once its progress says that it will not catch up.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import tee
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.threads import shared_map
from dask_svecchia.fit.delegation import delegated
from dask_svecchia.fit.learning.learners import Expansions, Learner, Networks, RegionalNetworks
from dask_svecchia.fit.learning.regional import region_count
from dask_svecchia.fit.learning.shards import Shard
from dask_svecchia.fit.problem import Problem
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.learned import Features, Withheld
from dask_svecchia.progress import stage
from dask_svecchia.storage.runs import Runs
from dask_svecchia.storage.scratch import Parcel

WORTH = 0.85
"""A learner must promise to bring the error below this share of the least so far."""

_TESTED, _FEWEST_TESTED = 1000, 10
_DOUBT = 3.0  # from one rung that is still far off, what to expect is known only to this factor
_REGIONS = 0.5  # at best, networks for so many regions divide the error by this power of them
_SLOWING = 0.7  # each rung is expected to gain this power of what the last one did


def most_promising(
    problem: Problem,
    plain: Process,
    raw: Parameters | None,
    shard: Shard,
    withheld: Withheld,
    bar: float,
) -> list[tuple[Learner, float]]:
    """At most one of each kind, the best first, with the share of the error that each promises.

    The problem's sample holds the withheld runs.
    Transforms that suit the process can hide a simple sum. So an expansion is tried without the
    inputs' warps too, and under any `raw` parameters, which lack the output's.
    """
    (runs, folds), held, parameters = shard.load(), problem.sample, plain.model.parameters
    fold = withheld(held.x, held.row, held.group)
    for count in range(2, max(withheld.folds // 2, 2) + 1):  # folds are drawn by lot
        tested = held.take(fold < count).take(slice(_TESTED))
        others = runs.take(~np.isin(folds, range(count)))
        if min(len(np.unique(tested.y)), len(others.y)) >= _FEWEST_TESTED:
            break
    else:
        return []
    predicted = problem.leave_out(plain, plain.model.merger.separate(tested))[0].mean
    errors = parameters.output.inverse(predicted) - tested.y[:, 0]
    screening = _Screening(others, tested, errors, problem)
    entries: list[tuple[type[Learner], Parameters, bool]]
    entries = [(Expansions, parameters, True), (Networks, parameters, True)]
    if raw or parameters.inputs.warp:
        entries.insert(0, (Expansions, raw or parameters, False))
    sizes = problem.extent.size, withheld.folds, problem.settings.effort.budgets
    entrants = [
        _Entrant(kind(Features(_least_squares(own, others), warped), *sizes), screening)
        for kind, own, warped in entries
    ]
    bars = [min(bar, WORTH)]  # a spare thread may go ahead with a bar that is out of date
    with stage("Trying learned trends", len(entrants)) as advance:
        shared_map(lambda one: bars.append(one.promise(min(bars))), entrants, advance)
    best: dict[str, tuple[Learner, float]] = {}
    bar = bars[0]
    for entrant in entrants:
        if (promise := entrant.promise(bar)) < bar:
            best[entrant.learner.name] = entrant.learner, (bar := promise)
    networks = entrants[-1]
    count = region_count(problem, networks.learner)
    if not best and count and networks.could_reach(bar * count**_REGIONS):
        return [(RegionalNetworks(networks.learner.view, *sizes), bar)]
    return [*best.values()][::-1]


def best_weight(old: Floats, new: Floats) -> float:
    """The share of `new` errors in the mixture with the least squares."""
    return float(np.clip(old @ (old - new) / (np.sum((old - new) ** 2) + 1e-300), 0, 1))


def _least_squares(parameters: Parameters, runs: Runs) -> Parameters:
    """With a trend that is near the runs, as the process's own need not be."""
    values = parameters.output(runs.y[:, 0])
    return replace(parameters, beta=parameters.trend.fitted(runs.x, parameters.inputs, values))


class _Screening(NamedTuple):
    """Runs to learn from, runs to test on, and the process's errors on those."""

    training: Runs
    tested: Runs
    errors: Floats
    problem: Problem

    def rungs(self, learner: Learner) -> Iterator[tuple[float, float, bool]]:
        """After each, the errors to expect of it and of its best mixture with the process.

        Both are shares of the process's. Also give whether it is too early to tell.
        """
        view, old, actual = learner.view, self.errors, self.tested.y[:, 0]
        section, u = self.problem.section(), view(self.tested.x)
        examples = section.put(dict(zip("uy", view.examples(self.training), strict=True)))
        before = _size(actual - actual.mean())
        if _size(old) < learner.finest * before:
            return
        for k, rung in enumerate(learner.rungs):
            found = _tried(self.problem, learner, examples, rung, u)
            errors = (
                view.parameters.output.inverse(found + view.parameters.mean(self.tested.x)) - actual
            )
            if not np.isfinite(error := _size(errors)):
                yield math.inf, math.inf, False
                return
            ahead = _SLOWING * (len(learner.rungs) - 1 - k + learner.ahead)
            mixed = _size(old + best_weight(old, errors) * (errors - old)) / _size(old)
            hope, before = error * min(error / before, 1) ** ahead / _size(old), error
            yield hope, mixed, not k and hope < _DOUBT < error / _size(old)


@delegated()
def _tried(problem: Problem, learner: Learner, examples: Parcel, rung: float, u: Floats) -> Floats:
    """The predictions of a member with a rung's work."""
    runs = examples.get()
    return learner.member([lambda: (runs["u"], runs["y"])], [problem.settings.seed], rung)(u)


class _Entrant:
    """A learner, which climbs no rung twice."""

    def __init__(self, learner: Learner, screening: _Screening) -> None:
        self.learner, self._rungs = learner, screening.rungs(learner)

    def promise(self, bar: float) -> float:
        """The error to expect, as a share of the process's.

        It stops once that is over `bar`; or, for networks, which come last, once surely below.
        """
        promise, last = math.inf, isinstance(self.learner, Networks)
        self._rungs, again = tee(self._rungs)
        for hope, mixed, early in again:
            promise = min(hope, mixed)
            if (promise >= bar and not early) or (last and mixed < bar):
                break
        return promise

    def could_reach(self, bar: float) -> bool:
        """Whether it may by itself err by less than this share of the process's error."""
        self._rungs, again = tee(self._rungs)
        hopes = (hope for hope, _, early in again if not early)
        return next(hopes, math.inf) < bar and all(hope < bar for hope in hopes)


def _size(errors: Floats) -> float:
    """Weighs the squares and the typical error as the judge does, without a model of variances."""
    typical = np.mean(np.log(errors**2 + 1e-300))
    return math.exp(math.log(np.mean(errors**2) + 1e-300) / 3 + typical / 6)
