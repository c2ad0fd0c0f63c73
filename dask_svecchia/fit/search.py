"""The search for a model: unlike starts, routes through the parts, and a walk in smoothness.

Every model on the way is a candidate, the plain one first. Each stage sets out from the leaders so
far, and one last selection among them all decides.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain

from dask_svecchia.execution.threads import shared_map
from dask_svecchia.fit import starts
from dask_svecchia.fit.fisher_scoring import Estimate
from dask_svecchia.fit.obstacles import OUTPUT_WARP, obstacles
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.race import Found, Race, merit
from dask_svecchia.fit.selection import Model, Trial, central, ranked, select, trials_of
from dask_svecchia.model.parts import FURTHER, PARTS
from dask_svecchia.model.parts.part import Part

_LADDER = (0.5, 1.5, 2.5, 3.5, math.inf)


def search(problem: Problem, size: int) -> tuple[Estimate, list[Trial], int]:
    """The best model from at most `size` runs, what was tried, and how many runs it used."""
    race, width = Race.among(problem, size), problem.settings.effort.width
    pool = _starts(race)
    routes = [*zip(ranked(pool), _orders(problem), strict=False)][:width]
    pool += chain(*shared_map(lambda route: race.along(*route), routes))
    pool += race.along(select(pool), [FURTHER, FURTHER])
    if problem.settings.choose_nu:
        pool += _walk(race, select(pool))
    # The likeliest has often the most still to gain, so it goes on beside the leader.
    leader, *others = ranked(pool)
    likeliest = max(pool, key=lambda each: merit(each.model))
    finalists = [*dict.fromkeys([leader, likeliest, *others])][:width]
    finished = shared_map(partial(race.finished, size), finalists)

    winner = central(pool := pool + finished, race.tested)
    trials = [*trials_of(winner, pool)]
    ignored = (part for part in (*PARTS.values(), FURTHER) if part in race.ignored)
    told = {trial.name for trial in trials}
    trials += (Trial(p.name, p.description, False) for p in ignored if p.name not in told)
    return winner.model, trials, size if winner in finished else race.size


def _starts(race: Race) -> list[Found]:
    """The plain model, and those that no climb from it would reach, each on top of the leader."""
    if not (fresh := starts.fresh_starts(race.problem)):
        plain, short = shared_map(race.started, [(), (starts.SHORT,)])
        return [first := race.entered(plain), race.entered(short, starts.SHORT, first)]
    pool = [race.entered(race.started(()))]
    for name in [*fresh, starts.SHORT]:
        leader = select(pool)
        found = race.started((*(each.name for each in leader.lineage), name))
        pool.append(race.entered(found, name, leader))
    return pool


def _orders(problem: Problem) -> list[list[Part]]:
    """The automatic parts, in an order for each route. Which comes first decides where it ends."""
    settings, barred = problem.settings, OUTPUT_WARP in obstacles(problem)
    parts = [PARTS[name] for name in settings.parts if settings.choose_warping]
    parts = [part for part in parts if not (part.moves_output and barred)]
    return [parts, parts[1:] + parts[:1]]


def walked(base: Model, nu: float, step: Callable[[Model, float], Model]) -> Model:
    """Up the smoothnesses from `nu` while that helps; or, if the first step does not, down.

    `step` gives the better of a model and the same with another smoothness.
    """
    best, here = base, _LADDER.index(nu)
    for rungs in (_LADDER[here + 1 :], _LADDER[:here][::-1]):
        for rung in rungs:
            if (better := step(best, rung)) is best:
                break
            best = better
        if best is not base:
            break
    return best


def _walk(race: Race, base: Found) -> list[Found]:
    found: list[Found] = []

    def step(best: Found, nu: float) -> Found:
        found.append(race.with_smoothness(best, nu))
        return select([best, found[-1]])

    walked(base, base.model.parameters.nu, step)
    return found
