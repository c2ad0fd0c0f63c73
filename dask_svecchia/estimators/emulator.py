"""Fitting, updating and saving, without scikit-learn, which is slow to import."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, warn
from dask_svecchia.estimators import model_format
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.adding_runs import add_runs
from dask_svecchia.fit.driver import fit_all
from dask_svecchia.fit.settings import Settings, named_categories
from dask_svecchia.placement import executor_for, scratch_for
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.places import Place
from dask_svecchia.surrogate.surrogate import FittedEmulator


class FittableEmulator(FittedEmulator):
    """A `ScaledVecchia` but for scikit-learn's methods. That class describes the settings."""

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
        named = named_categories(self.get_params())
        runs = as_runs(X, y, noise=noise, groups=groups, work_dir=self.work_dir, categorical=named)
        settings = Settings.checked(self.get_params(), runs)
        executor = executor or executor_for(self.n_jobs, runs)
        scratch = scratch_for(self.work_dir, executor, runs)
        fits, self.failures_ = fit_all(runs, settings, executor, scratch, skip_failed)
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
        if settings.trend.form != self.fits_[0].parameters.trend.form:
            raise InputError("The trend was changed after fitting; put it back, or call fit again.")
        executor = executor or executor_for(self.n_jobs, old, runs)
        scratch = scratch_for(self.work_dir, executor, old, runs)
        return self._adopt(add_runs(self.fits_, runs, settings, refit, executor, scratch))._warn()

    def save(
        self, path: str | Path, *, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store. It replaces a model, or with `overwrite` a file."""
        from dask_svecchia.storage.model import read_model, write_model

        cells = self._fitted()[0].process.cells.dataset
        executor = executor or executor_for(self.n_jobs, cells)
        stored = model_format.to_store(self.fits_, settings=self._storable(), flat=self._flat)
        if classifier := self._failures(executor).classifier:
            from dask_svecchia.classify.stored import to_arrays

            stored = stored._replace(failures=to_arrays(classifier))
        write_model(path, stored, executor, overwrite)
        if any(getattr(piece, "path", None) == Place.of(path).address for piece in cells.pieces):
            fits = model_format.from_store(read_model(path), self.trend, executor)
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
                warn(message)
        return self
