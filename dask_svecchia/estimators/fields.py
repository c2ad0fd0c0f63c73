"""An emulator of a whole curve or map."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, clone

from dask_svecchia.errors import InputError, StoreError, silenced, warn
from dask_svecchia.estimators.base import Predicting
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields import store
from dask_svecchia.fields.basis import compress_source
from dask_svecchia.fields.checks import Kept
from dask_svecchia.fields.components import leverage
from dask_svecchia.fields.modes import flattened, matching, projected
from dask_svecchia.fields.pairs import Paired, check_bounds, require_complete
from dask_svecchia.fields.summary import FieldSummary
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.fit.settings import Settings, named_categories, output_bounds, parsed_warping
from dask_svecchia.notebook import Displayed
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.manifest import begin_store
from dask_svecchia.storage.places import Name, Place
from dask_svecchia.studies.sensitivity.maps import sobol_maps

_STRANGE = 4.0  # times the stated truncation variance, for new runs that the components miss


class FieldEmulator(Predicting, Displayed, BaseEstimator):
    """Principal components of the outputs, each emulated by a process of its own.

    With mₖ and vₖ the predicted mean and variance of score k, a cell has the mean μ + Σ mₖ φₖ and
    the variance Σ vₖ φₖ² + τ², where τ² is its truncation error.

    Parameters
    ----------
    emulator : ScaledVecchia, optional
        The settings for the components. It is copied, and not fitted itself. Its `output_bounds`
        hold for every cell.
    components, explained, standardize, mask_gaps
        As in `compress`.

    Attributes
    ----------
    basis_ : Basis
    model_ : ScaledVecchia
        Its outputs are the scores, pc1, pc2 and so on.

    Examples
    --------
    >>> X, t = np.random.default_rng(0).random((60, 2)), np.linspace(0, 1, 50)
    >>> curves = FieldEmulator().fit(X, X[:, :1] * t + X[:, 1:] * t**2)
    >>> curves.predict([[0.5, 0.25]]).y_mean[0, -1].round(3).item()
    0.75
    """

    kind: ClassVar[str] = "fields"

    def __init__(
        self,
        emulator: ScaledVecchia | None = None,
        *,
        components: int | None = None,
        explained: float = 0.9999,
        standardize: bool = False,
        mask_gaps: bool = False,
    ) -> None:
        self.emulator = emulator
        self.components = components
        self.explained = explained
        self.standardize = standardize
        self.mask_gaps = mask_gaps

    def fit(
        self,
        X: Any,
        fields: Any = None,
        *,
        variable: str | None = None,
        dim: str | None = None,
        groups: Any = None,
        noise: Any = None,
        executor: Executor | None = None,
    ) -> Self:
        """Compress the fields, and fit the components in parallel.

        Parameters
        ----------
        X : (runs, inputs)
            Of any kind that `ScaledVecchia.fit` takes.
        fields, variable, dim
            As in `compress`. Leave out `fields` if `X` is a store or Dataset that holds them too.
        groups, executor : optional
            As in `ScaledVecchia.fit`.
        noise : None
            Known noise is refused, since each component's is estimated.
        """
        model = _for_components(self.emulator, noise)
        bounds: Any = None if model.output_bounds is None else output_bounds(model.output_bounds)
        model.output_bounds = None
        named = named_categories(model.get_params())
        data = Paired.of(X, fields, variable, dim, groups, model.work_dir, named)
        Settings.checked(model.get_params(), data.runs)
        executor = executor or data.executor(model.n_jobs)
        check_bounds(data.source, output_bounds(bounds), executor)
        basis, labelled = compress_source(
            data.source, self.components, self.explained, self.standardize, self.mask_gaps, executor
        )
        scores = require_complete(labelled.to_numpy(), model.drop_failed)
        with silenced():  # most components matter too little to be warned of
            model.fit(data.scored(scores, executor), executor=executor)
        self.model_, self.basis_, self._bounds = model, basis, bounds
        pulls = leverage(scores, np.nansum(scores**2, axis=0), np.isfinite(scores[:, 0]).sum())
        self._kept: Kept | None = Kept.of(
            model.fits_, flattened(basis), data.source, pulls, executor
        )
        return self._warn()

    def update(
        self,
        X: Any,
        fields: Any = None,
        *,
        variable: str | None = None,
        dim: str | None = None,
        groups: Any = None,
        refit: bool = False,
        executor: Executor | None = None,
    ) -> Self:
        """Add runs, given as to `fit`. `refit` is as in `ScaledVecchia.update`.

        The components stay as they are, and the truncation error follows all the runs.
        """
        before, model, basis = self.as_surrogate(), self.model_, self.basis_
        data = Paired.of(X, fields, variable, dim, groups, model.work_dir)
        executor, flat = executor or data.executor(model.n_jobs), flattened(basis)
        check_bounds(matching(basis, data.source), before.outputs.bounds, executor)
        labelled, squares = projected(basis, data.source, executor)
        scores = require_complete(labelled.to_numpy(), model.drop_failed)
        first = 1 + max(int(piece.load().row.max()) for piece in before.runs.pieces)
        with silenced():
            model.update(data.scored(scores, executor), refit=refit, executor=executor)
        added, weights = np.isfinite(scores[:, 0]).sum(), flat.scale**-2.0
        # Some slack, since an exact basis leaves only rounding.
        stated = flat.truncation @ weights + 1e-12 * np.nanmean(np.nan_to_num(scores) ** 2)
        if squares @ weights > _STRANGE * added * stated:
            warn(
                "The new fields have shapes that the components lack, so the error bars have "
                "widened; fit afresh to all the runs to find components for them."
            )
        pooled = (before.size * flat.truncation + squares) / (before.size + added)
        self.basis_ = replace(basis, truncation_variance=flat.unflattened(pooled).rename(flat.name))
        new = Kept.of(model.fits_, flat, data.source, np.zeros(len(scores)), executor, first)
        self._kept = self._kept.joined(new, model.fits_, flat) if self._kept else new
        return self._warn()

    def predict(
        self,
        X: Any,
        *,
        lazy: bool = False,
        noise: bool = True,
        grouped: bool = False,
        executor: Executor | None = None,
    ) -> xr.Dataset:
        """The fields at each row of `X`, as NAME_mean and NAME_std along "run".

        Parameters
        ----------
        X, noise, grouped, executor
            As in `ScaledVecchia.predict`. The truncation error is included even without `noise`.
        lazy : bool
            Predict only the scores now, and give Dask arrays that expand them when asked.
        """
        return self.as_surrogate().predict(X, lazy, noise, grouped, executor)

    def predict_gradient(self, X: Any, *, executor: Executor | None = None) -> xr.DataArray:
        """The derivatives of each cell's mean, along "run", the field's dimensions and "input"."""
        return self.as_surrogate().gradient(X, executor)

    def as_surrogate(self) -> FieldSurrogate:
        """The fitted model as studies see it. That class is internal."""
        self._check_fitted("model_")
        return FieldSurrogate.over(self.model_, self.basis_, self._kept, self._bounds)

    def summary(self) -> FieldSummary:
        """The components, and the held-out error and coverage of whole fields. Print it."""
        return self.as_surrogate().summary()

    def sobol_maps(self, **request: Any) -> xr.Dataset:
        """The `first_order` and `total` index of each `input` in each cell.

        The arguments are those of `sobol_indices`, but for `level`. That function gives the mean
        of these maps, weighted by each cell's variance.
        """
        return sobol_maps(self.as_surrogate(), **request)

    def save(
        self, path: str | Path, *, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store, which `load` opens."""
        self._check_fitted("model_")
        settings = self.get_params(deep=False)
        del settings["emulator"]
        plain = {name: np.asarray(value).item() for name, value in settings.items()}
        with replacing(path, "fields", overwrite=overwrite) as new:
            begin_store(new, "fields")
            self.model_.save(new / store.MODEL, executor=executor)
            store.write_fields(
                new, store.StoredFields(plain, self.basis_, self._kept, self._bounds)
            )

    @classmethod
    def load(cls, path: Name, *, trend: Any = None) -> Self:
        """Open a saved emulator, which predicts as it did. `trend` is as in `load`."""
        stored = store.read_fields(path)
        model = ScaledVecchia.load(Place.of(path) / store.MODEL, trend=trend)
        try:
            self = cls(clone(model).set_params(output_bounds=stored.bounds), **stored.settings)
        except TypeError as error:
            raise StoreError(f"{path} has a damaged manifest; copy or fit it again.") from error
        self.model_, (_, self.basis_, self._kept, self._bounds) = model, stored
        return self


def _for_components(emulator: Any, noise: Any) -> ScaledVecchia:
    """A copy of `emulator`, unless it describes the cells in a way that their components lack."""
    if not isinstance(emulator, ScaledVecchia | None):
        raise InputError(f"emulator is a {type(emulator).__name__}; pass a ScaledVecchia.")
    model = ScaledVecchia() if emulator is None else clone(emulator)
    remedies = {
        "put NaN for failed values": model.failed_values is not None,
        "give one pair of bounds for all the cells": isinstance(model.output_bounds, Mapping),
        "leave out noise, so that theirs is estimated": noise is not None,
        "take the logarithm or power of the fields first": parsed_warping(model.warping)[1]
        is not None,
    }
    if remedy := next((words for words, needed in remedies.items() if needed), None):
        raise InputError(
            f"A model of fields emulates their components, and not their cells; {remedy}."
        )
    return model  # type: ignore[no-any-return]
