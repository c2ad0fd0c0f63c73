"""The points at which Python users ask for predictions, as a data set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_svecchia.errors import warn
from dask_svecchia.storage.arguments import (
    as_inputs,
)
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.datasets import from_xarray, open_queries
from dask_svecchia.storage.frames import encoded
from dask_svecchia.storage.memory import (
    WorkDir,
    check_width,
    is_paths,
    is_plain,
    together,
    warn_of_lost_rows,
    with_arrays,
)
from dask_svecchia.storage.pieces import with_inputs
from dask_svecchia.storage.readers.names import find_inputs, given_inputs, heading
from dask_svecchia.storage.readers.objects import (
    column_labels,
    is_a,
    take_columns,
    unpack,
)
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.wanted import Wanted

_SHUFFLED = (
    "The queries come from a Dask shuffle, which may order them differently each time, so these "
    "results may not line up with the frame. Call frame = frame.persist() first, or use "
    "predict_to, which then writes each query's inputs beside its prediction."
)


def as_queries(
    X: Any,
    inputs: Sequence[str],
    *,
    by_name: bool,
    constants: Mapping[str, float] | None = None,
    work_dir: WorkDir = None,
    warns: bool = True,
    categories: Sequence[Category] = (),
) -> Dataset:
    """The points at which to predict, as a data set with the columns `inputs` and no outputs.

    Parameters
    ----------
    X : (n, inputs), of any kind that `as_runs` takes
        It may have no rows.
    inputs : sequence of str
        The model's names.
    by_name : bool
        Find the inputs by name if `X` has names, and ignore its other columns. Otherwise `X`
        must have exactly the inputs, in order.
    constants, categories, work_dir : optional
        As in `open_queries` and `as_runs`.
    warns : bool
        Warn if the caller could not match results to the rows of `X`.
    """
    if (
        type(X) is np.ndarray
        and X.dtype == float
        and X.shape[1:] == (len(inputs),)
        and not categories
    ):
        return with_arrays(Dataset(tuple(inputs), (), ()), {"x": X}, len(X))  # which needs nothing
    wanted = Wanted(tuple(inputs), constants if constants and by_name else {}, categories)
    if is_paths(X):
        read = open_queries(X, inputs, by_name=by_name, constants=constants, categories=categories)
        warn_of_lost_rows(read)
        return read
    if isinstance(X, Dataset):
        given = wanted.fitting(len(X.inputs))
        if by_name and X.named:
            given = given_inputs(heading(X.inputs), inputs, wanted.optional)
        return wanted.completed(_requeried(X, given, by_name))
    shuffled = False
    if is_a(X, "xarray", "Dataset") and by_name and "x" not in X:
        labels = [label for a in X.values() if a.ndim == 2 for label in column_labels(a) or ()]
        given = given_inputs(heading([*map(str, X.variables), *labels]), inputs, wanted.optional)
        arguments, shuffled = together({"X": X}, work_dir)
        texts = [name for name in wanted.texts if name in given]
        queries = from_xarray(arguments["X"], inputs=given, outputs=(), categorical=texts)
        queries = replace(queries, inputs=given)
    else:
        queries, shuffled = _tabled(X, wanted, by_name, work_dir)
    if shuffled and warns:
        warn(_SHUFFLED)
    return replace(wanted.completed(queries), shuffled=shuffled)


def _tabled(X: Any, wanted: Wanted, by_name: bool, work_dir: WorkDir) -> tuple[Dataset, bool]:
    """Queries with those of the inputs that an array or a frame has; and if they are shuffled."""
    given, shuffled = None, False
    if not (plain := is_plain(X)):
        X = unpack(X, "X")
        if by_name and (names := column_labels(X)) and X.ndim == 2:
            given = given_inputs(heading(names), wanted.inputs, wanted.optional)
            X = X if names == given else take_columns(X, find_inputs(heading(names), given))
    X, categories = encoded(X, range(len(wanted.inputs)) if wanted.categories else None, True)
    if not plain:
        arguments, shuffled = together({"X": X}, work_dir)
        X = arguments["X"]
    x = as_inputs(X).values
    given = given or wanted.fitting(x.shape[1], worded=bool(categories) or not wanted.texts)
    check_width(x.shape[1], given)
    return with_arrays(Dataset(given, (), (), categories=categories), {"x": x}, len(x)), shuffled


def _requeried(dataset: Dataset, inputs: tuple[str, ...], by_name: bool) -> Dataset:
    """A data set's inputs alone, in the model's order."""
    if by_name and dataset.named:
        positions = find_inputs(heading(dataset.inputs), inputs)
    else:
        check_width(len(dataset.inputs), inputs)
        positions = list(range(len(inputs)))
    if not dataset.outputs and positions == list(range(len(dataset.inputs))):
        return replace(dataset, inputs=inputs)
    return replace(with_inputs(dataset, positions), inputs=inputs)
