"""Train a trend under a finished process, and judge it on runs that its members never saw."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.fit import all_runs, starts
from dask_svecchia.fit.error_bars import Corrected
from dask_svecchia.fit.judge import CLEARLY, Tested, Trial, with_levels
from dask_svecchia.fit.learning.error_bars import corrected_under
from dask_svecchia.fit.learning.learners import DESCRIPTIONS, Learner
from dask_svecchia.fit.learning.screening import best_weight, most_promising
from dask_svecchia.fit.learning.shards import Shard, plan_folds, shuffled, unseen
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.starts import Start
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.expansion import Expansion
from dask_svecchia.model.terms.learned import Learned, Withheld
from dask_svecchia.model.terms.network import Network
from dask_svecchia.storage.scratch import Scratch

_FEWEST_RUNS = 100
_MOST_RUNS, _MOST_BUDGETS = 2**21, 4  # the runs that each standard budget learns from
_WHOLE = 0.9  # a weight above this is taken as 1
_CLEARLY = 4.0  # standard errors, for the share of the runs on which the trend does better
_LIKELY = 1.5  # and for its gain in log score
_BETWEEN = 1.25  # between levels, the error is known only to about this factor
_SLIGHT = 0.99  # of the error: a trend that leaves more must score clearly better
_PROBES = 200


def with_learned(
    problem: Problem, plain: Corrected, scratch: Scratch, refit: Callable[[Start], Corrected]
) -> Corrected:
    """The better of `plain` and a process under a new trend.

    `refit` finishes the process from another start, for a trend that wants the output unwarped.
    """
    estimate, raw, base = plain.estimation.estimate, None, plain
    if problem.extent.size < _FEWEST_RUNS or not estimate.parameters.inputs.scales.any():
        return plain
    if estimate.parameters.output.warp and problem.settings.choose_warping:
        raw = starts.without_output_warp(problem, estimate.as_start())
    most = _MOST_RUNS * min(problem.settings.effort.budgets, _MOST_BUDGETS)
    refusals = [Trial(name, words, False, None, None) for name, words in DESCRIPTIONS.items()]
    with scratch.section() as section:
        shards, withheld = shuffled(problem, plan_folds(problem, most), most, section)
        problem = problem.sampled(unseen(shards))
        learner = most_promising(
            problem, plain.process, raw and raw.parameters, shards[0], withheld
        )
        if learner is None:
            return plain.having_tried(refusals)
        learned = _trained(problem, learner, shards, withheld)
    if raw and not learned.warped:
        again = {*starts.OUTPUT_WARPS, *all_runs.TRIALS}
        earlier = [trial for trial in plain.estimation.trials if trial.name not in again]
        base = refit(raw).having_tried(earlier, first=True)
    others = [trial for trial in refusals if trial.name != learned.name]
    return _better(problem, plain, base, learned).having_tried(others)


def with_kept(problem: Problem, plain: Corrected, kept: Learned, scratch: Scratch) -> Corrected:
    """The better of `plain` and a process under a trend that was learned before runs were added."""
    problem = blind_sample(problem, [plain.process.under(kept)], scratch)
    return _better(problem, plain, plain, kept)


def blind_sample(problem: Problem, processes: Sequence[Process], scratch: Scratch) -> Problem:
    """With a sample of runs that the learned trends of these processes all held back, if any."""
    trends = filter(None, (process.model.term(Learned) for process in processes))
    if not (rules := sorted((each.withheld for each in trends), key=lambda r: r.folds * r.share)):
        return problem
    with scratch.section() as section:  # they draw the same lots, so the least lies in the others
        return problem.sampled(unseen(shuffled(problem, rules[0], _MOST_RUNS, section)[0]))


def _trained(
    problem: Problem, learner: Learner, shards: list[Shard], withheld: Withheld
) -> Learned:
    member, view = partial(_member, learner, shards, problem.settings.seed), learner.view
    members = problem.executor.map(member, range(learner.members), "Learning a trend")
    u = view(problem.sample.x[:_PROBES])
    usual, others = members[0](u), np.roll(u, 1, axis=0)
    changes = (members[0](np.where(k, others, u)) - usual for k in np.eye(u.shape[1], dtype=bool))
    effects = np.array([np.std(change) for change in changes])
    return Learned(tuple(members), view.warped, view.parameters.beta, withheld, effects)


def _member(learner: Learner, shards: list[Shard], seed: int, k: int) -> Network | Expansion:
    first = k * len(shards) // learner.members
    turns = shards[first:] + shards[:first]
    loaders = [partial(shard.seen_by, learner.view, k % learner.folds) for shard in turns]
    return learner.member(loaders, (seed, k), None)


def _better(problem: Problem, plain: Corrected, base: Corrected, learned: Learned) -> Corrected:
    """`plain`, or `base` under the trend."""
    sites = problem.held_out(slice(None), plain.process.model.parameters)

    def tested(process: Process) -> Tested:
        return Tested(process, sites.y, *problem.leave_out(process, sites))

    new, learned = _weighed(old := tested(base.process.unmeasured()), learned, tested)
    old = old if base is plain else tested(plain.process.unmeasured())
    trial = _verdict(problem, old, new, learned.name)
    best = corrected_under(problem, base, new.process, learned) if trial.accepted else plain
    return best.having_tried([trial])


def _weighed(
    old: Tested, learned: Learned, tested: Callable[[Process], Tested]
) -> tuple[Tested, Learned]:
    """The process under the trend, with its best weight and its share of the variance.

    A prediction is linear in the weight, so the two ends give the best one.
    """
    actual, learned = (
        old.process.model.parameters.output(old.y),
        replace(learned, weight=1.0, left=1.0),
    )
    new, before = tested(old.process.under(learned)), old.moments.mean - actual
    if 0 < (weight := best_weight(before, new.moments.mean - actual)) < _WHOLE:
        new = tested(old.process.under(learned := replace(learned, weight=weight)))
    counts = (new.moments.doubt == 0) / (old.moments.variance + old.moments.nugget)
    left = counts @ (new.moments.mean - actual) ** 2 / (counts @ before**2 + 1e-300)
    learned = replace(learned, left=float(np.clip(left, 1e-24, 1)))
    process, moments = new.process.changed(terms=(learned,)), new.moments.scaled(learned.left)
    return replace(new, process=process, moments=moments), learned


def _verdict(problem: Problem, old: Tested, new: Tested, name: str) -> Trial:
    """In place of a likelihood, the second witness is a score that no one wild run can decide.

    That is on how many runs the trend wins, or else the log score by itself.
    """
    gains, root = old.losses.scores - new.losses.scores, math.sqrt(len(old.y))
    wins = np.mean(new.losses.squares < old.losses.squares) - 0.5
    mostly = bool(wins > _CLEARLY * 0.5 / root or gains.mean() > _LIKELY * gains.std() / root)
    trial = new.losses.against(old.losses, name, DESCRIPTIONS[name], likelier=mostly)
    if (trial.rmse_ratio or 0) > _SLIGHT and gains.sum() < CLEARLY:  # not worth its cost to predict
        return replace(trial, accepted=False)
    if not (trial.accepted and problem.levels):
        return trial
    # A flexible trend is free to swing between the levels, where no run can show it.
    ours, theirs = (with_levels(problem, t, problem.levels)[0].squares.mean() for t in (new, old))
    return replace(trial, accepted=bool(ours < _BETWEEN**2 * theirs))
