"""What Python users pass to `fit` and `update`, as data sets."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dask_svecchia.errors import InputError, warn
from dask_svecchia.storage.agreement import DISAGREE
from dask_svecchia.storage.arguments import (
    as_groups,
    as_inputs,
    as_noise,
    as_outputs,
    cautions_on_ids,
    check_rows,
    distinct,
)
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.coding import cautions_on_levels, matched
from dask_svecchia.storage.datasets import from_xarray, open_runs
from dask_svecchia.storage.frames import encoded
from dask_svecchia.storage.pieces import array_piece, with_inputs
from dask_svecchia.storage.readers.comments import COMMENTED_OUT
from dask_svecchia.storage.readers.folders import open_all
from dask_svecchia.storage.readers.names import find_inputs, given_inputs, heading
from dask_svecchia.storage.readers.objects import (
    LabelledArray,
    is_a,
    unpack,
)
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import numbered
from dask_svecchia.storage.runs import Dataset, Piece, piece_rows
from dask_svecchia.storage.wanted import Wanted

WorkDir: TypeAlias = str | Path | None


def is_plain(X: Any) -> bool:
    """Whether `X` is an array or a list: in memory, and without labels.

    >>> is_plain([[1.0, 2.0]]), is_plain("runs.csv")
    (True, False)
    """
    if isinstance(X, np.ndarray):
        return X.dtype.names is None
    libraries = ("pandas", "xarray", "dask", "zarr", "pyarrow", "polars")
    labelled = any(kind.__module__.partition(".")[0] in libraries for kind in type(X).__mro__)
    return not (labelled or isinstance(X, Dataset) or is_paths(X))


def as_runs(
    X: Any,
    y: Any = None,
    *,
    noise: Any = None,
    groups: Any = None,
    work_dir: WorkDir = None,
    categorical: Sequence[str | int] | None = (),
) -> Dataset:
    """Training runs as a data set. Dask and Zarr data stay out of memory, and NaN passes through.

    Parameters
    ----------
    X : (n, inputs) array or frame, xarray Dataset, paths, or Dataset
        Of NumPy, pandas, xarray, Dask or Zarr.
    y : (n,) or (n, outputs), optional
        Of any of those kinds. Left out if `X` is files or a data set that holds the outputs.
    noise : float, (n,) or (n, outputs), optional
        Known noise variances.
    groups : (n,), optional
        Numbers or text. Runs with equal labels are held out together.
    work_dir : path, optional
        Where Dask collections go that must be computed at once. See `compute_once`.
    categorical : names or positions, or None
        Inputs whose text is a category however it looks. With None, no text is one.

    Raises
    ------
    InputError
        If the values are not real numbers, or their shapes or row labels disagree.

    Examples
    --------
    >>> runs = as_runs([[0.0, 1.0], [2.0, 3.0]], [0.5, 0.7])
    >>> runs.inputs, runs.outputs, runs.size
    (('x0', 'x1'), ('y',), 2)
    """
    categories: tuple[Category, ...] = ()
    if not (is_paths(X) or (y is None and is_a(X, "xarray", "Dataset"))):
        X, categories = encoded(X if is_a(X, "xarray", "Dataset") else unpack(X, "X"), categorical)
    arguments, _ = together({"X": X, "y": y, "noise": noise, "groups": groups}, work_dir)
    X, y, noise, groups = arguments.values()
    texts = None if categorical is None else [n for n in categorical if isinstance(n, str)]
    if is_paths(X):
        if y is None or isinstance(y, str | os.PathLike):
            X, y = open_runs(X, outputs_from=y, categorical=texts), None
        else:
            X = open_runs(X, outputs=(), categorical=texts)
            X = X if X.named else replace(X, inputs=numbered("x", len(X.inputs)))
        warn_of_lost_rows(X)
    elif y is None and is_a(X, "xarray", "Dataset"):
        X = from_xarray(X, categorical=texts)

    given: dict[str, LabelledArray] = {}
    if isinstance(X, Dataset):
        dataset, size = X if groups is None else _grouped(X), X.size
    else:
        x = given["x"] = as_inputs(unpack(X, "X"))
        size, width = x.values.shape
        names = distinct(x.names, "X") or numbered("x", width)
        levelled = {*(each.input for each in categories), *(categorical or ())}
        cautions = cautions_on_ids(x, levelled) + cautions_on_levels(names, categories)
        dataset = Dataset(
            names, (), (), named=bool(x.names), cautions=cautions, categories=categories
        )
    if y is not None:
        if dataset.outputs:
            raise InputError(f"X already holds the outputs {list(dataset.outputs)}; leave out y.")
        given["y"] = as_outputs(y)
        dataset = replace(dataset, outputs=given["y"].names or ())
    if not dataset.outputs:
        raise InputError("Fitting requires y to be passed, but the target y is None; pass it.")
    if noise is not None:
        given["noise"] = as_noise(noise, size, len(dataset.outputs))
    if groups is not None:
        given["group"] = as_groups(groups)
    check_rows(given, size)
    if size == 0:
        raise InputError("X has 0 sample(s) while a minimum of 1 is required; pass some runs.")
    return with_arrays(dataset, {key: array.values for key, array in given.items()}, size)


def like_runs(new: Dataset, old: Dataset, grow: bool = False) -> Dataset:
    """`new` with the columns of `old`: found by name if both have names, else by position.

    Its categories get the codes of those of `old`, which may `grow` new levels.
    """
    return matched(_like(new, old), old.categories, grow)


def _like(new: Dataset, old: Dataset) -> Dataset:
    inputs = list(range(len(old.inputs)))
    if new.named and old.named:
        inputs = find_inputs(heading(new.inputs), old.inputs)
    else:
        check_width(len(new.inputs), old.inputs)
    outputs = list(range(len(old.outputs)))
    made_up = {("y",), numbered("y", len(outputs))}
    if set(old.outputs) <= set(new.outputs):
        outputs = [new.outputs.index(name) for name in old.outputs]
    elif len(new.outputs) != len(outputs) or not {new.outputs, old.outputs} & made_up:
        raise InputError(
            f"The new runs have the outputs {list(new.outputs)}; pass {list(old.outputs)}."
        )
    return replace(with_inputs(new, inputs, outputs), inputs=old.inputs, outputs=old.outputs)


def runs_like(
    old: Dataset, X: Any, y: Any, categories: Sequence[Category] | None, **more: Any
) -> Dataset:
    """`as_runs`, with the columns of `old`.

    Given the model's `categories`, they are runs to test on, which may lack what queries may.
    Otherwise they may bring new levels.
    """
    texts = [c.input for c in old.categories if c.is_text]
    if is_paths(X) and old.named and texts:
        present = given_inputs(open_all(X, Options()), old.inputs, old.inputs)
        named: Any = [old.inputs[k] for k in texts if old.inputs[k] in present]
    else:
        named = [old.inputs[k] for k in texts] if old.named and not is_plain(X) else texts
    new = as_runs(X, y, categorical=named if texts else None if is_paths(X) else (), **more)
    if categories is None:
        return like_runs(new, old, grow=True)
    wanted = Wanted(old.inputs, {}, categories)
    given = wanted.fitting(len(new.inputs))
    if new.named and old.named:
        given = given_inputs(heading(new.inputs), old.inputs, wanted.optional)
    return wanted.completed(_like(new, replace(old, inputs=given)))


def together(arguments: dict[str, Any], work_dir: WorkDir) -> tuple[dict[str, Any], bool]:
    """`compute_once`, without the import of Dask for those who do not use it."""
    if not any(hasattr(data, "__dask_graph__") for data in arguments.values()):
        return arguments, False
    from dask_svecchia.storage.lazy import compute_once

    return compute_once(arguments, work_dir)


def warn_of_lost_rows(dataset: Dataset) -> None:
    """For those who pass a path, and so never see the data set's notes."""
    for note in dataset.notes:
        if note.startswith(COMMENTED_OUT):
            warn(note)


