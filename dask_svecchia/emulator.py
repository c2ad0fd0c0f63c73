"""The estimator. It validates, delegates, and holds no algebra."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.errors import EmulatorWarning, InputError, StoreError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp import extrapolation, persistence, summary
from dask_svecchia.gp.fitting import fit_all
from dask_svecchia.gp.joint import JointLaw, JointLaws
from dask_svecchia.gp.marginals import Marginals
from dask_svecchia.gp.placement import executor_for, shelf_for
from dask_svecchia.gp.prediction import Predictor
from dask_svecchia.gp.record import Fit
from dask_svecchia.gp.settings import Settings, seed_of, whole
from dask_svecchia.gp.trend import Trend
from dask_svecchia.gp.updating import add_runs
from dask_svecchia.limits import MOST_NEIGHBORS
from dask_svecchia.storage.memory import as_queries, as_runs, like_runs
from dask_svecchia.storage.runs import Dataset


class Written(NamedTuple):
    """What `predict_to` wrote."""

    rows: int
    outside: int  # how many of them lie outside the training box


class ScaledVecchia(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The scaled Vecchia Gaussian process of Katzfuss, Guinness and Lawrence (2022).

    The covariance is variance × (M(r) + nugget × [same run]), with r = |(x − x′) / ranges| and
    M(r) = 2^(1−ν) r^ν K_ν(r) / Γ(ν). Each run is conditioned on its nearest neighbours in that
    scaled space. Each output gets a process of its own. The paper's settings are
    ``nu=3.5, nugget=0, warping=None, calibration="global"``.

    Parameters
    ----------
    nu : float, "estimate" or "auto"
        Smoothness; `inf` is exp(−r²/2). "auto" chooses among closed forms on held-out runs.
    nugget : float or "estimate"
        Noise variance over process variance.
    trend : "constant", "zero", "linear" or callable
        A callable maps (n, inputs) to a basis of shape (n, terms).
    warping : str or None
        "auto" tries each transform and keeps those that help on held-out runs. To fix the choice,
        join with "+" any of "inputs" (a monotone warp of each), "linear" (a linear map of them)
        and one of "output" (a learned Box–Cox), "log" or "boxcox:0.5". None is the paper's model.
    calibration : "local", "global" or None
        The variance correction: following local roughness, the paper's one factor, or none.
    ranges, variance : numbers, optional
        Fix them, in the data's units. Either switches automatic warping off.
    m_fit, m_predict : int
        Neighbours of each run in estimation, and of each query.
    n_fit : int or None
        The runs drawn for estimation; None is every run. Prediction always uses them all.
    n_jobs : int or None
        Threads, as scikit-learn counts them. They never change a result.
    random_state : int, generator or None
        Seeds the choice of runs for estimation and calibration.
    method : "scaled", "unscaled" or "lowrank"
        The last two are the paper's baselines: neighbours in the unit box, or one set for all.
    select : float, optional
        Drop inputs whose range exceeds so many widths of the training box. Inputs that add
        nothing to the likelihood are dropped in any case.
    drop_failed : bool
        Leave out, for each output, runs with NaN or infinity, where otherwise they are an error.
    group_fit : int
        In estimation, let so many nearby runs share one conditioning set.
    max_iter : int
        The most steps in any one stage of Fisher scoring.
    cell_size : int, optional
        About how many runs a task holds at once. By default 262,144, or 32 MB if that is less.
    work_dir : path, optional
        Where the cells of data on disk go. Every worker must see it. By default it is temporary.

    Attributes
    ----------
    ranges_, relevance_ : (inputs,)
        Relevance is the width of the training box over the range; an idle input has 0 and an
        infinite range. With several outputs, these and the following gain a first axis.
    variance_, nugget_, nu_, beta_ :
        Under warping, they and the ranges describe the warped space.
    log_likelihood_, converged_, n_iter_ :
        The likelihood is that of the runs used in estimation, without any penalty.
    standard_errors_ : dict
        For "ranges", "variance", "nugget" and "nu".
    inputs_, outputs_ : tuple of str
    bounds_ : (inputs, 2)
        The training box.
    fits_ : tuple of Fit
        Each output's process, record and held-out predictions.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((300, 2))
    >>> gp = ScaledVecchia().fit(X, np.sin(3 * X[:, 0]) + X[:, 1])
    >>> mean, std = gp.predict([[0.5, 0.5]], return_std=True)
    >>> mean.round(3), bool(std[0] < 1e-3)
    (array([1.497]), True)
    """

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

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        noise: Any = None,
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
        skip_failed : bool
            If some outputs cannot be fitted, keep the others and put the causes in `failures_`.
        executor : Executor, optional
            Where to run, here and in the other methods. By default it is an active
            `distributed.Client` for data on disk or in Dask, and otherwise `n_jobs` threads.
        """
        runs = as_runs(X, y, noise=noise)
        settings = Settings.checked(self.get_params(), len(runs.inputs))
        executor = executor or executor_for(self.n_jobs, runs)
        shelf = shelf_for(self.work_dir, executor, runs)
        fits, self.failures_ = fit_all(runs, settings, executor, shelf, skip_failed)
        axes = np.ndim(y) if isinstance(y, list | tuple) else getattr(y, "ndim", 1)
        return self._adopt(fits, flat=len(runs.outputs) == 1 and axes == 1)._warn()

    def update(
        self,
        X: Any,
        y: Any = None,
        *,
        noise: Any = None,
        refit: bool = False,
        executor: Executor | None = None,
    ) -> Self:
        """Add runs, given as to `fit`.

        The covariance and transforms are kept, or with `refit` estimated again from where they
        are. The trend's coefficients and the variance correction follow all the runs either way.
        If the runs widen an input that was constant or idle, the model is fitted afresh.
        """
        old = self._fitted()[0].process.cells.dataset
        runs = like_runs(as_runs(X, y, noise=noise), old)
        settings = Settings.checked(self.get_params(), len(old.inputs))
        if settings.trend != self.fits_[0].parameters.trend:
            raise InputError("The trend was changed after fitting; put it back, or call fit again.")
        executor = executor or executor_for(self.n_jobs, old, runs)
        shelf = shelf_for(self.work_dir, executor, old, runs)
        return self._adopt(add_runs(self.fits_, runs, settings, refit, executor, shelf))._warn()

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

    def predict_to(
        self,
        X: Any,
        path: str | Path,
        *,
        joint: bool = False,
        samples: int = 0,
        noise: bool = True,
        grouped: bool = False,
        random_state: Any = 0,
        overwrite: bool = False,
        executor: Executor | None = None,
    ) -> Written:
        """Write means, deviations and any samples to a Zarr store or a table, chunk by chunk.

        With `joint` they come from the joint law. Otherwise no process holds them all, and the
        samples of different rows are independent.
        """
        from dask_svecchia.storage.writers import check_output, write_predictions

        samples, seed = whole(samples, "samples", 0), seed_of(random_state)
        if joint and grouped:
            raise InputError("Grouping is for independent predictions; leave out joint or grouped.")
        check_output(path, "predictions", overwrite=overwrite)
        predictor, queries = self._predictor(X, executor, joint=joint, warn=False)
        count = extrapolation.count(self.bounds_, queries, predictor.executor)
        with predictor.shelf:
            chunks = predictor.chunks(queries, noise, joint, grouped, samples, seed)
            write_predictions(
                chunks, self.outputs_, path, executor=predictor.executor, overwrite=overwrite
            )
        return Written(queries.size, count)

    def outside(self, X: Any) -> Mask:
        """Which rows of `X` lie outside the training box, where predictions are extrapolated."""
        return extrapolation.outside(self._queries(X).load().x, self.bounds_)

    def summary(self) -> summary.Summary:
        """Held-out error and coverage, noise, relevance, and what was chosen. Print it."""
        return summary.Summary.of(self._fitted())

    def save(
        self, path: str | Path, *, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store. It replaces a model, or with `overwrite` a file."""
        from dask_svecchia.storage.model import read_model, write_model

        cells = self._fitted()[0].process.cells.dataset
        executor = executor or executor_for(self.n_jobs, cells)
        stored = persistence.to_store(self.fits_, settings=self._storable(), flat=self._flat)
        write_model(path, stored, executor, overwrite)
        if any(getattr(piece, "path", None) == str(Path(path).resolve()) for piece in cells.pieces):
            self._adopt(persistence.from_store(read_model(path), Trend(self.trend), executor))

    def _storable(self) -> dict[str, Any]:
        """The settings, without those that belong to this machine or cannot be written down."""
        settings = self.get_params()
        del settings["n_jobs"], settings["work_dir"]
        form = self.fits_[0].parameters.trend.form
        settings["trend"] = None if callable(form) else form
        if settings["ranges"] is not None:
            settings["ranges"] = np.asarray(settings["ranges"], float)
        if not isinstance(settings["random_state"], int | np.integer):
            settings["random_state"] = None
        return settings

    def _adopt(self, fits: Sequence[Fit], flat: bool | None = None) -> Self:
        runs = fits[0].process.cells.dataset
        self.fits_, self.inputs_, self.outputs_ = tuple(fits), runs.inputs, runs.outputs
        self._flat: bool = self._flat if flat is None else flat
        self.n_features_in_ = len(runs.inputs)
        self.__dict__.pop("feature_names_in_", None)
        if runs.named:
            self.feature_names_in_ = np.array(runs.inputs, object)
        low, high = (np.array([getattr(f.record, end) for f in fits]) for end in ("low", "high"))
        self.bounds_ = np.column_stack([low.min(axis=0), high.max(axis=0)])
        values, errors = (list(map(f, fits)) for f in (summary.estimates, summary.standard_errors))
        for name in values[0]:
            setattr(self, f"{name}_", self._by_output([each[name] for each in values], 0))
        self.standard_errors_ = {n: self._by_output([e[n] for e in errors], 0) for n in errors[0]}
        return self

    def _warn(self) -> Self:
        for fit in self.fits_:
            for message in fit.record.warnings:
                warnings.warn(message, EmulatorWarning, stacklevel=3)
        return self

    def _by_output(self, values: Sequence[Any], axis: int) -> Any:
        return values[0] if self._flat else np.stack(values, axis)

    def _fitted(self) -> tuple[Fit, ...]:
        if not hasattr(self, "fits_"):
            raise NotFittedError("This ScaledVecchia is not fitted yet; call fit or load first.")
        return self.fits_

    def _queries(self, X: Any) -> Dataset:
        runs = self._fitted()[0].process.cells.dataset
        return as_queries(X, runs.inputs, by_name=runs.named)

    def _predictor(
        self, X: Any, executor: Executor | None, joint: bool = False, warn: bool = True
    ) -> tuple[Predictor, Dataset]:
        queries, processes = self._queries(X), [fit.process for fit in self.fits_]
        executor = executor or executor_for(self.n_jobs, queries, processes[0].cells.dataset)
        if warn and queries.in_memory:
            extrapolation.warn(self.bounds_, self.fits_[0].record.runs, queries)
        shelf = shelf_for(self.work_dir, executor, queries, spill=joint)
        m = whole(self.m_predict, "m_predict", 1, MOST_NEIGHBORS)
        return Predictor.of(processes, m, executor, shelf, self.cell_size), queries


def load(path: str | Path, *, trend: Callable[[Floats], Any] | None = None) -> ScaledVecchia:
    """Open a saved model, which predicts bit for bit as it did.

    A callable trend is not stored, so pass it again. A model of more than one cell reads its runs
    from the store as it needs them, so the store must stay where it is.
    """
    from dask_svecchia.storage.model import read_model

    try:
        stored = read_model(path)
        settings = persistence.decode(stored.content["settings"])
        if settings["trend"] is None and not callable(trend):
            raise InputError(
                f"{path} was fitted with a callable trend, which is not stored; pass it again, as "
                "load(path, trend=f)."
            )
        if settings["trend"] is not None and trend is not None:
            raise InputError(f"{path} has a {settings['trend']} trend; leave out trend.")
        model = ScaledVecchia(**{**settings, "trend": settings["trend"] or trend})
        executor = executor_for(model.n_jobs, stored.cells)
        fits = persistence.from_store(stored, Trend(model.trend), executor)
        flat = stored.content["flat"]
    except (KeyError, TypeError) as error:
        raise StoreError(
            f"{path} has a damaged manifest ({error}); copy or fit it again."
        ) from error
    if trend is not None:
        persistence.check_trend(fits)
    return model._adopt(fits, flat)
