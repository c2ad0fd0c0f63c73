"""Try a learned trend under a finished process.

Each learner climbs rungs of growing work, and stops once its progress says that it will not catch
up. The best is trained in full, and goes before the judge on runs that its members never saw.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit import all_runs, starts
from dask_svecchia.gp.fit.error_bars import Corrected, corrected
from dask_svecchia.gp.fit.judge import Tested, Trial, with_levels
from dask_svecchia.gp.fit.learning.learners import LEARNERS, Expansions, Learner
from dask_svecchia.gp.fit.learning.shards import Shard, plan_folds, shuffled, unseen
from dask_svecchia.gp.fit.problem import Problem
from dask_svecchia.gp.fit.starts import Start
from dask_svecchia.gp.model.learned.expansion import Expansion
from dask_svecchia.gp.model.learned.network import Network
from dask_svecchia.gp.model.learned.trend import Learned, View, Withheld
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.gp.model.process import Process
from dask_svecchia.progress import stage
from dask_svecchia.storage.runs import Runs
from dask_svecchia.storage.shelf import Shelf

_FEWEST_RUNS, _FEWEST_TESTED = 100, 10
_MOST_RUNS = 2**21  # that a standard budget can make use of
_TRIAL_RUNS, _TRIAL_FOLDS = 1000, 2
_WORTH = 0.93  # a learner must promise to bring the error below this share of the best so far
_SLOWING = 0.7  # each rung is expected to gain this power of what the last one did
_PROBES, _CLEARLY = 200, 4.0
_WHOLE = 0.9  # a weight above this is taken as 1


def with_learned(
    problem: Problem,
    plain: Corrected,
    kept: Learned | None,
    shelf: Shelf,
    refit: Callable[[Start], Corrected],
) -> Corrected:
    """The better of `plain` and a process under a trend: one that is `kept`, or else a new one.

    `refit` finishes the process from another start, for a trend that wants the output unwarped.
    """
    if problem.extent.size < _FEWEST_RUNS or not plain.process.model.parameters.inputs.scales.any():
        return plain
    most, base = _MOST_RUNS * min(problem.settings.effort or 1, 4), plain
    trials = [Trial(kind.name, kind.description, False, None, None) for kind in LEARNERS]
    with shelf.section() as scratch:
        withheld = kept.withheld if kept else plan_folds(problem, most)
        shards, withheld = shuffled(problem, withheld, most, scratch)
        raw = starts.without_output_warp(problem, plain.estimation.estimate.as_start())
        problem, learned = problem.sampled(unseen(shards)), kept
        if kept is None:
            if not (
                best := _most_promising(problem, plain.process, raw.parameters, shards[0], withheld)
            ):
                return plain.having_tried(trials)
            learned = _learn(problem, best, shards, withheld)
            if best.view.parameters is raw.parameters:
                again = {*starts.OUTPUT_WARPS, all_runs.NAME}
                earlier = [t for t in plain.estimation.trials if t.name not in again]
                base = refit(raw).having_tried(earlier, first=True)
    assert learned is not None
    process, trial = _judged(problem, plain.process, base.process, learned)
    trials = [*(each for each in trials if each.name != trial.name and not kept), trial]
    best = corrected(problem, base.estimation, process, without=base) if trial.accepted else plain
    return best.having_tried(trials)


def _most_promising(
    problem: Problem, plain: Process, raw: Parameters, shard: Shard, withheld: Withheld
) -> Learner | None:
    """If any is. Transforms that suit the process can hide a simple sum, so one tries without."""
    (runs, folds), tested = shard.load(), _tested(problem, withheld)
    if len(np.unique(tested.y)) < _FEWEST_TESTED:
        return None
    parameters, best, bar = plain.model.parameters, None, 1.0
    predicted = problem.leave_out(plain, plain.model.merger.separate(tested))[0].mean
    others = runs.take(~np.isin(folds, range(_TRIAL_FOLDS)))
    trial = _Trial(others, tested, parameters.output.inverse(predicted), problem.settings.seed)
    learners: list[tuple[type[Learner], View]] = [
        (kind, View(parameters, True)) for kind in LEARNERS
    ]
    if parameters.output.warp is not None and problem.settings.choose_warping:
        learners.insert(0, (Expansions, View(raw, False)))
    elif parameters.inputs.warp is not None:
        learners.insert(0, (Expansions, View(parameters, False)))
    for kind, view in learners:
        learner = kind(view, problem.extent.size, withheld.folds, problem.settings.effort)
        with stage(f"Trying {learner.description}"):
            if (promise := trial.promise(learner, _WORTH * bar)) < _WORTH * bar:
                best, bar = learner, promise
    return best


def _learn(problem: Problem, learner: Learner, shards: list[Shard], withheld: Withheld) -> Learned:
    member = partial(_member, learner, shards, problem.settings.seed)
    members = problem.executor.map(member, range(learner.members), "Learning a trend")
    u = learner.view(problem.sample.x[:_PROBES])
    redrawn = (
        np.where(alone, np.roll(u, 1, axis=0), u) for alone in np.eye(u.shape[1], dtype=bool)
    )
    usual = members[0](u)
    effects = np.array([np.std(members[0](each) - usual) for each in redrawn])
    return Learned(tuple(members), learner.view.warped, withheld, effects)


def _tested(problem: Problem, withheld: Withheld) -> Runs:
    runs = problem.sample
    return runs.take(withheld(runs.x, runs.row, runs.group) < _TRIAL_FOLDS).take(slice(_TRIAL_RUNS))


def _member(learner: Learner, shards: list[Shard], seed: int, k: int) -> Network | Expansion:
    first = k * len(shards) // learner.members
    turns = shards[first:] + shards[:first]
    loaders = [partial(shard.seen_by, learner.view, k % learner.folds) for shard in turns]
    return learner.member(loaders, (seed, k), None)


class _Trial(NamedTuple):
    """Runs to learn from, runs to test on, and what the process predicts for those."""

    training: Runs
    tested: Runs
    predicted: Floats
    seed: int

    def promise(self, learner: Learner, bar: float) -> float:
        """The error to expect, as a share of the process's. It stops once that is over `bar`."""
        view, output, actual = learner.view, learner.view.parameters.output, self.tested.y[:, 0]
        data = view(self.training.x), output(self.training.y[:, 0])
        u, old = view(self.tested.x), self.predicted - actual
        last, promise = _size(actual - actual.mean()), math.inf
        for k, rung in enumerate(learner.rungs):
            errors = output.inverse(learner.member([lambda: data], [self.seed], rung)(u)) - actual
            if not np.isfinite(error := _size(errors)):
                return math.inf
            ahead = _SLOWING * (len(learner.rungs) - 1 - k + learner.ahead)
            mixed = _size(old + _weight(old, errors) * (errors - old)) / _size(old)
            promise, last = min(error * min(error / last, 1) ** ahead / _size(old), mixed), error
            if promise >= bar:
                break
            if mixed < bar * _WORTH and isinstance(learner, LEARNERS[-1]):  # it has no rival left
                break
        return promise


