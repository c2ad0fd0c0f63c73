"""A copy's error bars: the emulator's, with the copy's own distance from it added."""

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.distilled.networks import CopiedLaw, CopiedNetwork, InputFeatures
from dask_svecchia.distilled.teacher import Answers, Teacher
from dask_svecchia.distilled.training import recipe_for, trained

_LEAST = 1e-4  # of a usual variance: none is learned that is smaller
_EVEN = 0.03  # a variance whose logarithm varies by less is a constant
_SURPRISE, _OUTLIER = 12.0, 100.0  # the most that a square counts, over its variance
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

    slopes = law.link.slope(t := law.mean(x))
    squares = (np.hypot(fresh.own, law.means(x) - fresh.mean) / slopes) ** 2
    squares += _LEAST * np.quantile(squares[fresh.usual], 0.75) + (1e-15 * abs(t).max()) ** 2
    squares += 1e-60
    # The mean of a logarithm lies below the logarithm of the mean. A step of scoring mends that.
    rough = _levelled(learned(np.log(squares)), x, squares)(x)
    own = learned(rough + np.minimum(squares / np.exp(rough), _SURPRISE) - 1)
    law = law._replace(own=(own := _levelled(own, x, squares)))
    noises, least = ((fresh.whole / slopes) ** 2 - (fresh.own / slopes) ** 2), np.exp(own(x)) / 100
    if (noises > least).mean() > 0.01:
        law = law._replace(noise=learned(np.log(np.maximum(noises, least))))
    return law._replace(reach=_reach(law, teacher, x[:_PROBES], generator))


def _levelled(logs: CopiedNetwork, x: Floats, squares: Floats) -> CopiedNetwork:
    """Moved, so that the squares are on average as large as it says."""
    ratios, factor = squares / np.exp(logs(x)), 1.0
    for _ in range(8):
        factor = float(np.minimum(ratios, _OUTLIER * factor).mean())
    return logs.raised(np.log(factor))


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
