"""Train a trend under a finished process, and judge it on runs that its members never saw."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.threads import shared_map
from dask_svecchia.fit import all_runs, starts
from dask_svecchia.fit.checkpoint import KeptStage
from dask_svecchia.fit.diagonal import best_diagonal_of
from dask_svecchia.fit.error_bars import Corrected
from dask_svecchia.fit.learning.error_bars import corrected_under
from dask_svecchia.fit.learning.learners import (
    DESCRIPTIONS,
    LEARNING,
    Learner,
    Loaders,
    Networks,
    RegionalNetworks,
)
from dask_svecchia.fit.learning.regional import regional
from dask_svecchia.fit.learning.screening import WORTH, best_weight, most_promising
from dask_svecchia.fit.learning.shards import Shard, plan_folds, shuffled, unseen
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.selection import Trial, hear
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.starts import Start
from dask_svecchia.fit.tested import Tested
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.solvers.fewer import Fewer
from dask_svecchia.model.solvers.solver import USUAL_NEIGHBORS, Solver
from dask_svecchia.model.terms.expansion import Expansion
from dask_svecchia.model.terms.learned import Features, Learned, TrendMember, Withheld
from dask_svecchia.model.terms.network import Network
from dask_svecchia.storage.scratch import Scratch

SHARED = "a trend shared with other species"

_FEWEST_RUNS = 50
_MOST_RUNS, _MOST_BUDGETS = 2**21, 4  # the runs that each standard budget learns from
_WHOLE = 0.9  # a weight above this is taken as 1
_LUCK = 0.6  # over the root of the runs tested: the risk that it must save, as it is slower
_WILD = -1.0  # that of the finished model, whose error bars are cautious
_FEWER, _SPARED = (20, 48), 0.1  # neighbours, and the risk that they may add; half that of RMSE
_WEIGHINGS = (1.0, 1.0), (3.0, 100.0), (10.0, 1.0), (30.0, 1.0)  # see `Fewer`
_PROBES = 200


def most_runs(settings: Settings) -> int:
    """How many a trend learns from."""
    return _MOST_RUNS * min(settings.effort.budgets, _MOST_BUDGETS)


def with_learned(
    problem: Problem,
    plain: Corrected,
    scratch: Scratch,
    refit: Callable[[Start], Corrected],
    bar: float = 1.0,
) -> Corrected:
    """The better of `plain` and a process under a new trend.

    `refit` finishes the process from another start, for a trend that wants the output unwarped.
    A trend is trained only if it promises to bring the error below the share `bar`, and the second
    kind only if the first then falls short of that one's promise.
    """
    estimate, raw = plain.estimation.estimate, None
    if problem.extent.size < _FEWEST_RUNS or not estimate.parameters.inputs.scales.any():
        return plain
    if estimate.parameters.output.warp and problem.settings.choose_warping:
        raw = starts.without_output_warp(problem, estimate.as_start())
    most, best, left = most_runs(problem.settings), plain, math.inf
    trials = {name: Trial(name, words, False) for name, words in DESCRIPTIONS.items()}
    with scratch.section() as section:
        shards, withheld = shuffled(problem, plan_folds(problem, most), most, section)
        problem = problem.sampled(unseen(shards))
        entries = problem, plain.process, raw and raw.parameters, shards[0], withheld, bar
        for learner, promise in problem.kept("learners", partial(most_promising, *entries)):
            worth = promise < WORTH * left
            if learned := worth and _trained(problem, learner, shards, withheld, section):
                base = _unwarped(plain, refit(raw)) if raw and not learned.warped else plain
                best = better(problem, best, base, learned)
                trial = best.estimation.trials[-1]
                trials[trial.name] = replace(trial, accepted=False)
                left = (trial.accepted and trial.rmse_ratio) or left
    told = {trial.name for trial in best.estimation.trials}
    return best.having_tried([trial for name, trial in trials.items() if name not in told])


def _unwarped(plain: Corrected, raw: Corrected) -> Corrected:
    """`raw`, with those trials of `plain` that still hold."""
    again = {*starts.OUTPUT_WARPS, *all_runs.TRIALS, *(t.name for t in raw.estimation.trials)}
    return raw.having_tried([t for t in plain.estimation.trials if t.name not in again], first=True)


def with_kept(problem: Problem, plain: Corrected, kept: Learned, scratch: Scratch) -> Corrected:
    """The better of `plain` and a process under a trend that was learned before runs were added."""
    problem = blind_sample(problem, [plain.process.under(kept)], scratch)
    return better(problem, plain, plain, kept)


def blind_sample(problem: Problem, processes: Sequence[Process], scratch: Scratch) -> Problem:
    """With a sample of runs that the learned trends of these processes all held back, if any."""
    trends = filter(None, (process.model.term(Learned) for process in processes))
    if not (rules := sorted((each.withheld for each in trends), key=lambda r: r.folds * r.share)):
        return problem
    with scratch.section() as section:  # they draw the same lots, so the least lies in the others
        return problem.sampled(unseen(shuffled(problem, rules[0], _MOST_RUNS, section)[0]))


def _trained(
    problem: Problem, learner: Learner, shards: list[Shard], withheld: Withheld, scratch: Scratch
) -> Learned | None:
    whole = isinstance(learner, Networks) and regional(problem, learner, shards, withheld, scratch)
    if not whole and isinstance(learner, RegionalNetworks):
        return None
    members, view = [whole] if whole else _members(problem, learner, shards), learner.view
    effects = effects_of(members[0], view, problem)
    return Learned(tuple(members), view.warped, view.parameters.beta, withheld, effects)


def _members(problem: Problem, learner: Learner, shards: list[Shard]) -> Sequence[TrendMember]:
    member = partial(_member, learner, shards, problem.settings.seed)
    stages = [(k, problem.checkpoint.next("member")) for k in range(learner.members)]
    members = problem.executor.map(member, stages, LEARNING)
    return learner.together(members, [_loaders(learner, shards, k) for k in range(len(members))])


def effects_of(member: Callable[[Floats], Floats], view: Features, problem: Problem) -> Floats:
    """See `Learned.effects`."""
    u = view(problem.sample.x[:_PROBES])
    usual, others = member(u), np.roll(u, 1, axis=0)
    changes = (member(np.where(k, others, u)) - usual for k in np.eye(u.shape[1], dtype=bool))
    return np.array([np.std(change) for change in changes])


def _member(
    learner: Learner, shards: list[Shard], seed: int, turn: tuple[int, KeptStage]
) -> Network | Expansion:
    k, kept = turn
    return kept(partial(learner.member, _loaders(learner, shards, k), (seed, k), None))


def _loaders(learner: Learner, shards: list[Shard], k: int) -> Loaders:
    first = k * len(shards) // learner.members
    turns = shards[first:] + shards[:first]
    return [partial(shard.seen_by, learner.view, k % learner.folds) for shard in turns]


def better(
    problem: Problem, plain: Corrected, base: Corrected, learned: Learned, toll: float = 0.0
) -> Corrected:
    """`plain`, or `base` under the trend. A `toll` takes the place of the usual one."""
    sites = problem.held_out(slice(None), plain.process.model.parameters)
    toll = toll or _LUCK / len(sites.y) ** 0.5
    names = learned.name, DESCRIPTIONS.get(learned.name, SHARED)
    tested = partial(Tested.on, problem, sites)
    new = _weighed(old := tested(base.process.unmeasured()), learned, sites)
    old = old if base is plain else tested(plain.process.unmeasured())
    trial, best = hear(old.evidence, new.evidence, *names, toll), plain
    if trial.accepted:  # far from the runs its error bars widen, which a warp can blow up
        found = corrected_under(problem, base, _with_fewer(new, sites))
        trial = replace(trial, accepted=hear(plain.evidence, found.evidence, toll=_WILD).accepted)
        best = found if trial.accepted else plain
    return best.having_tried([trial])


def _with_fewer(usual: Tested, sites: Sites) -> Process:
    """A trend leaves little that far neighbours could explain, and they are most of the work."""
    process = usual.process
    if type(process.model.solver) is Solver and process.m == USUAL_NEIGHBORS:
        for count in _FEWER:
            each = [process.changed(solver=Fewer(count, *way)) for way in _WEIGHINGS]
            tested = shared_map(partial(Tested.on, usual.problem, sites), each)
            tried = min(tested, key=lambda one: one.rough_error)
            trial = hear(usual.evidence, tried.evidence, toll=-_SPARED)
            if trial.accepted and (trial.rmse_ratio or 1) < 1 + _SPARED / 2:
                return tried.process
    return process


def _weighed(old: Tested, learned: Learned, sites: Sites) -> Tested:
    """The process under the trend, with its weight, its share of the variance and its nugget.

    A prediction is linear in the weight, so the two ends give the best one. But the whole trend
    may leave only noise, which the process can then smooth over.
    """
    problem, actual = old.problem, old.process.model.parameters.output(old.y)
    before, count = old.moments.mean - actual, 1 / (old.moments.variance + old.moments.nugget)

    def under(weight: float) -> tuple[Tested, Floats]:
        term = replace(learned, weight=weight, left=1.0, nugget=0.0)
        tested = Tested.on(problem, sites, old.process.under(term))
        counts, errors = (tested.moments.doubt == 0) * count, tested.moments.mean - actual
        left = float(np.clip(counts @ errors**2 / (counts @ before**2 + 1e-300), 1e-24, 1))
        process = tested.process.changed(terms=(replace(term, left=left),))
        scaled = replace(tested, process=process, moments=tested.moments.shrunk(left))
        return best_diagonal_of(scaled, sites), errors

    whole, errors = under(1.0)
    if not 0 < (weight := best_weight(before, errors)) < _WHOLE:
        return whole
    part = under(weight)[0]
    return part if hear(whole.evidence, part.evidence).accepted else whole
