"""A copy's error bars: the emulator's, with the copy's own distance from it added."""

import numpy as np
from scipy.special import ndtr

from dask_svecchia.arrays import Floats
from dask_svecchia.distilled.networks import CopiedLaw, CopiedNetwork, InputFeatures
from dask_svecchia.distilled.teacher import Answers, Teacher
from dask_svecchia.distilled.training import recipe_for, trained

_LEAST = 1e-4  # of a usual variance: none is learned that is smaller
_EVEN = 0.03  # a variance whose logarithm varies by less is a constant
_FACTORS = np.geomspace(0.8, 20, 100)  # on the deviations that were learned
_SURPRISE = 8.0  # the most that a square counts, over its variance
_PROBES, _BEYOND = 256, 0.4  # so many points, up to so many widths outside the box


def with_deviations(
    law: CopiedLaw,
    teacher: Teacher,
    features: InputFeatures,
    fresh: Answers,
    work: float,
    generator: np.random.Generator,
) -> CopiedLaw:
    """From answers that the mean has not seen. The three trainings share the `work`."""
    x, recipe = fresh.x, recipe_for(16 if len(fresh.x) < 16384 else 32, work / 3)

    def learned(logs: Floats) -> CopiedNetwork:
        if logs.std() < _EVEN:
            return CopiedNetwork.constant(float(logs.mean()))
        return trained(features, x, logs, np.ones(len(x)), recipe, generator, 0.0)

    slopes, gaps = law.link.slope(t := law.mean(x)), law.means(x) - fresh.mean
    squares = (np.hypot(fresh.own, gaps) / slopes) ** 2
    free = fresh.like_runs & ~np.isin(law.means(x), [law.floor, law.ceiling])
    squares += _LEAST * np.median(squares[free]) if free.any() else 0.0
    squares += (1e-15 * abs(t).max()) ** 2 + 1e-60
    # The mean of a logarithm lies below the logarithm of the mean. A step of scoring mends that.
    rough = learned(np.log(squares))(x)
    rough += np.log(np.minimum(squares / np.exp(rough), _SURPRISE).mean())
    own = learned(rough + np.minimum(squares / np.exp(rough), _SURPRISE) - 1)
    factor = _covering(*(each[free] for each in (slopes * np.exp(own(x) / 2), gaps, fresh.own)))
    law = law._replace(own=(own := own.raised(2 * np.log(factor))))
    noises, least = ((fresh.whole / slopes) ** 2 - (fresh.own / slopes) ** 2), np.exp(own(x)) / 100
    if (noises > least).mean() > 0.01:
        law = law._replace(noise=learned(np.log(np.maximum(noises, least))))
    return law._replace(reach=_reach(law, teacher, x[:_PROBES], generator))


def _covering(said: Floats, gaps: Floats, own: Floats) -> float:
    """The least factor at which 95% intervals hold as much of the emulator's laws."""
    own = np.maximum(own, 1e-9 * said)
    for factor in _FACTORS if len(said) else [1.0]:
        ends = np.array([[-1.96], [1.96]]) * factor * said
        if np.diff(ndtr((gaps + ends) / own), axis=0).sum() >= 0.95 * len(said):
            break
    return float(factor)


def _reach(law: CopiedLaw, teacher: Teacher, x: Floats, generator: np.random.Generator) -> float:
    """How fast the deviation must grow outside the box, to span the emulator's answers there."""
    region, x = teacher.region, x.copy()
    free, least = np.setdiff1d(region.domain.free, [*region.levelled]), teacher.spread
    if not len(free):
        return least / law.link.scale
    beyond = generator.uniform(_BEYOND / 2, _BEYOND, len(x))
    for row, i in enumerate(generator.choice(free, len(x))):
        ends, side = (measure := region.measure(i))(region.bounds[i]), generator.integers(2)
        x[row, i] = measure.inverse(ends[side] + beyond[row] * (ends[side] - ends[1 - side]))
    mean, _, own, _ = teacher.at(x)
    said = law.link.slope(law.mean(x)) * np.exp(law.own(x) / 2)
    needed = np.nan_to_num(np.hypot(own, law.means(x) - mean) - said) / beyond**2
    return float(np.clip(np.quantile(needed, 0.8), least, 100 * least)) / law.link.scale
