"""The estimator. It validates, delegates, and holds no algebra."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fitted import FittedEmulator
from dask_svecchia.gp import model_format
from dask_svecchia.gp.classify.stored import to_arrays
from dask_svecchia.gp.fit.adding_runs import add_runs
from dask_svecchia.gp.fit.driver import fit_all
from dask_svecchia.gp.model.parameters import Trend
from dask_svecchia.gp.model.settings import Settings, named_categories
from dask_svecchia.notebook import Displayed
from dask_svecchia.placement import executor_for, shelf_for
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.places import Name, Place


class ScaledVecchia(FittedEmulator, Displayed, MultiOutputMixin, RegressorMixin, BaseEstimator):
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
        Seeds the choice of runs for estimation and the variance correction.
    method : "scaled", "unscaled" or "lowrank"
        The last two are the paper's baselines: neighbours in the unit box, or one set for all.
    select : float, optional
        Drop inputs whose range exceeds so many widths of the training box. Inputs that add
        nothing to the likelihood are dropped in any case.
    drop_failed : bool
        Leave out, for each output, runs with NaN or infinity, where otherwise they are an error.
        `predict_failure` then says where runs fail, and studies keep away from there.
    group_fit : int
        In estimation, let so many nearby runs share one conditioning set.
    max_iter : int
        The most steps in any one stage of Fisher scoring.
    cell_size : int, optional
        About how many runs a task holds at once. By default 262,144, or 32 MB if that is less.
    work_dir : path, optional
        Where the cells of data on disk go. Every worker must see it. By default it is temporary.
    output_bounds : (low, high), optional
        Limits that no output can pass, such as (0, 1) or (0, None). No mean, quantile or sample
        then passes them, and a pile of runs on one is modelled as a smooth surface cut off there.
    failed_values : number or numbers, optional
        Outputs that stand for a failed run, such as -999. They imply `drop_failed`.
    effort : "quick", "standard" or "thorough"
        How much to spend on a learned trend, which is kept only where it helps on held-out runs:
        nothing, a few times the rest of the fit, or ten times that. The paper's model has none.
    categorical : "auto", names or positions, or None
        Inputs that take one of some levels. Text and pandas categories are found in any case, and
        a list names further ones. With None, text is no input.
    fidelity : name or position, optional
        The input that ranks the runs, from the cheapest to the best. Queries may leave it out,
        which means the best.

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
        The training box. It holds the best fidelity alone, and the positions of levels of text.
    categories_ : dict
        The levels of each categorical input, and of any fidelity from the cheapest.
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

    _warns = True  # a model of fields chooses which of its components' warnings to pass on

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
        output_bounds: tuple[float | None, float | None] | None = None,
        failed_values: ArrayLike | None = None,
        effort: str = "standard",
        categorical: str | Sequence[str | int] | None = "auto",
        fidelity: str | int | None = None,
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
        named = named_categories(self.get_params())
        runs = as_runs(X, y, noise=noise, groups=groups, work_dir=self.work_dir, categorical=named)
        settings = Settings.checked(self.get_params(), runs)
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
        groups: Any = None,
        refit: bool = False,
        executor: Executor | None = None,
    ) -> Self:
        """Add runs, given as to `fit`.

        The covariance and transforms are kept, or with `refit` estimated again from where they
        are. The trend's coefficients and the variance correction follow all the runs either way.
        If the runs widen an input that was constant or idle, or bring a new level, the model
        is fitted afresh.
        """
        old = self._fitted()[0].process.cells.dataset
        runs = self._like_runs(X, y, True, noise=noise, groups=groups, work_dir=self.work_dir)
        settings = Settings.checked(self.get_params(), old)
        if settings.trend != self.fits_[0].parameters.trend:
            raise InputError("The trend was changed after fitting; put it back, or call fit again.")
        executor = executor or executor_for(self.n_jobs, old, runs)
        shelf = shelf_for(self.work_dir, executor, old, runs)
        return self._adopt(add_runs(self.fits_, runs, settings, refit, executor, shelf))._warn()

    def save(
        self, path: str | Path, *, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store. It replaces a model, or with `overwrite` a file."""
        from dask_svecchia.storage.model import read_model, write_model

        cells = self._fitted()[0].process.cells.dataset
        executor = executor or executor_for(self.n_jobs, cells)
        stored = model_format.to_store(self.fits_, settings=self._storable(), flat=self._flat)
        classifier = self._failures(executor).classifier
        stored = stored._replace(failures=to_arrays(classifier) if classifier else None)
        write_model(path, stored, executor, overwrite)
        if any(getattr(piece, "path", None) == Place.of(path).address for piece in cells.pieces):
            fits = model_format.from_store(read_model(path), Trend(self.trend), executor)
            self._adopt(fits, failures=stored.failures)

    def _storable(self) -> dict[str, Any]:
        """The settings, without those that belong to this machine or cannot be written down."""
        settings = self.get_params()
        del settings["n_jobs"], settings["work_dir"]
        form = self.fits_[0].parameters.trend.form
        settings["trend"] = None if callable(form) else form
        for name in ("ranges", "failed_values"):
            if settings[name] is not None:
                settings[name] = np.asarray(settings[name], float)
        if not isinstance(settings["categorical"], str | None):
            settings["categorical"] = np.ravel(np.array(settings["categorical"], object)).tolist()
        if settings["output_bounds"] is not None:
            settings["output_bounds"] = tuple(settings["output_bounds"])
        if not isinstance(settings["random_state"], int | np.integer):
            settings["random_state"] = None
        return settings

    def _warn(self) -> Self:
        for fit in self.fits_ if self._warns else ():
            for message in fit.warnings:
                warnings.warn(message, EmulatorWarning, stacklevel=3)
        return self


def load(path: Name, *, trend: Callable[[Floats], Any] | None = None) -> ScaledVecchia:
    """Open a saved model, which predicts bit for bit as it did.

    A callable trend is not stored, so pass it again. A model of more than one cell reads its runs
    from the store as it needs them, so the store must stay where it is.
    """
    return ScaledVecchia()._restore(path, trend)
