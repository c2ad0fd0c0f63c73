"""From a user's runs and labels to a classifier that keeps its runs, so that more can be added."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.classify.fitting import ClassifierSettings, fit_classifier
from dask_svecchia.classify.model import Classifier
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.settings import named_categories
from dask_svecchia.geometry.partition import Cells, cell_rows, partition
from dask_svecchia.limits import MOST_INPUTS, check_memory
from dask_svecchia.model.training_runs import refuse_failed
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.placement import scratch_for
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.storage.coding import levels_in
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.readers.names import inputs_called
from dask_svecchia.storage.runs import Dataset, Piece, Runs

Labels = NDArray[Any]


def categorical(given: Mapping[str, Any]) -> list[str | int] | None:
    """The columns that the estimator's parameters name. None if text is no category."""
    return named_categories({**given, "fidelity": None})


def checked_settings(given: Mapping[str, Any], runs: Dataset) -> ClassifierSettings:
    """From the estimator's parameters, for these runs."""
    n_fit, knots = whole(given["n_fit"], "n_fit", 20), whole(given["knots"], "knots", 4)
    if len(runs.outputs) > 1 or len(runs.inputs) > MOST_INPUTS:
        raise InputError(
            f"The data have {len(runs.inputs):,} inputs and {len(runs.outputs):,} outputs; pass at "
            f"most {MOST_INPUTS:,} inputs, and one column of labels."
        )
    size = min(n_fit, runs.size)
    check_memory(64 * size * min(knots, size), "The classifier", "lower n_fit or knots")
    named = {k for name in categorical(given) or () for k in inputs_called(runs.inputs, name)}
    categories = tuple(sorted({*named, *by_input(runs.categories)}))
    rows = given["cell_size"] and whole(given["cell_size"], "cell_size", 16)
    return ClassifierSettings(categories, n_fit, knots, seed_of(given["random_state"]), rows)


class Trained(NamedTuple):
    """A classifier and its runs, whose output is 1 for the second class and 0 for the first."""

    classifier: Classifier
    cells: Cells


def is_second(runs: Runs) -> Mask:
    return runs.y[:, 0] == 1


def train(
    runs: Dataset,
    settings: ClassifierSettings,
    executor: Executor,
    work_dir: str | Path | None,
    before: Trained | None = None,
) -> Trained:
    """To runs that are `as_classes`. Any ranges from `before` stay, if they cover these runs."""
    inputs, scratch = len(runs.inputs), scratch_for(work_dir, executor, runs)
    known = by_input(runs.categories)
    categories = tuple(
        _with_levels(known.get(k, Category(k)), runs, executor) for k in settings.categories
    )
    raw = InputMap(np.zeros(inputs), np.ones(inputs), np.ones(inputs))
    rows, runs = cell_rows(inputs + 1, settings.cell_size), replace(runs, categories=categories)
    cells, kept = partition(runs, raw, rows, executor, scratch, prepare=_bare), None
    if before and np.array_equal(_varying(before.cells), _varying(cells)):
        kept = before.classifier
    return Trained(fit_classifier(cells, is_second, settings, executor, scratch, kept), cells)


def _with_levels(category: Category, runs: Dataset, executor: Executor) -> Category:
    """Queries must give every category, so none counts as merely found."""
    executor = executor.local if runs.in_memory else executor
    levels = category.levels or levels_in(runs, category.input, executor)
    return replace(category, levels=levels, found=False)


def _bare(runs: Runs) -> Runs:
    return Runs(runs.x, runs.y, runs.row)


def _varying(cells: Cells) -> Mask:
    return cells.high.max(axis=0) > cells.low.min(axis=0)


def numbered(y: Any) -> tuple[Labels | None, Any]:
    """The distinct labels of a `y` in memory, and its positions among them. Others are numbers."""
    import pandas as pd
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import column_or_1d

    lazy = getattr(y, "chunks", None) or hasattr(y, "npartitions")
    if y is None or isinstance(y, str | Path) or lazy:
        return None, y
    if (shape := np.asarray(y).shape)[1:] > (1,):
        raise InputError(
            f"y has shape {shape}; pass one column of labels, and fit a classifier for each."
        )
    labels = column_or_1d(y, warn=True)
    if (missing := pd.isna(labels)).any():
        raise InputError(
            f"Row {missing.argmax()} (counting from 0) of y is NaN or empty; label it or drop it."
        )
    check_classification_targets(labels)
    names, codes = np.unique(labels, return_inverse=True)
    # An index is kept, so that rows in another order than those of X are noticed.
    return names, pd.Series(codes, y.index, name=y.name) if isinstance(y, pd.Series) else codes


def as_classes(
    runs: Dataset, names: Labels | None, executor: Executor
) -> tuple[Dataset, Labels, Floats]:
    """The runs with outputs of 0 and 1, their two classes, and how many runs each has."""
    values, counts = _label_counts(runs, executor)
    classes = values if names is None else names[values.astype(int)]
    shown = classes[:3].tolist()
    if len(classes) > 2:
        raise InputError(
            f"Only binary classification is supported, but the labels include {shown}; merge them "
            "into two, or wrap this in scikit-learn's OneVsRestClassifier."
        )
    if len(classes) < 2:
        raise InputError(f"The labels have only one class, {shown[0]!r}; add runs of the other.")
    if counts.min() < 2:
        raise InputError(
            f"The class {shown[counts.argmin()]!r} has only 1 sample, from which no boundary can "
            "be learned or tested; add runs of that class."
        )
    return replace(runs, pieces=_classed(runs, (values[1],))), classes, counts


def joined(
    old: Dataset, classes: Labels, new: Dataset, names: Labels | None, executor: Executor
) -> Dataset:
    """Runs that are `as_classes`, followed by `new` ones whose labels are among those classes."""
    values, known = _label_counts(new, executor)[0], classes.tolist()
    labels = (values if names is None else names).tolist()
    if others := [label for label in labels if label not in known]:
        raise InputError(
            f"The new runs have the label {others[0]!r}, but the classifier knows only {known} and "
            "cannot learn a third class; give those runs one of the two, or leave them out."
        )
    second = tuple(value for value, label in zip(values, labels, strict=True) if label == known[1])
    pieces = old.pieces + _classed(new, second, old.size)
    in_memory = old.in_memory and new.in_memory
    return replace(old, pieces=pieces, in_memory=in_memory, categories=new.categories)


def _classed(runs: Dataset, second: tuple[float, ...], first_row: int = 0) -> tuple[Piece, ...]:
    """`second` is the output that stands for the second class, if any does."""
    return tuple(Deferred(piece.size, _load, (piece, second, first_row)) for piece in runs.pieces)


def _load(piece: Piece, second: tuple[float, ...], first_row: int) -> Runs:
    runs = piece.load()
    return runs._replace(y=np.isin(runs.y, second).astype(float), row=runs.row + first_row)


def _label_counts(runs: Dataset, executor: Executor) -> tuple[Floats, Floats]:
    """A few of the distinct labels, and how many runs have each."""
    executor = executor.local if runs.in_memory else executor
    found = np.hstack(executor.map(partial(_tally, runs.inputs + runs.outputs), runs.pieces))
    values, which = np.unique(found[0], return_inverse=True)
    return values, np.bincount(which, found[1]).astype(float)


def _tally(columns: tuple[str, ...], piece: Piece) -> Floats:
    refuse_failed(runs := piece.load(), columns, "a classifier needs every value, so drop that run")
    return np.array(np.unique(runs.y, return_counts=True), float)[:, :3]
