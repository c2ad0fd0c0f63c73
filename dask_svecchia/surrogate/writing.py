"""Write a model's predictions to a file, whatever its kind."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.model.marginals import check_level
from dask_svecchia.predict import extrapolation
from dask_svecchia.predict.predictor import PredictionRequest
from dask_svecchia.storage import schema
from dask_svecchia.storage.kept import kept_from
from dask_svecchia.storage.rows import with_failure
from dask_svecchia.storage.writers import check_output
from dask_svecchia.surrogate.surrogate import index_of, surrogate_of


class Written(NamedTuple):
    """What `predict_to` wrote."""

    rows: int
    outside: int  # how many of them lie outside the training box
    outside_in: tuple[str, ...]  # the inputs in which some do


def predict_to(
    self: Any,
    X: Any,
    path: str | Path,
    *,
    joint: bool = False,
    samples: int = 0,
    noise: bool = True,
    grouped: bool = False,
    failure: bool = False,
    interval: float | None = None,
    extrapolated: bool = False,
    keep: Any = (),
    random_state: Any = 0,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Written:
    """Write means, deviations and any samples to a Zarr store or a table, chunk by chunk.

    With `joint` they come from the joint law. Otherwise no process holds them all, and the
    samples of different rows are independent. Those of different outputs are correlated either
    way. The rest add columns. Of a field, a store keeps the dimensions, and a table has columns
    for each cell that is not masked.

    Parameters
    ----------
    failure, extrapolated : bool
        What `predict_failure` and `outside` give.
    interval : float, optional
        The level, such as 0.9, of intervals whose ends are written.
    keep : names, or a dict of arrays
        Columns of a file or a DataFrame to copy, such as ids. They are held in memory.
    """
    model = surrogate_of(self)
    if joint and grouped:
        raise InputError("Grouping is for independent predictions; leave out joint or grouped.")
    samples, seed = whole(samples, "samples", 0), seed_of(random_state)
    if interval is not None:
        check_level(interval)
    queries, sources = model.queries(X, warns=False), [X] * isinstance(X, str | Path)
    columns = kept_from(X, keep, queries, path)
    if extrapolated:
        flags = [model.unvouched(each.load().x) for each in queries.pieces]
        columns[schema.EXTRAPOLATED] = np.concatenate([np.empty(0, bool), *flags])
    check_output(path, "predictions", columns=[*columns], overwrite=overwrite, sources=sources)
    predictor, queries = model.asked(queries, executor, joint, warns=False)
    executor = predictor.executor
    if extrapolated:
        predictor = replace(predictor, lopsided=columns[schema.EXTRAPOLATED])
    count = extrapolation.count(model.inputs.box, queries, executor)
    extrapolation.warn_far(model.footprints, queries)
    with predictor.scratch as scratch:
        chance = model.chance(queries, executor, scratch) if failure else None
        errors = model.correlation if samples else None
        request = PredictionRequest(noise, joint, grouped, samples, seed, interval, errors)
        chunks = model.chunks(predictor, queries, request)
        model.outputs.format.write(
            with_failure(chunks, chance, queries) if chance else chunks,
            path,
            index=index_of(X),
            executor=executor,
            overwrite=overwrite,
            queries=queries if queries.shuffled else None,
            columns=columns,
        )
    return Written(queries.size, *count)
