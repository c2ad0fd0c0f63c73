"""What a fitted emulator does. It needs no scikit-learn, which is slow to import."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.classify.failures import Failures, KnownFailures
from dask_svecchia.errors import InputError, StoreError, silenced, warn
from dask_svecchia.estimators import model_format
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.settings import LATER_SETTINGS
from dask_svecchia.limits import MOST_NEIGHBORS
from dask_svecchia.model.codec import decode
from dask_svecchia.model.footprint import Sampled
from dask_svecchia.model.marginals import Marginals, check_level
from dask_svecchia.placement import executor_for, scratch_for
from dask_svecchia.predict import extrapolation
from dask_svecchia.predict.joint import JointLaw, JointLaws
from dask_svecchia.predict.predictor import Predictor
from dask_svecchia.storage.kept import kept_from
from dask_svecchia.storage.memory import runs_like
from dask_svecchia.storage.pieces import constant_inputs
from dask_svecchia.storage.places import Name
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.rows import with_failure
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.schema import EXTRAPOLATED
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.wanted import surmises
from dask_svecchia.summary import facts as summary
from dask_svecchia.surrogate.inputs import averaged, categories_of, in_order, processes_for


class Written(NamedTuple):
    """What `predict_to` wrote."""

    rows: int
    outside: int  # how many of them lie outside the training box
    outside_in: tuple[str, ...]  # the inputs in which some do


class FittedEmulator:
    """The predictions of a `ScaledVecchia`, which describes these settings and attributes."""

    m_predict: int
    drop_failed: bool
    failed_values: Any
    cell_size: int | None
    n_jobs: int | None
    work_dir: str | Path | None

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        noise: bool = True,
        grouped: bool = False,
        executor: Executor | None = None,
    ) -> Any:
        """The mean at each row of `X`, and perhaps its standard deviation; each shaped like `y`.

        Parameters
        ----------
        X : (n, inputs)
            Of any kind that `fit` takes. Named columns are matched by name.
        return_std : bool
        noise : bool
            Whether the deviation is that of a new run, or of the process without noise.
        grouped : bool
            Let all queries nearest to one run share a conditioning set. This is many times faster
            when queries far outnumber runs. A row's answer still depends on no other row.
        """
        predictor, queries = self._predictor(X, executor)
        laws = predictor.marginals(queries, noise, grouped, return_std)
        extrapolation.warn_lopsided(laws)
        mean = self._by_output([law.mean for law in laws], 1)
        return (mean, self._by_output([law.std for law in laws], 1)) if return_std else mean

    def predict_marginals(
        self, X: Any, *, noise: bool = True, grouped: bool = False, executor: Executor | None = None
    ) -> Marginals | list[Marginals]:
        """Each row's whole law, with quantiles and scores; a list for several outputs."""
        predictor, queries = self._predictor(X, executor)
        laws = predictor.marginals(queries, noise, grouped)
        return laws[0] if self._flat else laws

    def predict_interval(
        self, X: Any, level: float = 0.95, *, noise: bool = True, executor: Executor | None = None
    ) -> tuple[Floats, Floats]:
        """The ends of each row's central interval. Through a warped output it is not symmetric."""
        predictor, queries = self._predictor(X, executor)
        low, high = zip(
            *(law.interval(level) for law in predictor.marginals(queries, noise)), strict=True
        )
        return self._by_output(low, 1), self._by_output(high, 1)

    def predict_joint(
        self, X: Any, *, noise: bool = True, executor: Executor | None = None
    ) -> JointLaw | JointLaws:
        """The joint law of the rows of `X`, with `mean`, `std`, `sample` and `linear`."""
        predictor, queries = self._predictor(X, executor, joint=True)
        laws = predictor.joint(queries, noise)
        return laws[0] if self._flat else laws

    def predict_gradient(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The mean's derivatives, (n, inputs) or (n, outputs, inputs), with neighbours fixed."""
        predictor, queries = self._predictor(X, executor)
        gradients = predictor.gradients(queries)
        return gradients[:, 0] if self._flat else gradients

    def predict_noise(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The deviation of one run about the mean response at each row, shaped like `y`.

        It is the simulator's own scatter, which more runs would not lower. The emulator's error is
        the deviation that `predict` gives with ``noise=False``.
        """
        predictor, queries = self._predictor(X, executor)
        return self._by_output([*predictor.noises(queries).T], 1)  # type: ignore[no-any-return]

    def predict_failure(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The (n,) probabilities that a run at each row of `X` lacks any of the outputs.

        It needs ``drop_failed=True``. A `VecchiaClassifier` learns from the runs that were left
        out, when it is first needed, and is saved with the model.
        """
        from dask_svecchia.classify.model import chances

        _warn_of(queries := self._queries(X))
        executor = executor or executor_for(self.n_jobs, queries, self._learned.cells.dataset)
        with scratch_for(self.work_dir, executor) as scratch:
            return chances(self._failure_chance(queries, executor, scratch), queries, executor)

    def predict_to(
        self,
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
        samples of different rows are independent. The rest add columns.

        Parameters
        ----------
        failure, extrapolated : bool
            What `predict_failure` and `outside` give.
        interval : float, optional
            The level, such as 0.9, of intervals whose ends are written.
        keep : names, or a dict of arrays
            Columns of a file or a DataFrame to copy, such as ids. They are held in memory.
        """
        from dask_svecchia.storage.writers import check_output, write_predictions

        samples, seed = checked_sampling(samples, random_state, joint, grouped)
        queries = self._queries(X, warn=False)
        columns = self._columns(X, queries, keep, interval, extrapolated)
        check_output(path, "predictions", columns=[*columns], overwrite=overwrite)
        predictor, queries = self._predictor(queries, executor, joint=joint, warn=False)
        count = extrapolation.count(self._box, queries, predictor.executor)
        extrapolation.warn_far(self._samples(), queries)
        with predictor.scratch:
            chance = (
                self._failure_chance(queries, predictor.executor, predictor.scratch)
                if failure
                else None
            )
            chunks = predictor.chunks(queries, noise, joint, grouped, samples, seed, interval)
            write_predictions(
                with_failure(chunks, chance, queries) if chance else chunks,
                self.outputs_,
                path,
                executor=predictor.executor,
                overwrite=overwrite,
                queries=queries if queries.shuffled else None,
                columns=columns,
            )
        return Written(queries.size, *count)

    def _columns(
        self, X: Any, queries: Dataset, keep: Any, interval: float | None, extrapolated: bool
    ) -> dict[str, Any]:
        """The whole columns that `predict_to` writes beside its chunks."""
        if interval is not None:
            check_level(interval)
        columns = kept_from(X, keep, queries.size)
        if extrapolated:
            with silenced():
                flags = [self.outside(replace(queries, pieces=(each,))) for each in queries.pieces]
            columns[EXTRAPOLATED] = np.concatenate([np.empty(0, bool), *flags])
        return columns

    def outside(self, X: Any) -> Mask:
        """Which rows of `X` are extrapolated.

        They lie outside the training box; or within it but far from every run, as in a hole or
        off a simplex; or where a long tail of the predicted law decides its mean.
        """
        queries = self._queries(X)
        x = queries.load().x
        found = extrapolation.outside(x, self._box)
        usable = np.isfinite(x).all(axis=1)
        for fit in self.fits_:
            rows = np.flatnonzero(~found & usable)
            if fit.sampled and len(rows):
                found[rows] = extrapolation.far(x[rows], fit.sampled, fit.levels[0].process)
        rows = np.flatnonzero(~found & usable)
        if len(rows) and any(fit.parameters.output.warp for fit in self.fits_):
            some = replace(self._points(x[rows]), lacking=queries.lacking)
            predictor, queries = self._predictor(some, None, warn=False)
            found[rows] = np.any([law.lopsided for law in predictor.marginals(queries)], axis=0)
        return found

    def summary(self) -> summary.Summary:
        """Held-out error and coverage, noise, relevance, and what was chosen. Print it."""
        return summary.Summary.of(self._fitted())

    def _restore(self, path: Name, trend: Callable[[Floats], Any] | None) -> Self:
        """Take the settings and the fits of a saved model."""
        from dask_svecchia.storage.model import read_model

        try:
            stored = read_model(path)
            settings = LATER_SETTINGS | decode(stored.content["settings"])
            if settings["trend"] is None and not callable(trend):
                raise InputError(
                    f"{path} was fitted with a callable trend, which is not stored; pass it "
                    "again, as load(path, trend=f)."
                )
            if settings["trend"] is not None and trend is not None:
                raise InputError(f"{path} has a {settings['trend']} trend; leave out trend.")
            settings["trend"] = settings["trend"] or trend
            executor = executor_for(self.n_jobs, stored.cells)
            fits = model_format.from_store(stored, settings["trend"], executor)
            flat = stored.content["flat"]
        except (KeyError, TypeError) as error:
            raise StoreError(
                f"{path} has a damaged manifest ({error}); copy or fit it again."
            ) from error
        if trend is not None:
            model_format.check_trend(fits)
        self.__dict__.update(settings)
        return self._adopt(fits, flat, stored.failures)

    def _adopt(self, fits: Sequence[Fit], flat: bool | None = None, failures: Any = None) -> Self:
        runs = fits[0].process.cells.dataset
        self.fits_, self.inputs_, self.outputs_ = tuple(fits), runs.inputs, runs.outputs
        self._flat: bool = self._flat if flat is None else flat
        self._learned = KnownFailures(self.fits_, failures)
        self.n_features_in_ = len(runs.inputs)
        self.__dict__.pop("feature_names_in_", None)
        if runs.named:
            self.feature_names_in_ = np.array(runs.inputs, object)
        low, high = (np.array([getattr(f.record, end) for f in fits]) for end in ("low", "high"))
        self.bounds_ = np.column_stack([low.min(axis=0), high.max(axis=0)])
        self._constants = constant_inputs(runs.inputs, self.bounds_)
        self._categories = categories_of(self.fits_)
        self.categories_ = {runs.inputs[c.input]: in_order(c, fits) for c in self._categories}
        self._box = self.bounds_.copy()
        for category in self._categories:
            self._box[category.input] = category.codes.min(), category.codes.max()
        values, errors = (list(map(f, fits)) for f in (summary.estimates, summary.standard_errors))
        for name in values[0]:
            setattr(self, f"{name}_", self._by_output([each[name] for each in values], 0))
        self.standard_errors_ = {n: self._by_output([e[n] for e in errors], 0) for n in errors[0]}
        return self

    def _by_output(self, values: Sequence[Any], axis: int) -> Any:
        return values[0] if self._flat else np.stack(values, axis)

    def _fitted(self) -> tuple[Fit, ...]:
        if not hasattr(self, "fits_"):
            from sklearn.exceptions import NotFittedError

            raise NotFittedError("This ScaledVecchia is not fitted yet; call fit or load first.")
        return self.fits_

    def _failures(self, executor: Executor | None, outputs: Sequence[int] = ()) -> Failures:
        executor = executor or executor_for(self.n_jobs, self._fitted()[0].process.cells.dataset)
        return self._learned.failures(outputs, executor, self.work_dir)

    def _failure_chance(
        self, queries: Dataset, executor: Executor, scratch: Scratch
    ) -> Callable[[Floats], Floats]:
        allowed = self.drop_failed or self.failed_values is not None
        chance = self._failures(executor).asked(allowed).chance(executor, scratch)
        return averaged(chance, self.fits_, queries)

    def _samples(self) -> list[Sampled]:
        return [fit.sampled for fit in self.fits_ if fit.sampled]

    def _queries(self, X: Any, warn: bool = True) -> Dataset:
        runs = self._fitted()[0].process.cells.dataset
        return as_queries(
            X,
            runs.inputs,
            by_name=runs.named,
            constants=self._constants,
            work_dir=self.work_dir,
            warn=warn,
            categories=self._categories,
        )

    def _points(self, x: Floats) -> Dataset:
        """Queries whose categories already have the model's codes."""
        return replace(as_queries(x, self.inputs_, by_name=False), categories=self._categories)

    def _like_runs(self, X: Any, y: Any, grow: bool = False, **more: Any) -> Dataset:
        """More runs with the model's columns. Those for testing may lack what queries may."""
        old = self._fitted()[0].process.cells.dataset
        return runs_like(old, X, y, None if grow else self._categories, **more)

    def _predictor(
        self, X: Any, executor: Executor | None, joint: bool = False, warn: bool = True
    ) -> tuple[Predictor, Dataset]:
        queries = self._queries(X, warn)
        processes = processes_for(self.fits_, queries)
        _warn_of(queries)
        executor = executor or executor_for(self.n_jobs, queries, processes[0].cells.dataset)
        if warn and queries.in_memory:
            extrapolation.warn_outside(self._box, self.fits_[0].levels[0].record.runs, queries)
            extrapolation.warn_far(self._samples(), queries)
        scratch = scratch_for(self.work_dir, executor, queries, spill=joint)
        m = whole(self.m_predict, "m_predict", 1, MOST_NEIGHBORS)
        return Predictor.of(processes, m, executor, scratch, self.cell_size), queries


def checked_sampling(
    samples: int, random_state: Any, joint: bool, grouped: bool
) -> tuple[int, int]:
    """The number of samples and their seed, from the arguments of a `predict_to`."""
    if joint and grouped:
        raise InputError("Grouping is for independent predictions; leave out joint or grouped.")
    return whole(samples, "samples", 0), seed_of(random_state)


def _warn_of(queries: Dataset) -> None:
    for message in surmises(queries):
        warn(message)


def stored_summary(path: Name) -> summary.Summary:
    """That of a saved model, which needs no callable trend."""
    from dask_svecchia.storage.model import read_model

    stored = read_model(path)
    trend = stored.content["settings"]["trend"] or "zero"
    return summary.Summary.of(
        model_format.from_store(stored, trend, executor_for(-1, stored.cells))
    )


def load_to_predict(path: Name, n_jobs: int, work_dir: Path, **settings: Any) -> FittedEmulator:
    """Open a saved model for prediction alone, with any of its settings changed."""
    model = FittedEmulator()
    model.n_jobs, model.work_dir = n_jobs, work_dir
    model._restore(path, None).__dict__.update(settings)
    return model
