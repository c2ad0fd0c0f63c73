"""Evaluate a model at the many points that a study makes up."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_svecchia.arguments import whole
from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.classify.failures import certain
from dask_svecchia.classify.model import chances
from dask_svecchia.errors import InputError, warn
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.flat_basis import FlatBasis, steadied
from dask_svecchia.limits import MOST_NEIGHBORS
from dask_svecchia.placement import executor_for, scratch_for
from dask_svecchia.predict.predictor import Predictor
from dask_svecchia.storage.runs import Dataset, piece_rows
from dask_svecchia.storage.scratch import MEMORY

SHARING_RATIO = 8
"""With so many queries for each run, shared conditioning sets more than repay their size."""


def placed(model: ScaledVecchia, executor: Executor | None) -> Executor:
    """`executor`, or else where the model's own methods would run."""
    return executor or executor_for(model.n_jobs, model.fits_[0].process.cells.dataset)


def components_of(model: Any) -> tuple[ScaledVecchia, FlatBasis | None]:
    """The model that a study evaluates and, if those are a field's components, their cells."""
    if hasattr(model, "_flat_basis"):
        return model._fitted(), model._flat_basis()
    return model, None


def queries(model: ScaledVecchia, x: Floats) -> Dataset:
    """Points with the model's columns, as a data set."""
    return model._points(x)


@contextmanager
def predictor_of(
    model: ScaledVecchia, executor: Executor | None, output: int | None = None
) -> Iterator[Predictor]:
    """A predictor of one output or all, whose runs are sent to any workers only once."""
    executor = placed(model, executor)
    processes = [fit.process for k, fit in enumerate(model.fits_) if output in (None, k)]
    m = whole(model.m_predict, "m_predict", 1, MOST_NEIGHBORS)
    with scratch_for(model.work_dir, executor) as scratch:
        yield Predictor.of(processes, m, executor, scratch, model.cell_size)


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
        model: ScaledVecchia,
        x: Floats,
        risk: float,
        executor: Executor | None,
        outputs: Sequence[int] = (),
    ) -> "Risk":
        """Accept so much `risk` beyond that of the safest of `x`, as a share of its successes.

        Failures that strike everywhere alike thus rule out nothing.
        """
        if not (isinstance(risk, numbers.Real) and 0 < risk <= 1):
            raise InputError(f"risk is {risk!r}; pass a chance above 0, or 1 to ignore failures.")
        if risk == 1 or not (failures := model._failures(executor, outputs)).count:
            return cls(partial(certain, 0.0), 1.0, np.ones(len(x), bool), ())
        executor = placed(model, executor)
        with scratch_for(model.work_dir, executor) as scratch:
            found = chances(failures.chance(executor, scratch), queries(model, x), executor)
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
    model: ScaledVecchia,
    block: Callable[[int], Floats],
    count: int,
    shared: bool | None,
    executor: Executor | None,
    steady: bool = False,
) -> Floats:
    """The (count, rows, outputs) means at `block(i)`, of which only a few exist at a time.

    The components of fields should be `steady`; see `steadied`.
    """
    rows = len(block(0))
    most = max(1, piece_rows(len(model.inputs_) + 2 * len(model.outputs_)) // rows)
    if shared is None:
        shared = min(most, count) * rows >= SHARING_RATIO * model.fits_[0].record.runs
    values = np.empty((count, rows, len(model.outputs_)))
    with predictor_of(model, executor) as predictor:
        for span in spans(count, most):
            x = np.vstack([block(i) for i in range(span.start, span.stop)])
            laws = predictor.marginals(queries(model, x), False, shared, variances=False)
            found = (steadied(law) if steady else law.mean for law in laws)
            values[span] = np.stack([each.reshape(-1, rows) for each in found], axis=-1)
    return values
