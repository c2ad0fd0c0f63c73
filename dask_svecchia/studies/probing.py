"""Evaluate a model at the many points that a study makes up."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.classify.failures import certain
from dask_svecchia.classify.model import chances
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.placement import scratch_for
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.storage.scratch import MEMORY
from dask_svecchia.surrogate.surrogate import Surrogate

SHARING_RATIO = 8
"""With so many queries for each run, shared conditioning sets more than repay their size."""


@dataclass(frozen=True, eq=False)
class Risk:
    """The chance that a run fails, and the most of it that a study accepts."""

    chance: Callable[[Floats], Floats]
    limit: float
    safe: Mask  # of the points from which the limit was set
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        model: Surrogate,
        x: Floats,
        risk: float,
        executor: Executor | None,
        processes: Sequence[int] = (),
    ) -> "Risk":
        """Accept so much `risk` beyond that of the safest of `x`, as a share of its successes.

        Failures that strike everywhere alike thus rule out nothing.
        """
        if not (isinstance(risk, numbers.Real) and 0 < risk <= 1):
            raise InputError(f"risk is {risk!r}; pass a chance above 0, or 1 to ignore failures.")
        if risk == 1 or not (failures := model.failures(executor, processes)).count:
            return cls(partial(certain, 0.0), 1.0, np.ones(len(x), bool), ())
        executor = model.placed(executor)
        with scratch_for(model.usage.work_dir, executor) as scratch:
            found = chances(failures.chance(executor, scratch), model.inputs.points(x), executor)
        limit = 1 - (1 - risk) * (1 - (least := found.min()))
        if least > 0.5:
            warn(
                f"Within these bounds even the safest run has a {least:.0%} chance of failing; "
                "move them to where runs succeed."
            )
        note = (
            f"The study keeps out of the {np.mean(found > limit):.0%} of the range where a run has "
            f"over a {limit:.0%} chance of failing. To go there, raise risk (--risk) towards 1."
        )
        local = failures.chance(executor.local, MEMORY)
        return cls(local, limit, found <= limit, (note,) if found.max() > limit else ())


def means(
    model: Surrogate,
    block: Callable[[int], Floats],
    count: int,
    shared: bool | None,
    executor: Executor | None,
) -> Floats:
    """The (count, rows, processes) means at `block(i)`, of which only a few exist at a time."""
    rows, width = len(block(0)), len(model.outputs.processes)
    most = max(1, piece_rows(len(model.inputs.names) + 2 * width) // rows)
    if shared is None:
        shared = min(most, count) * rows >= SHARING_RATIO * model.size
    values = np.empty((count, rows, width))
    with model.opened(executor) as predictor:
        for span in spans(count, most):
            x = np.vstack([block(i) for i in range(span.start, span.stop)])
            laws = predictor.marginals(model.inputs.points(x), False, shared, variances=False)
            found = map(model.outputs.centre, laws)
            values[span] = np.stack([each.reshape(-1, rows) for each in found], axis=-1)
    return values
