"""The classifier. It validates, delegates, and holds no algebra."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.classify.fitting import Sizes, fit_classifier
from dask_svecchia.classify.model import chances
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import cell_rows, partition
from dask_svecchia.limits import MOST_INPUTS, check_memory
from dask_svecchia.model.training_runs import refuse_failed
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.placement import executor_for, scratch_for
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.runs import Dataset, Piece, Runs


class VecchiaClassifier(ClassifierMixin, BaseEstimator):
    """A Gaussian-process classifier of two classes, with a range for each input.

    The chance of the second class is a + (1 − a − b) Φ(f(x)), where f is a Matérn process and a
    and b are the rates of labels that owe nothing to the inputs. Expectation propagation over every
    run gives f at some knots. What those cannot resolve is added from each query's nearest runs, as
    in Vecchia's approximation, if that helps on held-out runs.

    Parameters
    ----------
    n_fit : int
        The runs drawn to estimate the ranges, mostly from near the boundary.
    knots : int
        The most knots. Time grows as their square. With no more runs than this, f is exact.
    n_jobs, random_state, cell_size, work_dir
        As in `ScaledVecchia`.

    Attributes
    ----------
    classes_ : (2,)
    inputs_ : tuple of str
    relevance_ : (inputs,)
        The width of the training box over the range.
    held_out_ : dict
        The "auc" and "log_loss" of runs that are each predicted from the others, and the
        "base_log_loss" of guessing the overall rate. If the inputs say nothing, leaving a run out
        moves the rate away from it, and the AUC falls below a half.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((200, 2))
    >>> model = VecchiaClassifier().fit(X, np.where(X[:, 1] > X[:, 0] ** 2, "stable", "crashed"))
    >>> model.predict([[0.9, 0.2], [0.2, 0.9]]).tolist()
    ['crashed', 'stable']
    """

    def __init__(
        self,
        *,
        n_fit: int = 4000,
        knots: int = 400,
        n_jobs: int | None = -1,
        random_state: Any = 0,
        cell_size: int | None = None,
        work_dir: str | Path | None = None,
    ) -> None:
        self.n_fit = n_fit
        self.knots = knots
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.cell_size = cell_size
        self.work_dir = work_dir

    def fit(self, X: Any, y: Any = None, *, executor: Executor | None = None) -> Self:
        """Learn the classes.

        Parameters
        ----------
        X : (n, inputs)
            Of any kind that `ScaledVecchia.fit` takes, such as files that hold the labels too.
        y : (n,)
            Two distinct labels of any type. In files, Dask and Zarr they are numbers.
        executor : Executor, optional
            As in `ScaledVecchia.fit`.
        """
        sizes = Sizes(whole(self.n_fit, "n_fit", 20), whole(self.knots, "knots", 4))
        names, codes = _coded(y)
        runs = as_runs(X, codes, work_dir=self.work_dir)
        inputs = len(runs.inputs)
        if len(runs.outputs) > 1 or inputs > MOST_INPUTS:
            raise InputError(
                f"The data have {inputs:,} inputs and {len(runs.outputs):,} outputs; pass at most "
                f"{MOST_INPUTS:,} inputs, and one column of labels."
            )
        size = min(sizes.n_fit, runs.size)
        check_memory(64 * size * min(sizes.knots, size), "The classifier", "lower n_fit or knots")
        executor = executor or executor_for(self.n_jobs, runs)
        values, counts = _label_counts(runs, executor)
        classes = values if names is None else names
        _check_classes(classes, counts)

        scratch = scratch_for(self.work_dir, executor, runs)
        rows = cell_rows(inputs + 1, self.cell_size and whole(self.cell_size, "cell_size", 16))
        raw = InputMap(np.zeros(inputs), np.ones(inputs), np.ones(inputs))
        cells = partition(runs, raw, rows, executor, scratch, prepare=_unchanged)
        rule, seed = partial(_equals, values[1]), seed_of(self.random_state)
        fitted = fit_classifier(cells, rule, int(counts[1]), sizes, seed, executor, scratch)
        if fitted.detail is None:  # then it needs the runs no more
            cells = replace(cells, dataset=replace(cells.dataset, pieces=(), shelf=None))
        self._fitted = fitted, cells, rule
        self.classes_, self.inputs_, self.n_features_in_ = classes, runs.inputs, inputs
        self._categories = runs.categories
        self.relevance_, self.held_out_ = fitted.relevance, fitted.skill()
        self.__dict__.pop("feature_names_in_", None)
        if runs.named:
            self.feature_names_in_ = np.array(runs.inputs, object)
        return self

    def predict_proba(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The (n, 2) chances of `classes_`. Named columns are matched by name."""
        check_is_fitted(self)
        fitted, cells, rule = self._fitted
        named = hasattr(self, "feature_names_in_")
        levelled = [replace(category, found=False) for category in self._categories]
        queries = as_queries(
            X, self.inputs_, by_name=named, work_dir=self.work_dir, categories=levelled
        )
        executor = executor or executor_for(self.n_jobs, queries, cells.dataset)
        with scratch_for(self.work_dir, executor) as scratch:
            second = chances(fitted.placed(cells, rule, executor, scratch), queries, executor)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, *, executor: Executor | None = None) -> NDArray[Any]:
        """The likelier class of each row."""
        likelier = self.predict_proba(X, executor=executor).argmax(axis=1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _coded(y: Any) -> tuple[NDArray[Any] | None, Any]:
    """The classes of labels in memory, and their numbers. Others are numbers already."""
    import pandas as pd

    if (
        y is None
        or isinstance(y, str | Path)
        or getattr(y, "chunks", None)
        or hasattr(y, "npartitions")
    ):
        return None, y
    labels = column_or_1d(y, warn=True)
    if (missing := pd.isna(labels)).any():
        raise InputError(
            f"Row {missing.argmax()} (counting from 0) of y is NaN or empty; label it or drop it."
        )
    check_classification_targets(labels)
    classes, codes = np.unique(labels, return_inverse=True)
    # An index is kept, so that rows in another order than those of X are noticed.
    return classes, pd.Series(codes, y.index) if isinstance(y, pd.Series) else codes


def _label_counts(runs: Dataset, executor: Executor) -> tuple[Floats, Floats]:
    """A few of the distinct labels, and how many runs have each."""
    executor = executor.local if runs.in_memory else executor
    found = np.hstack(executor.map(partial(_tally, runs.inputs + runs.outputs), runs.pieces))
    values, which = np.unique(found[0], return_inverse=True)
    return values, np.bincount(which, found[1]).astype(float)


def _tally(columns: tuple[str, ...], piece: Piece) -> Floats:
    refuse_failed(runs := piece.load(), columns, "a classifier needs every value, so drop that run")
    return np.array(np.unique(runs.y, return_counts=True), float)[:, :3]


def _check_classes(classes: NDArray[Any], counts: Floats) -> None:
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


def _unchanged(runs: Runs) -> Runs:
    return runs


def _equals(label: float, runs: Runs) -> Mask:
    return np.asarray(runs.y[:, 0] == label)