def is_paths(data: Any) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike)


def check_width(width: int, inputs: Sequence[str]) -> None:
    if width != len(inputs):
        raise InputError(
            f"X has {width} features, but ScaledVecchia is expecting {len(inputs)} features as "
            "input; pass the columns that it was fitted to, in the same order."
        )


def _grouped(dataset: Dataset) -> Dataset:
    """`dataset` without the doubts that groups settle."""
    return replace(dataset, cautions=tuple(c for c in dataset.cautions if c.startswith(DISAGREE)))


def with_arrays(dataset: Dataset, arrays: Mapping[str, Any], size: int) -> Dataset:
    """`dataset` with these fields of `Runs`, cut as its pieces are if it has any."""
    if not arrays:
        return dataset
    bases: Sequence[Piece | None] = dataset.pieces
    if bases:
        edges = [0, *accumulate(piece.size for piece in dataset.pieces)]
    else:
        width = sum(array.shape[1] if array.ndim == 2 else 1 for array in arrays.values())
        edges = [*range(0, size, piece_rows(width)), size]
        bases = [None] * (len(edges) - 1)
    pieces = tuple(
        array_piece(arrays, start, stop, base)
        for (start, stop), base in zip(pairwise(edges), bases, strict=True)
    )
    lazy = bool(pieces) and not all(isinstance(array, np.ndarray) for array in arrays.values())
    return replace(dataset, pieces=pieces, in_memory=dataset.in_memory and not lazy)
