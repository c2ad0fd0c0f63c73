"""Grow a network until its means are close enough to the emulator's, or the work is spent."""

from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.distilled.networks import CopiedLaw, InputFeatures, OutputLink
from dask_svecchia.distilled.teacher import Answers, Teacher
from dask_svecchia.distilled.training import Size, trained

FIRST_WORK = 0.25e6
"""That of the smallest network."""

_FINE = 3e-4  # of the spread: an emulator that errs by less is taken to err by so much
_QUIET = 0.5  # likewise for the error of the mean response, as a share of that of a noisy run
_WILD = 4.0  # a point counts as at most so many of its own deviations away
_PACE = 3.0  # the work goes as about this power of the distance
_STALLED, _NEARLY = 0.85, 1.5  # a network that gains so little, and is so near, is the last
_GROWTH = 4.0  # the least, from one network to the next


class CopiedMean(NamedTuple):
    law: CopiedLaw
    share: float  # its distance over the emulator's error
    points: int  # that it learned from


def grown(
    teacher: Teacher,
    features: InputFeatures,
    check: Answers,
    share: float,
    budget: float,
    generator: np.random.Generator,
) -> CopiedMean:
    """The best of ever larger networks. None follows one that is within this `share`."""
    lessons = Answers._make(each[:0] for each in check)

    def trial(link: OutputLink, size: Size) -> CopiedMean:
        t, weights = link(lessons.target), teacher.importance(lessons, link)
        past = min(np.ptp(t), 2.0)
        network = trained(features, lessons.x, t, weights, size.recipe, generator, past)
        law = CopiedLaw(network, link, *teacher.bounds)
        return CopiedMean(law, _share(teacher, law, check), len(t))

    work, links, trials = FIRST_WORK, teacher.links(check), list[CopiedMean]()
    while True:
        size = Size.within(work, teacher.work, len(lessons.x))
        if more := size.points - len(lessons.x):
            lessons = lessons.joined(teacher.answers(more, 2 + len(trials)))
        before = min((each.share for each in trials), default=np.inf)
        trials += [trial(link, size) for link in links]
        best, budget = min(trials, key=lambda each: each.share), budget - work * len(links)
        stalled = _STALLED * before < best.share < _NEARLY * share
        if best.share <= share or stalled or budget < 2 * work:
            return best
        # A small network misjudges how much is needed, so the steps are short at first.
        wanted = work * np.clip((best.share / share) ** _PACE, _GROWTH, 8 * work / FIRST_WORK)
        links, work = [best.law.link], wanted if budget > 3 * wanted else budget


def _share(teacher: Teacher, law: CopiedLaw, check: Answers) -> float:
    """The larger of two: in root mean square, and point by point against the error bars there.

    The second sees the small values of an output that spans decades.
    """
    t, weights = law.link(check.mean), teacher.importance(check, law.link) * check.usual

    def typical(values: Floats) -> float:
        return float(np.sqrt(np.average(values**2, weights=weights)))

    gaps, least = law.means(check.x) - check.mean, max(_FINE * teacher.spread, teacher.idle)
    whole = min(typical(check.whole), teacher.error)
    overall = typical(gaps) / max(np.clip(typical(check.own), _QUIET * whole, whole), least)
    fine = np.maximum(_FINE * t.std() * law.link.slope(t), teacher.idle) + 1e-9 * teacher.spread
    local = typical(np.minimum(abs(gaps) / np.hypot(check.whole, fine), _WILD))
    return float(np.nan_to_num(max(overall, local), nan=np.inf))
