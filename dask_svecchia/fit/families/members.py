"""Which outputs may share a covariance, and each one's fit under its family's."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.fit import remarks, starts
from dask_svecchia.fit.all_runs import sharpened
from dask_svecchia.fit.error_bars import corrected
from dask_svecchia.fit.families.family import Family, Solved
from dask_svecchia.fit.fisher_scoring import Estimate
from dask_svecchia.fit.outliers import may_be_wild, suspects_of
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.record import Fit, record
from dask_svecchia.fit.remote import with_remote
from dask_svecchia.fit.selection import Trial
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.stages import Estimation
from dask_svecchia.likelihood.log_likelihood import Likelihood
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.solvers.all_runs import AllRuns
from dask_svecchia.model.solvers.dense import MOST_DENSE
from dask_svecchia.model.terms.trend import Trend

FEWEST_OUTPUTS, _FEWEST_RUNS = 8, 25


class Relative(NamedTuple):
    """An output, with the plain parameters that standardise it."""

    problem: Problem
    plain: Parameters
    repeats: int


def may_share(settings: Settings) -> bool:
    """Whether the settings leave the model to the search, and allow it to spare some outputs."""
    searches = settings.extended and settings.choose_warping and settings.fidelity is None
    noisy = settings.nugget != 0  # or else each output's repeats must be checked
    return (
        searches
        and noisy
        and settings.trend.form == "constant"
        and settings.effort.least_search > 0
    )


def kindred(problems: Iterable[Problem]) -> list[list[Problem]]:
    """Those sets of outputs that have the same runs, if one factor could serve each set."""
    found: dict[bytes, list[Problem]] = {}
    for each in problems:
        usual = each.extent.varies[-1] and each.extent.varies[:-1].any() and not each.piled.any()
        usual = usual and each.name not in each.settings.offers
        if usual and each.extent.size >= _FEWEST_RUNS and not (each.known_noise or each.grouped):
            found.setdefault(each.sample.row.tobytes(), []).append(each)
    return [each for each in found.values() if len(each) >= FEWEST_OUTPUTS]


def gathered(problems: Sequence[Problem]) -> tuple[list[Relative], Family] | None:
    """The outputs as one family, with a start. None if replicates tell each its own noise."""
    first, active = problems[0], problems[0].extent.varies[:-1]
    size, repeats = first.settings.effort.pooled_runs, first.count_repeats(active)
    size = min(size, first.settings.n_fit or size)
    if repeats and any(each.merger(active)(each.sample).within.any() for each in problems):
        return None
    smooth = {"nu": 2.5} if first.settings.choose_nu else {}
    fresh = {"log inputs"} & {*starts.fresh_starts(first)}
    start = starts.plain(first.having(trend=Trend("zero"), **smooth), active, fresh)
    conditioner = replace(first.on_sample(size, active).conditioner, whole=True)
    sites = first.merger(active)(first.sample.take(slice(size)))
    sites = sites._replace(runs=np.ones(len(sites.y)))
    ranked = np.argsort(first.sample.row)
    at = ranked[np.searchsorted(first.sample.row[ranked], sites.row)]

    options = [(k, plain) for k, each in enumerate(problems) for plain in _plain(each)]
    y = [problems[k].sample.y[at, 0] for k, _ in options]
    outputs = np.column_stack(
        [plain.output(own) for (_, plain), own in zip(options, y, strict=True)]
    )
    fits = Solved.of(start.parameters, sites, outputs).log_likelihoods
    fits += [np.log(p.output.slope(own)).sum() for (_, p), own in zip(options, y, strict=True)]
    best = {options[i][0]: i for i in np.argsort(fits, kind="stable").tolist()}
    chosen = [best[k] for k in range(len(problems))]

    spreads = np.array([np.std(y[i]) for i in chosen])
    sizes = spreads / spreads.max() if first.cells.dataset.commensurate else np.ones(len(chosen))
    unknown = Likelihood(start.parameters, 0.0, np.empty(0), np.empty((0, 0)), len(at), 0)
    estimate, places = Estimate(unknown, start.free, 0, ""), np.arange(len(chosen))
    steps = tuple((name, starts.FRESH[name]) for name in fresh)
    family = Family(conditioner, sites, places, outputs[:, chosen], sizes, estimate, 1.0, steps)
    return [
        Relative(p.beside(first), options[i][1], repeats)
        for p, i in zip(problems, chosen, strict=True)
    ], family


def _plain(problem: Problem) -> list[Parameters]:
    """Of the output as it is, and of its logarithm if it spans decades."""
    logs = [(), *[("log",)] * ("log" in starts.fresh_starts(problem))]
    return [starts.plain(problem, problem.extent.varies[:-1], each).parameters for each in logs]


def followers(family: Family, members: Sequence[Relative], kin: int) -> list[Fit | None]:
    """The fits of its `members`, which are some of `kin`. None for one that needs a search."""
    shared, found = family.estimate.parameters, []
    solved = Solved.of(shared, family.sites, family.outputs)
    own = zip(members, solved.means, solved.variances, solved.log_likelihoods, strict=True)
    for (member, mean, variance, value), t in zip(own, family.outputs.T, strict=True):
        output, trend = member.plain.output, member.plain.trend
        parameters = replace(
            shared, output=output, trend=trend, variance=variance + 1e-30, beta=np.array([mean])
        )
        value += np.log(output.slope(output.inverse(t))).sum()
        likelihood = family.estimate.likelihood._replace(
            parameters=parameters, value=value, runs=len(t)
        )
        found.append(_follower(family, member, likelihood, kin))
    return found


def _follower(family: Family, member: Relative, likelihood: Likelihood, kin: int) -> Fit | None:
    problem, parameters = member.problem, likelihood.parameters
    steps = *[("log", starts.FRESH["log"])] * bool(parameters.output.warp), *family.steps
    trials = [Trial(name, words, True) for name, words in steps]
    estimation = Estimation(
        family.estimate._replace(likelihood=likelihood), trials, likelihood.runs
    )
    process = problem.bounded_process(parameters)
    if problem.extent.size - member.repeats <= MOST_DENSE:
        process = process.changed(solver=AllRuns())
    curves = bool(problem.settings.effort.budgets)  # they would be most of a quick fit's time
    found = corrected(problem, estimation, process, family.independent**-0.5, curves)
    if may_be_wild(found) and suspects_of(problem):
        return None
    facts = record(problem, found, member.repeats, False, remarks.doubts(problem, found))
    if parameters.output.warp and not (facts.own_rmse or 0) < np.std(found.held_out.y):
        return None  # the logarithm blows its error bars up
    return with_remote(
        problem, Fit(sharpened(found.process), replace(facts, family=kin), found.held_out)
    )