def _size(errors: Floats) -> float:
    """Weighs the squares and the typical error as the judge does, without a model of variances."""
    typical = np.mean(np.log(errors**2 + 1e-300))
    return math.exp(math.log(np.mean(errors**2) + 1e-300) / 3 + typical / 6)


def _weight(old: Floats, new: Floats) -> float:
    """The share of `new` errors in the mixture with the least squares."""
    return float(np.clip(old @ (old - new) / (np.sum((old - new) ** 2) + 1e-300), 0, 1))


def _judged(
    problem: Problem, plain: Process, base: Process, learned: Learned
) -> tuple[Process, Trial]:
    """`base` under the trend, with its weight and its share of the variance, against `plain`.

    A prediction is linear in the weight, so the two ends give the best one.
    """
    sites = problem.held_out(slice(None), plain.model.parameters)
    actual = base.model.parameters.output(sites.y)

    def tested(process: Process) -> Tested:
        return Tested(process, sites.y, *problem.leave_out(process, sites))

    learned = replace(learned, weight=1.0, left=1.0)
    old, new = tested(base), tested(base.under(learned))
    if 0 < (weight := _weight(*(each.moments.mean - actual for each in (old, new)))) < _WHOLE:
        new = tested(base.under(learned := replace(learned, weight=weight)))
    scales, clear = old.moments.variance + old.moments.nugget, new.moments.doubt == 0
    before, after = (np.sum(clear * (t.moments.mean - actual) ** 2 / scales) for t in (old, new))
    learned = replace(learned, left=float(np.clip(after / (before + 1e-300), 1e-24, 1)))
    process = new.process.changed(learned=learned)
    new = replace(new, process=process, moments=new.moments.scaled(learned.left))
    words = next(kind.description for kind in LEARNERS if kind.name == learned.name)
    rivals = new, old if base is plain else tested(plain)
    ours, theirs = (with_levels(problem, each, problem.levels)[0] for each in rivals)
    wins = np.mean(ours.squares < theirs.squares) - 0.5  # which a few large errors cannot sway
    mostly = bool(wins > _CLEARLY * 0.5 / math.sqrt(len(actual)))
    return process, ours.against(theirs, learned.name, words, likelier=mostly)
