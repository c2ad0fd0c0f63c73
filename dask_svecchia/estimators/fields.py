"""An emulator of a whole curve or map."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, clone

from dask_svecchia.errors import InputError, StoreError, warn
from dask_svecchia.estimators.regressor import ScaledVecchia, load
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields import store
from dask_svecchia.fields.basis import compress_source
from dask_svecchia.fields.checks import Check, Kept
from dask_svecchia.fields.components import leverage
from dask_svecchia.fields.pairs import Paired, require_complete
from dask_svecchia.fields.summary import FieldSummary, major
from dask_svecchia.fields.surrogate import FittedFields
from dask_svecchia.fit.settings import Settings, named_categories
from dask_svecchia.notebook import Displayed
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.manifest import begin_store, read_manifest, write_manifest
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.places import Place
from dask_svecchia.studies.domain import position
from dask_svecchia.studies.sensitivity import maps as indices

_STRANGE = 4.0  # times the stated truncation variance, for new runs that the components miss


class FieldEmulator(FittedFields, Displayed, BaseEstimator):
    """Principal components of the outputs, each emulated by a process of its own.

    With mₖ and vₖ the predicted mean and variance of score k, a cell has the mean μ + Σ mₖ φₖ and
    the variance Σ vₖ φₖ² + τ², where τ² is its truncation error.

    Parameters
    ----------
    emulator : ScaledVecchia, optional
        The settings for the components. It is copied, and not fitted itself.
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

    _warns = True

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
        """
        model = ScaledVecchia() if self.emulator is None else clone(self.emulator)
        if model.output_bounds is not None or model.failed_values is not None:
            raise InputError(
                "A model of fields emulates their components, which output_bounds and "
                "failed_values do not describe; leave them out, and put NaN for failed values."
            )
        named = named_categories(model.get_params())
        data = Paired.of(X, fields, variable, dim, groups, model.work_dir, named)
        Settings.checked(model.get_params(), data.runs)
        executor = executor or data.executor(model.n_jobs)
        basis, labelled = compress_source(
            data.source, self.components, self.explained, self.standardize, self.mask_gaps, executor
        )
        scores = require_complete(labelled.to_numpy(), model.drop_failed)
        model._warns = False
        model.fit(data.scored(scores, executor), executor=executor)
        self.model_, self.basis_ = model, basis
        pulls = leverage(scores, np.nansum(scores**2, axis=0), np.isfinite(scores[:, 0]).sum())
        self._kept: Kept | None = Kept.of(model.fits_, basis._flat, data.source, pulls, executor)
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
        model, basis = self._fitted(), self.basis_
        data = Paired.of(X, fields, variable, dim, groups, model.work_dir)
        executor, flat = executor or data.executor(model.n_jobs), basis._flat
        labelled, squares = basis._projected(basis._matching(data.source), executor)
        scores, old = require_complete(labelled.to_numpy(), model.drop_failed), model.fits_[0]
        first = 1 + max(int(piece.load().row.max()) for piece in old.process.cells.dataset.pieces)
        model._warns = False
        model.update(data.scored(scores, executor), refit=refit, executor=executor)
        added, weights = np.isfinite(scores[:, 0]).sum(), flat.scale**-2.0
        # Some slack, since an exact basis leaves only rounding.
        stated = flat.truncation @ weights + 1e-12 * np.nanmean(np.nan_to_num(scores) ** 2)
        if squares @ weights > _STRANGE * added * stated:
            warn(
                "The new fields have shapes that the components lack, so the error bars have "
                "widened; fit afresh to all the runs to find components for them."
            )
        pooled = (old.record.runs * flat.truncation + squares) / (old.record.runs + added)
        self.basis_ = replace(
            basis, truncation_variance=basis._unflattened(pooled).rename(flat.name)
        )
        new = Kept.of(model.fits_, flat, data.source, np.zeros(len(scores)), executor, first)
        self._kept = self._kept.joined(new, model.fits_, flat) if self._kept else new
        return self._warn()

    def summary(self) -> FieldSummary:
        """The components, and the held-out error and coverage of whole fields. Print it."""
        return FieldSummary.of(self._fitted().fits_, self.basis_, self._check())

    def sobol_maps(self, **request: Any) -> xr.Dataset:
        """The `first_order` and `total` index of each `input` in each cell.

        The arguments are those of `sobol_indices`, but for `level`. That function gives the mean
        of these maps, weighted by each cell's variance.
        """
        return indices.sobol_maps(self, **request)

    def save(
        self, path: str | Path, *, overwrite: bool = False, executor: Executor | None = None
    ) -> None:
        """Write one self-contained Zarr store, which `FieldEmulator.load` opens."""
        model, settings = self._fitted(), self.get_params(deep=False)
        del settings["emulator"]
        plain = {name: np.asarray(value).item() for name, value in settings.items()}
        with replacing(path, "fields", overwrite=overwrite) as new:
            begin_store(new, "fields")
            store.write_basis(new / store.BASIS, self.basis_)
            if self._kept:
                store.write_kept(new / store.KEPT, self._kept)
            model.save(new / store.MODEL, executor=executor)
            write_manifest(new, "fields", store.VERSION, settings=plain, kept=bool(self._kept))

    @classmethod
    def load(cls, path: str | Path, *, trend: Any = None) -> Self:
        """Open a saved emulator, which predicts as it did. `trend` is as in `load`."""
        manifest, place = read_manifest(path, "fields", store.VERSION), Place.of(path)
        model = load(place / store.MODEL, trend=trend)
        try:
            self = cls(clone(model), **manifest["settings"])
        except (KeyError, TypeError) as error:
            raise StoreError(f"{path} has a damaged manifest; copy or fit it again.") from error
        self.model_, self.basis_ = model, store.read_basis(place / store.BASIS)
        self._kept = store.read_kept(place / store.KEPT) if manifest.get("kept") else None
        return self

    def _check(self) -> Check | None:
        if not (self._kept and len(self._kept.row)):
            return None
        return Check.held_out(self.model_.fits_, self._flat_basis(), self._kept)

    def _cell_model(self, label: str | None, executor: Executor | None) -> ScaledVecchia:
        """An emulator of one cell, fitted to the runs as the components give them."""
        flat, data = self._flat_basis(), self.model_.fits_[0].process.cells.dataset
        if label is None:
            raise InputError(
                f"The model is of fields; name a cell, such as {flat.labels[0]!r}, with output= "
                "(--output)."
            )
        k, runs = position(flat.labels, label, "cell"), data.load()
        cell = as_runs(runs.x, flat.mean[k] + runs.y @ flat.modes[:, k], groups=runs.group)
        cell = replace(cell, categories=self.model_.fits_[0].process.cells.dataset.categories)
        cell = replace(cell, inputs=data.inputs, outputs=(flat.labels[k],), named=data.named)
        return clone(self.model_).fit(cell, executor=executor)

    def _warn(self) -> Self:
        for message in major(self.model_.fits_, self._flat_basis(), "warnings") * self._warns:
            warn(message)
        return self
