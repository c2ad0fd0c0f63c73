"""The classifier. It validates, delegates, and holds no algebra."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from dask_svecchia.arrays import Floats
from dask_svecchia.classify import training
from dask_svecchia.classify.model import chances
from dask_svecchia.classify.training import Labels, Trained, is_second
from dask_svecchia.errors import StoreError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.codec import decode, encode
from dask_svecchia.placement import PLACEMENT, executor_for, scratch_for
from dask_svecchia.storage.memory import as_runs, runs_like
from dask_svecchia.storage.model import StoredModel, read_model, reads_from, write_model
from dask_svecchia.storage.places import Name
from dask_svecchia.storage.queries import as_queries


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
    n_jobs, random_state, cell_size, work_dir, categorical
        As in `ScaledVecchia`. The names and the order of a category's levels do not matter.

    Attributes
    ----------
    classes_ : (2,)
    inputs_ : tuple of str
    categories_ : dict
        The levels of each categorical input.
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

    kind: ClassVar[str] = "classifier"
    classes_: Labels
    _trained: Trained

    def __init__(
        self,
        *,
        n_fit: int = 4000,
        knots: int = 400,
        n_jobs: int | None = -1,
        random_state: Any = 0,
        cell_size: int | None = None,
        work_dir: str | Path | None = None,
        categorical: str | Sequence[str | int] | None = "auto",
    ) -> None:
        self.n_fit = n_fit
        self.knots = knots
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.cell_size = cell_size
        self.work_dir = work_dir
        self.categorical = categorical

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
        given, (names, y) = self.get_params(), training.numbered(y)
        runs = as_runs(X, y, work_dir=self.work_dir, categorical=training.categorical(given))
        settings = training.checked_settings(given, runs)
        executor = executor or executor_for(self.n_jobs, runs)
        runs, classes, _ = training.as_classes(runs, names, executor)
        return self._adopt(training.train(runs, settings, executor, self.work_dir), classes)

    def update(
        self, X: Any, y: Any = None, *, refit: bool = False, executor: Executor | None = None
    ) -> Self:
        """Add runs, given as to `fit`. They may be of one class, and may bring new levels.

        The ranges stay, and the boundary follows all the runs. With `refit`, or if the runs vary
        an input that was constant, the result is that of a `fit` to them all.
        """
        check_is_fitted(self)
        old, (names, y) = self._trained.cells.dataset, training.numbered(y)
        new = runs_like(old, X, y, None, work_dir=self.work_dir)
        executor = executor or executor_for(self.n_jobs, old, new)
        runs = training.joined(old, self.classes_, new, names, executor)
        settings = training.checked_settings(self.get_params(), runs)
        stay = not refit and len(settings.categories) == len(old.categories)
        trained = training.train(
            runs, settings, executor, self.work_dir, self._trained if stay else None
        )
        return self._adopt(trained, self.classes_)

    def predict_proba(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The (n, 2) chances of `classes_`. Named columns are matched by name."""
        check_is_fitted(self)
        fitted, cells = self._trained
        runs = cells.dataset
        queries = as_queries(
            X, runs.inputs, by_name=runs.named, work_dir=self.work_dir, categories=runs.categories
        )
        executor = executor or executor_for(self.n_jobs, queries, runs)
        with scratch_for(self.work_dir, executor) as scratch:
            second = chances(fitted.placed(cells, is_second, executor, scratch), queries, executor)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, *, executor: Executor | None = None) -> NDArray[Any]:
        """The likelier class of each row."""
        likelier = self.predict_proba(X, executor=executor).argmax(axis=1)
        return self.classes_[likelier]

    def save(
        self, path: str | Path, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store. Only a classifier is replaced unasked."""
        check_is_fitted(self)
        fitted, cells = self._trained
        settings = {name: v for name, v in self.get_params().items() if name not in PLACEMENT}
        classes = self.classes_
        if not isinstance(self.categorical, str | None):
            settings["categorical"] = training.categorical(settings)
        if not isinstance(self.random_state, int | np.integer):
            settings["random_state"] = None
        labels = classes.astype(np.int64) if classes.dtype.kind in "mM" else classes
        content = {"settings": settings, "classes": labels.tolist(), "dtype": classes.dtype.str}
        stored = StoredModel(
            cells.dataset,
            cells.low,
            cells.high,
            np.empty((0, 0)),
            encode(content),
            classifier=encode(fitted),
        )
        executor = executor or executor_for(self.n_jobs, cells.dataset)
        write_model(path, stored, executor, overwrite, "classifier")
        if reads_from(cells.dataset, path):
            self._adopt(self.load(path)._trained, classes)

    @classmethod
    def load(cls, path: Name) -> Self:
        """Open a saved classifier, which predicts bit for bit as it did.

        One of more than one cell reads its runs as it needs them, so the store must stay in place.
        """
        try:
            stored = read_model(path, "classifier")
            content, cells = decode(stored.content), Cells(stored.cells, stored.low, stored.high)
            trained = Trained(decode(stored.classifier).on(cells, is_second), cells)
            classes = np.array(content["classes"], content["dtype"])
            return cls(**content["settings"])._adopt(trained, classes)
        except (AttributeError, KeyError, TypeError) as error:
            raise StoreError(
                f"{path} has a damaged manifest ({error}); copy or fit it again."
            ) from error

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _adopt(self, trained: Trained, classes: Labels) -> Self:
        self._trained, self.classes_, runs = trained, classes, trained.cells.dataset
        self.inputs_, self.n_features_in_ = runs.inputs, len(runs.inputs)
        self.categories_ = {runs.inputs[each.input]: each.levels for each in runs.categories}
        self.relevance_, self.held_out_ = trained.classifier.relevance, trained.classifier.skill()
        self.__dict__.pop("feature_names_in_", None)
        if runs.named:
            self.feature_names_in_ = np.array(runs.inputs, object)
        return self
