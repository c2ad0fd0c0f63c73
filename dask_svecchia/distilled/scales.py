"""The scales on which a network sees a process's inputs."""

import math

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.distilled.networks import Asinh, InputFeatures
from dask_svecchia.distilled.teacher import Answers, Teacher

_PROBES = 64
_BENT = 1.5  # a warp whose slope changes by less than the exponential of this needs no feature
_PAST_STRAIGHT, _PAST_BENT = 1.0, 0.05  # how far past its range in the box a feature goes on
_DECADES = 12


def relevant(teacher: Teacher, answers: Answers) -> tuple[Mask, Mask]:
    """The inputs on which the means depend, and those on which they or the deviations do.

    An input that is in no distance may still act through a trend or a cheaper fidelity.
    """
    varies = np.ptp(teacher.region.bounds, axis=1) > 0
    means, either = (varies & (teacher.metric.relevance > 0) for _ in range(2))
    x = answers.x[:: len(answers.x) // _PROBES]
    before = teacher.at(x)
    for i in np.flatnonzero(varies & ~means):
        moved = x.copy()
        moved[:, i] = np.random.default_rng(0).permutation(x[:, i])
        mean, *_, std = abs(teacher.at(moved) - before)
        means[i] = mean.max() > 1e-7 * teacher.spread
        either[i] = means[i] or (std > 0.01 * before[-1]).any()
    return means, either


def features_of(teacher: Teacher, inputs: Mask) -> InputFeatures:
    """A flag for each level. Any other input is seen evenly, and also as the emulator warps it."""
    region, metric, rows = teacher.region, teacher.metric, list[tuple[float, ...]]()
    levelled = region.levelled
    for i in np.flatnonzero(inputs).tolist():
        if i in levelled:
            rows += [(i, code, 0.0, levelled[i][0], levelled[i][-1]) for code in levelled[i]]
            continue
        scales = [(region.measure(i), _PAST_STRAIGHT / (10 if region.domain.logged[i] else 1))]
        if metric.warp is not None and abs(bend := metric.warp.bend[i]) > _BENT:
            pole = metric.low[i] - metric.span[i] / math.expm1(bend)
            gap = metric.span[i] / math.expm1(min(abs(bend), 2.3 * _DECADES))
            scales.append((Asinh(pole, gap / 2), _PAST_BENT))
        for scale, past in scales:
            low, high = scale(region.bounds[i])
            ends = scale.inverse(np.array([low, high]) + past * (high - low) * np.array([-1, 1]))
            rows.append((i, scale.centre, 1 / scale.scale, *ends))
    return InputFeatures.of(rows)
