"""Estimate one covariance for all the outputs, and split them for as long as that pays."""

from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit import climbs, starts
from dask_svecchia.fit.families.family import Family
from dask_svecchia.fit.race import smoothness_in_words
from dask_svecchia.fit.search import walked
from dask_svecchia.fit.settings import Settings
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.parts import PARTS

_BUDGET = 12  # evaluations for a climb that moves everything
_SLIGHT = 0.1  # however accurate an output is, its gain counts for this share of the usual one's
_TOLL = 0.01  # the share of the error that a change must save


def worth(gains: Floats, errors: Floats, usual: float) -> Floats:
    """Falls in the logarithm of some outputs' errors, weighted as in the mean of the errors."""
    return gains * np.maximum(errors / usual, _SLIGHT)


def families_of(everyone: Family, settings: Settings, executor: Executor) -> list[Family]:
    """From a family that has a start and no estimate yet."""
    done: list[Family] = []
    growing = [_walked(settings, _extended(settings, everyone.climbed(everyone.start, _BUDGET)))]
    while growing:
        usual = float(np.mean(np.concatenate([each.errors for each in done + growing])))
        least = settings.effort.least_split * len(everyone.members)
        halves = [_halves(each, usual, least) for each in growing]
        sides = [half for pair in halves for half in pair]
        found = iter(executor.map(partial(_apart, settings), sides, "Parting unlike outputs"))
        parents, growing = growing, []
        for parent, old in zip(parents, halves, strict=True):
            new = [next(found) for _ in old]
            if any(b.risk < a.risk - _TOLL for a, b in zip(old, new, strict=True)):
                growing += new
            else:
                done.append(parent)
    return executor.map(Family.settled, done)


def _halves(family: Family, usual: float, least: float) -> list[Family]:
    """None if they would not be worth the `least`."""
    if len(family.members) < 2:
        return []
    side, gains = family.halves()
    if side.all() or not worth(gains, family.errors, usual).sum() >= least:
        return []
    return [family.some(side), family.some(~side)]


def _apart(settings: Settings, half: Family) -> Family:
    start = half.start if "mixing" in half.start.free else starts.loosened(half.start)
    found = _extended(settings, _better(half, half.climbed(start, _budget(settings))))
    return _walked(settings, found) if settings.effort.budgets else found


def _budget(settings: Settings) -> float:
    return _BUDGET * settings.effort.polish


def _extended(settings: Settings, family: Family) -> Family:
    """With each transform of the inputs that it lacks, and that helps."""
    for part in (PARTS[name] for name in settings.parts):
        if not (part.moves_output or part in family.start.free.parts):
            start = family.with_part(part)
            if len(start.free.names) > len(family.start.free.names):
                share = 1 if "mixing" in start.free else 0.5
                new = family.climbed(start, share * _budget(settings))
                family = _better(family, new, part.name, part.description)
    return family


def _walked(settings: Settings, family: Family) -> Family:
    def step(best: Family, nu: float) -> Family:
        start = starts.with_smoothness(best.start, nu)
        moving = Free({array: start.free[array] for array in climbs.SCALES})
        return _better(best, best.climbed(start, _BUDGET / 4, moving), *smoothness_in_words(nu))

    return walked(family, family.start.parameters.nu, step) if settings.choose_nu else family


def _better(old: Family, new: Family, name: str = "", words: str = "") -> Family:
    if not new.risk < old.risk - _TOLL:
        return old
    return replace(new, steps=(*old.steps, (name, words))) if name else new
