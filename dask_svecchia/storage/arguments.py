"""Each of `X`, `y`, `noise` and `groups` as a labelled array of the right shape."""

import os
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dask_svecchia.errors import InputError
from dask_svecchia.storage.datasets import open_outputs
from dask_svecchia.storage.pieces import ARGUMENTS
from dask_svecchia.storage.readers.objects import (
    LabelledArray,
    as_floats,
    as_labelled,
    unpack,
)
from dask_svecchia.storage.readers.table import SAMPLE_ROWS, describe, numbered


def as_inputs(X: Any) -> LabelledArray:
    x = LabelledArray(as_floats(X, "X")) if type(X) is np.ndarray else as_labelled(X, "X")
    shape = x.values.shape
    if len(shape) != 2:
        raise InputError(
            f"X has shape {shape}, not a row for each run and a column for each input. Reshape "
            "your data, with X.reshape(-1, 1) for one input or X.reshape(1, -1) for one run; in "
            "pandas, select with a list, as in X.iloc[[0]]."
        )
    if shape[1] == 0:
        raise InputError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    return x


def cautions_on_ids(x: LabelledArray, levelled: Collection[str | int] = ()) -> tuple[str, ...]:
    """A caution for each column that a file's reader would have left out as an id.

    The `levelled` ones, by name or position, are known to be inputs.
    """
    if not (x.names and isinstance(x.values, np.ndarray)):
        return ()
    return tuple(
        f"The input {column.name!r} looks like an id; if it is one, drop it from X"
        + ", and pass it as groups" * column.shared
        + "."
        for k, column in enumerate(map(describe, x.names, x.values[:SAMPLE_ROWS].T))
        if column.kind == "id" and k not in levelled and column.name not in levelled
    )


def as_outputs(y: Any) -> LabelledArray:
    if isinstance(y, str | os.PathLike):
        stored = open_outputs(y)
        return LabelledArray(stored.load().y, stored.outputs)
    values, names, rows = as_labelled(unpack(y, "y"), "y")
    if values.ndim == 1:
        return LabelledArray(values[:, None], names or ("y",), rows)
    if values.ndim != 2 or values.shape[1] == 0:
        raise InputError(f"y has shape {values.shape}; pass (runs,) or (runs, outputs).")
    return LabelledArray(values, distinct(names, "y") or numbered("y", values.shape[1]), rows)


def as_noise(noise: Any, size: int, outputs: int) -> LabelledArray:
    values, _, rows = as_labelled(unpack(noise, "noise"), "noise")
    if values.shape[1:] not in ((), (1,), (outputs,)):
        raise InputError(
            f"noise has shape {values.shape}; pass one variance, ({size},) or ({size}, {outputs})."
        )
    shape = (len(values) if values.ndim else size, outputs)
    return LabelledArray(
        np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape), None, rows
    )


def as_groups(groups: Any) -> LabelledArray:
    labels = as_labelled(unpack(groups, "groups"), "groups", numeric=False)
    if labels.values.ndim != 1:
        raise InputError(f"groups has shape {labels.values.shape}; pass one label for each run.")
    return labels


def distinct(names: tuple[str, ...] | None, argument: str) -> tuple[str, ...] | None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"More than one column of {argument} is called {name!r}; rename one.")
    return names


def check_rows(given: Mapping[str, LabelledArray], size: int) -> None:
    first: tuple[str, Any] | None = None
    for key, (values, _, rows) in given.items():
        name = ARGUMENTS[key]
        if len(values) != size:
            raise InputError(
                f"{name} has {len(values)} rows but X has {size}; pass one for each run."
            )
        if rows is not None:
            other, index = first = first or (name, rows)
            if not rows.equals(index) and rows.isin(index).all() and index.isin(rows).all():
                raise InputError(
                    f"{name} and {other} have the same row labels in different orders, but rows "
                    f"are paired by position; pass {name}.loc[{other}.index], or plain arrays."
                )
