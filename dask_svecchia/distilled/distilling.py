"""Copy each process of a model, and its chance of failure."""

import math
import numbers
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from dask_svecchia.arrays import root_mean_square
from dask_svecchia.distilled.deviations import with_deviations
from dask_svecchia.distilled.losses import Loss, loss_warnings
from dask_svecchia.distilled.means import FIRST_WORK, grown
from dask_svecchia.distilled.networks import CopiedLaw, CopiedLaws
from dask_svecchia.distilled.record import CopiedChance, CopyRecord, KeptRuns
from dask_svecchia.distilled.region import Region
from dask_svecchia.distilled.scales import features_of, relevant
from dask_svecchia.distilled.teacher import ChanceTeacher, ProcessTeacher, Teacher
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.aligned import AlignedSurrogate
from dask_svecchia.studies.domain import Domain
from dask_svecchia.surrogate.outputs import Outputs
from dask_svecchia.surrogate.surrogate import Surrogate

_EFFORTS = {"quick": 0.1, "standard": 1.0, "thorough": 10.0}
_WHOLE = 44e6  # the work that any model may take, in microseconds of a usual processor
_MOST = 170e6  # and that one process of very many runs may
_CHECKED = 4096  # the points by which a network is judged
_FRESH = 6  # the lessons of a mean, over those of its deviations
_DEVIATIONS = 0.12  # the share of the work that is kept for those
_CHANCE = 0.05  # counts as the error of a chance


def copy_of(
    model: Surrogate, domain: Domain, tolerance: Any, effort: Any, seed: int, executor: Executor
) -> CopyRecord:
    """See `distill`."""
    aligned = model.held_out() if isinstance(model, AlignedSurrogate) else None
    model = model.plain if isinstance(model, AlignedSurrogate) else model
    share, budget = _share(tolerance), _budget(model, effort)
    region, outputs = Region.of(model, domain, seed), model.outputs
    loads, left = _loads(outputs)
    errors = np.array([fit.rmse for fit in model.fits])
    idle = np.sqrt((loads @ errors**2 + left) / len(loads) / loads) if len(loads) else 0 * errors
    tested = not domain.laws and np.array_equal(region.bounds, model.inputs.bounds)
    sizes = zip(outputs.spreads, errors if tested else errors + np.inf, idle, strict=True)
    failures = model.failures(executor)
    with model.opened(executor) as predictor:
        teachers: list[Teacher] = [
            ProcessTeacher(region, metric, *own, process, outputs.centre)
            for metric, own, process in zip(model.metrics, sizes, predictor.processes, strict=True)
        ]
        if failures.count:
            chance = failures.chance(executor, predictor.scratch)
            teachers.append(ChanceTeacher(region, model.metrics[0], 1.0, 0.0, _CHANCE, chance))
        found = executor.map(partial(_copied, share, budget), teachers, "Distilling")

    box, levelled = region.box(np.ptp(model.inputs.bounds, axis=1)), region.levelled
    levels, count = tuple(levelled.get(i, np.empty(0)) for i in range(len(box))), len(errors)
    laws, losses = zip(*found, strict=True)
    failure = CopiedChance(None, 0.0, 0, False) if model.usage.drops_failed else None
    if failures.count:
        own = CopiedLaws(box, levels, laws[count:])
        failure = CopiedChance(
            own, losses[-1].distance, failures.count, failures.facts()["foreseen"]
        )
    losses = tuple(
        loss._replace(output=n) for n, loss in zip(outputs.processes, losses, strict=False)
    )
    if len(loads):
        losses = (Loss.pooled(outputs.names[0], losses, loads, left),)
    if aligned:
        losses = (losses[0].against(aligned.facts()["rmse"]),)
    return CopyRecord(
        model.inputs.names,
        model.inputs.named,
        tuple(map(astuple, model.inputs.categories)),
        model.inputs.runs,
        outputs.processes,
        outputs.flat,
        outputs.centres,
        outputs.spreads,
        model.unexplained,
        model.correlation.matrix,
        CopiedLaws(box, levels, laws[:count]),
        failure,
        KeptRuns.of(model, executor),
        losses,
        loss_warnings(losses, bool(aligned)),
        domain.notes,
    )


def _share(tolerance: Any) -> float:
    """The distance that is allowed, over the emulator's error."""
    if isinstance(tolerance, numbers.Real) and 0 < float(tolerance) < math.inf:
        return math.sqrt(float(tolerance) * (2 + float(tolerance)))
    raise InputError(
        f"tolerance (--tolerance) is {tolerance!r}; pass the share by which the error may rise, "
        "such as 0.05."
    )


def _budget(model: Surrogate, effort: Any) -> float:
    """The work for each process. Where they are many, or the runs are, it is like two fits."""
    if not (isinstance(effort, str) and effort in _EFFORTS):
        raise InputError(f"effort is {effort!r}; pass 'quick', 'standard' or 'thorough'.")
    like_fit = min(0.19e6 * model.size**0.53 * min(len(model.inputs.names) / 8, 1) ** 0.5, _MOST)
    return _EFFORTS[effort] * max(_WHOLE / len(model.fits), like_fit)


def _loads(outputs: Outputs) -> tuple[Any, float]:
    """The mean square in a field's cell of each component, and of the rest. Numbers have none."""
    if outputs.labels == outputs.processes:
        return np.empty(0), 0.0
    return np.nanmean(outputs.loadings**2, axis=0), float(np.nanmean(outputs.truncation))


def _copied(share: float, budget: float, teacher: Teacher) -> tuple[CopiedLaw, Loss]:
    generator = np.random.default_rng(teacher.region.seed)
    check = teacher.answers(_CHECKED, 0, noise=True)
    means, either = (features_of(teacher, each) for each in relevant(teacher, check))
    law, _, points = grown(teacher, means, check, share, budget * (1 - _DEVIATIONS), generator)
    fresh = teacher.answers(max(points // _FRESH, _CHECKED), 1, noise=True)
    if teacher.has_deviations:
        work = max(FIRST_WORK, len(fresh.x) * teacher.work)
        law = with_deviations(law, teacher, either, fresh, work, generator)
    gaps, whole = ((law.means(fresh.x) - fresh.mean)[fresh.like_runs], fresh.whole[fresh.like_runs])
    error = teacher.error if teacher.error < math.inf else root_mean_square(whole)
    return law, Loss(
        "", float(teacher.spread), float(error), root_mean_square(gaps), law.mean.width
    )
