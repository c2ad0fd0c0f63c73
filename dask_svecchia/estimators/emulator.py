"""Fitting, predicting and saving, without scikit-learn, which is slow to import."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats
from dask_svecchia.classify.failures import KnownFailures
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.estimators import model_format
from dask_svecchia.estimators.base import Predicting
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.settings import Settings, named_categories
from dask_svecchia.model.codec import encode
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.placement import executor_for, scratch_for
from dask_svecchia.predict.extrapolation import warn_lopsided
from dask_svecchia.predict.joint import JointLaw, JointLaws
from dask_svecchia.storage.memory import as_runs, runs_like
from dask_svecchia.storage.model import read_model, reads_from, write_model
from dask_svecchia.storage.places import Name
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.summary.facts import Summary, estimates, standard_errors
from dask_svecchia.surrogate.categories import in_order
from dask_svecchia.surrogate.inputs import Inputs
from dask_svecchia.surrogate.outputs import Outputs
from dask_svecchia.surrogate.sums import weighted_sum
from dask_svecchia.surrogate.surrogate import Surrogate, Usage

Ends = tuple[float | None, float | None]


class Emulator(Predicting):
    """A `ScaledVecchia` but for scikit-learn's methods. That class describes the settings."""

    kind: ClassVar[str] = "model"
    _unsaved: Path | None = None  # see `Resumption.folder`

    def __init__(
        self,
        *,
        nu: float | str = "auto",
        nugget: float | str = "estimate",
        trend: str | Callable[[Floats], Any] = "constant",
        warping: str | None = "auto",
        calibration: str | None = "local",
        ranges: ArrayLike | None = None,
        variance: float | None = None,
        m_fit: int = 30,
        m_predict: int = 140,
        n_fit: int | None = 5000,
        n_jobs: int | None = -1,
        random_state: Any = 0,
        method: str = "scaled",
        select: float | None = None,
        drop_failed: bool = False,
        group_fit: int = 1,
        max_iter: int = 40,
        cell_size: int | None = None,
        work_dir: str | Path | None = None,
        output_bounds: Ends | Mapping[str, Ends] | None = None,
        failed_values: ArrayLike | None = None,
        effort: str = "standard",
        categorical: str | Sequence[str | int] | None = "auto",
        fidelity: str | int | None = None,
        best_fidelity: str | float | None = None,
        outliers: str = "keep",
    ) -> None:
        self.nu = nu
        self.nugget = nugget
        self.trend = trend
        self.warping = warping
        self.calibration = calibration
        self.ranges = ranges
        self.variance = variance
        self.m_fit = m_fit
        self.m_predict = m_predict
        self.n_fit = n_fit
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.method = method
        self.select = select
        self.drop_failed = drop_failed
        self.group_fit = group_fit
        self.max_iter = max_iter
        self.cell_size = cell_size
        self.work_dir = work_dir
        self.output_bounds = output_bounds
        self.failed_values = failed_values
        self.effort = effort
        self.categorical = categorical
        self.fidelity = fidelity
        self.best_fidelity = best_fidelity
        self.outliers = outliers

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings, by name."""
        return {
            name: getattr(self, name) for name in sorted(inspect.signature(type(self)).parameters)
        }

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        noise: Any = None,
        groups: Any = None,
        skip_failed: bool = False,
        executor: Executor | None = None,
    ) -> Self:
        """Estimate the parameters and keep the runs.

        Parameters
        ----------
        X : (n, inputs)
            NumPy, pandas, xarray, Dask or Zarr; or files or a data set that hold the outputs too.
        y : (n,) or (n, outputs)
        noise : float, (n,) or (n, outputs), optional
            Each run's known noise variance, as from a Monte Carlo simulator.
        groups : (n,), optional
            Labels of rows that belong together, such as one simulation at several times. The model
            is then chosen and corrected for new groups, not for new rows of these.
        skip_failed : bool
            If some outputs cannot be fitted, keep the others and put the causes in `failures_`.
        executor : Executor, optional
            Where to run, here and in the other methods. By default it is an active
            `distributed.Client` for data on disk or in Dask, and otherwise `n_jobs` threads.
        """
        from dask_svecchia.fit.driver import fit_all
        from dask_svecchia.fit.resuming import Resumption

        named = named_categories(self.get_params())
        runs = as_runs(X, y, noise=noise, groups=groups, work_dir=self.work_dir, categorical=named)
        settings = self._settings(runs)
        executor = executor or executor_for(self.n_jobs, runs)
        scratch = scratch_for(self.work_dir, executor, runs)
        repeatable = self.random_state is not None
        spilled = None if isinstance(X, Dataset) else runs.shelf
        resumption = Resumption(self.work_dir if repeatable else None, spilled)
        fits, self.failures_ = fit_all(runs, settings, executor, scratch, skip_failed, resumption)
        axes = np.ndim(y) if isinstance(y, list | tuple) else getattr(y, "ndim", 1)
        self._adopt(fits, flat=len(runs.outputs) == 1 and axes == 1)
        self._unsaved = resumption.folder
        return self._warn()

    def update(
        self,
        X: Any,
        y: Any = None,
        *,
        noise: Any = None,
        groups: Any = None,
        refit: bool = False,
        executor: Executor | None = None,
    ) -> Self:
        """Add runs, given as to `fit`.

        The covariance and transforms are kept, or with `refit` estimated again from where they
        are. The trend's coefficients and the variance correction follow all the runs either way.
        If the runs widen an input that was constant or idle, or bring a new level, the model
        is fitted afresh. So it is by a refit whose runs widen a warped input, or more than double
        the held-out error. Without `refit`, such a rise draws a warning.
        """
        from dask_svecchia.fit.adding_runs import add_runs

        old = self.as_surrogate().runs
        runs = runs_like(old, X, y, None, noise=noise, groups=groups, work_dir=self.work_dir)
        settings = Settings.checked(self.get_params(), old)
        if settings.trend.form != self.fits_[0].parameters.trend.form:
            raise InputError("The trend was changed after fitting; put it back, or call fit again.")
        executor = executor or executor_for(self.n_jobs, old, runs)
        scratch = scratch_for(self.work_dir, executor, old, runs)
        self._adopt(
            add_runs(self.fits_, runs, settings, refit, executor, scratch), self._outputs.flat
        )
        return self._warn()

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
            Whether the deviation is that of a new run, or of the mean response there.
        grouped : bool
            Let all queries nearest to one run share a conditioning set. This is many times faster
            when queries far outnumber runs. A row's answer still depends on no other row.
        """
        laws = self.as_surrogate().marginals(X, noise, grouped, executor, return_std)
        warn_lopsided(laws)
        mean = self._outputs.by_process([law.mean for law in laws], 1)
        return (
            (mean, self._outputs.by_process([law.std for law in laws], 1)) if return_std else mean
        )

    def predict_marginals(
        self, X: Any, *, noise: bool = True, grouped: bool = False, executor: Executor | None = None
    ) -> Marginals | list[Marginals]:
        """Each row's whole law, with quantiles and scores; a list for several outputs."""
        laws = self.as_surrogate().marginals(X, noise, grouped, executor)
        return laws[0] if self._outputs.flat else laws

    def predict_interval(
        self, X: Any, level: float = 0.95, *, noise: bool = True, executor: Executor | None = None
    ) -> tuple[Floats, Floats]:
        """The ends of each row's central interval. Through a warped output it is not symmetric."""
        laws = self.as_surrogate().marginals(X, noise, executor=executor)
        low, high = zip(*(law.interval(level) for law in laws), strict=True)
        return self._outputs.by_process(low, 1), self._outputs.by_process(high, 1)

    def predict_joint(
        self, X: Any, *, noise: bool = True, executor: Executor | None = None
    ) -> JointLaw | JointLaws:
        """The joint law of the rows of `X`, with `mean`, `std`, `sample` and `linear`."""
        predictor, queries = (model := self.as_surrogate()).asked(X, executor, joint=True)
        laws = predictor.joint(queries, noise)
        return laws[0] if self._outputs.flat else replace(laws, errors=model.correlation)

    def predict_sum(
        self, X: Any, weights: Any = None, *, noise: bool = True, executor: Executor | None = None
    ) -> tuple[Floats, Floats]:
        """The mean and the deviation of a sum over the outputs, at each row.

        The deviation is √((wσ)ᵀ R (wσ)), with R the `error_correlation`.

        Parameters
        ----------
        X : (n, inputs)
        weights : (outputs,), (n, outputs) or dict, optional
            By default each is 1. A dict or a pandas object gives them by name, and others are 0.
        noise : bool
            As in `predict`.
        """
        return weighted_sum(self.as_surrogate(), X, weights, noise, executor)

    def error_correlation(self) -> Floats:
        """(outputs, outputs) how their errors at one point go together, on held-out runs.

        It is 0 between groups of outputs that nothing ties together, and between all of them
        unless `calibration` is "local". Samples, sums, calibration and history matching use it.
        """
        return self.as_surrogate().correlation.matrix.copy()

    def predict_gradient(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The mean's derivatives, (n, inputs) or (n, outputs, inputs), with neighbours fixed."""
        return self.as_surrogate().gradient(X, executor)  # type: ignore[no-any-return]

    def predict_noise(self, X: Any, *, executor: Executor | None = None) -> Floats:
        """The deviation of one run about the mean response at each row, shaped like `y`.

        It is the simulator's own scatter, which more runs would not lower. The emulator's error is
        the deviation that `predict` gives with ``noise=False``.
        """
        predictor, queries = self.as_surrogate().asked(X, executor)
        return self._outputs.by_process([*predictor.noises(queries).T], 1)  # type: ignore[no-any-return]

    def summary(self) -> Summary:
        """Held-out error and coverage, noise, relevance, and what was chosen. Print it."""
        return Summary.of(self.as_surrogate().fits)

    def as_surrogate(self) -> Surrogate:
        """The fitted model as studies see it. That class is internal."""
        self._check_fitted("fits_")
        drops = self.drop_failed or self.failed_values is not None
        sizes, place = (self.m_predict, self.cell_size), (self.n_jobs, self.work_dir)
        usage = Usage(
            *sizes, *place, drops, self.calibration is not None, self.calibration == "local"
        )
        return Surrogate(self._inputs, self._outputs, self._known_failures, usage)

    def save(
        self, path: str | Path, *, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store. It replaces a model, or with `overwrite` a file."""
        from dask_svecchia.fit.resuming import kept_until_saved

        model = self.as_surrogate()
        executor = model.placed(executor)
        settings = model_format.storable(self.get_params(), self.fits_)
        stored = model_format.to_store(self.fits_, settings=settings, flat=self._outputs.flat)
        with kept_until_saved(self._unsaved, self.fits_):
            if classifier := model.failures(executor).classifier:
                stored = stored._replace(classifier=encode(classifier))
            write_model(path, stored, executor, overwrite)
        if reads_from(model.runs, path):
            fits = model_format.from_store(read_model(path), self.trend, executor)
            self._adopt(fits, self._outputs.flat, stored.classifier)

    @classmethod
    def load(cls, path: Name, *, trend: Callable[[Floats], Any] | None = None) -> Self:
        """Open a saved model of numbers. See `load`."""
        try:
            stored = read_model(path)
            settings = model_format.settings_from(stored.content["settings"])
            if settings["trend"] is None and not callable(trend):
                raise InputError(
                    f"{path} was fitted with a callable trend, which is not stored; pass it "
                    "again, as load(path, trend=f)."
                )
            if settings["trend"] is not None and trend is not None:
                raise InputError(f"{path} has a {settings['trend']} trend; leave out trend.")
            settings["trend"] = settings["trend"] or trend
            executor = executor_for(-1, stored.cells)
            fits = model_format.from_store(stored, settings["trend"], executor)
            flat = stored.content["flat"]
        except (KeyError, TypeError) as error:
            raise StoreError(
                f"{path} has a damaged manifest ({error}); copy or fit it again."
            ) from error
        if trend is not None:
            model_format.check_trend(fits)
        return cls(**settings)._adopt(fits, flat, stored.classifier)

    def _settings(self, runs: Dataset) -> Settings:
        return Settings.checked(self.get_params(), runs)

    def _adopt(self, fits: Sequence[Fit], flat: bool, failures: Any = None) -> Self:
        runs, self.fits_ = fits[0].process.cells.dataset, tuple(fits)
        self._inputs, self._outputs = Inputs.of(fits), Outputs(self.fits_, runs.outputs, flat)
        self._known_failures, self._unsaved = KnownFailures(self.fits_, failures), None
        self.inputs_, self.outputs_, self.bounds_ = runs.inputs, runs.outputs, self._inputs.bounds
        self.n_features_in_ = len(runs.inputs)
        self.__dict__.pop("feature_names_in_", None)
        if runs.named:
            self.feature_names_in_ = np.array(runs.inputs, object)
        self.categories_ = {
            runs.inputs[c.input]: in_order(c, fits) for c in self._inputs.categories
        }
        values, errors = (list(map(f, fits)) for f in (estimates, standard_errors))
        stacked = partial(self._outputs.by_process, axis=0)
        for name in values[0]:
            setattr(self, f"{name}_", stacked([each[name] for each in values]))
        self.standard_errors_ = {name: stacked([e[name] for e in errors]) for name in errors[0]}
        return self
