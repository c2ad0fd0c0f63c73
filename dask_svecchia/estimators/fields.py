"""An emulator of a whole curve or map."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, clone

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, StoreError, silenced, warn
from dask_svecchia.estimators.base import Predicting
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields import store
from dask_svecchia.fields.aligned import AlignedSurrogate
from dask_svecchia.fields.alignment import Alignment, can_align
from dask_svecchia.fields.checks import Kept
from dask_svecchia.fields.compression import Compressor
from dask_svecchia.fields.gaps import Filler, without_runs
from dask_svecchia.fields.modes import flattened, matching, projected
from dask_svecchia.fields.noise import noise_in
from dask_svecchia.fields.pairs import Paired, check_bounds, require_complete
from dask_svecchia.fields.source import as_source
from dask_svecchia.fields.summary import FieldSummary
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.fit.effort import EFFORTS
from dask_svecchia.fit.settings import Settings, named_categories, output_bounds, parsed_warping
from dask_svecchia.notebook import Displayed
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.manifest import begin_store
from dask_svecchia.storage.places import Name, Place
from dask_svecchia.storage.runs import Dataset, Runs
from dask_svecchia.studies.sensitivity.maps import sobol_maps

_ALIGNING_PAYS = 0.5  # the share of the plain error that aligned curves must come below
_STRANGE = 4.0  # times the stated truncation variance, for new runs that the components miss


class FieldEmulator(Predicting, Displayed, BaseEstimator):
    """Principal components of the outputs, each emulated by a process of its own.

    With mₖ and vₖ the predicted mean and variance of score k, a cell has the mean μ + Σ mₖ φₖ and
    the variance Σ vₖ φₖ² + τ², where τ² is its truncation error. Unless `components` is given, they
    are turned to keep each to a part of the field, and curves are aligned, where that pays.

    Parameters
    ----------
    emulator : ScaledVecchia, optional
        The settings for the components. It is copied, and not fitted itself. Its `output_bounds`
        hold for every cell, and with its `drop_failed` runs may have gaps.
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
        noise : optional
            Known noise variances, shaped as the fields are; or one field, one for each run, or one
            for all.
        """
        model = _for_components(self.emulator)
        bounds: Any = None if model.output_bounds is None else output_bounds(model.output_bounds)
        model.output_bounds = None
        named = named_categories(model.get_params())
        data = Paired.of(X, fields, variable, dim, groups, model.work_dir, named, noise)
        Settings.checked(model.get_params(), data.runs)
        executor = executor or data.executor(model.n_jobs)
        check_bounds(data.source, output_bounds(bounds), executor)
        self._fit_components(model, data, inputs := data.inputs(executor), executor)
        self._bounds = bounds
        with silenced():
            self._try_aligning(data, inputs, executor)
        return self._warn()

    def _fit_components(
        self, model: ScaledVecchia, data: Paired, inputs: Runs, executor: Executor
    ) -> Self:
        pilot = partial(_Rehearsal(**model.get_params()).fit, executor=executor.local)
        choices = self.components, self.explained, self.standardize, self.mask_gaps
        found = Compressor(data, inputs, pilot, executor, model.drop_failed, *choices)()
        with silenced():  # most components matter too little to be warned of
            model.fit(data.holding(inputs, found.scores, found.noise), executor=executor)
        kept = Kept.of(model.fits_, flattened(found.basis), data.source, found.leverage, executor)
        self.model_, self.basis_, self._aligned = model, found.basis, cast(_Aligned | None, None)
        self._kept: Kept | None = kept
        return self

    def _try_aligning(self, data: Paired, inputs: Runs, executor: Executor) -> None:
        """Only whole curves in one unit, whose components leave much of the error."""
        source, plain = data.source, self.as_surrogate().held_out()
        free = self.components is None and not (self.standardize or data.noise)
        if not (free and plain and can_align(source, plain)):
            return
        curves = source.load(np.arange(source.size), executor)
        if np.isnan(curves[ended := np.isfinite(curves).any(axis=1)]).any():
            return
        if not (alignment := Alignment.of(curves[ended], source.template)):
            return
        shapes, shifts = _parted(alignment, data, inputs, curves)
        inner = FieldEmulator(clone(self.model_), explained=self.explained)
        inner._bounds = None
        try:
            inner._fit_components(clone(self.model_), shapes, inputs, executor)
        except InputError:  # as when the curves differ in nothing but their shifts
            return
        shifted = clone(self.model_).fit(shifts, executor=executor)
        self._aligned = _Aligned(alignment, inner, shifted)
        own = self.as_surrogate().held_out()
        if not (own and own.facts()["rmse"] < _ALIGNING_PAYS * plain.facts()["rmse"]):
            self._aligned = None

    def update(
        self,
        X: Any,
        fields: Any = None,
        *,
        variable: str | None = None,
        dim: str | None = None,
        groups: Any = None,
        noise: Any = None,
        refit: bool = False,
        executor: Executor | None = None,
    ) -> Self:
        """Add runs, given as to `fit`. `refit` is as in `ScaledVecchia.update`.

        The components stay as they are, and the truncation error follows all the runs.
        """
        before, model, basis = self.as_surrogate(), self.model_, self.basis_
        data = Paired.of(X, fields, variable, dim, groups, model.work_dir, noise=noise)
        executor, flat = executor or data.executor(model.n_jobs), flattened(basis)
        check_bounds(source := matching(basis, data.source), before.outputs.bounds, executor)
        if model.drop_failed and not self.mask_gaps:
            filler = Filler.of_basis(flat, before.runs.pieces[0].load().y)
            open_ = filler.doubts(source, executor) > max(before.unexplained[0], 1 - self.explained)
            source = without_runs(filler.source(source), open_)
        labelled, squares = projected(basis, source, executor)
        scores = require_complete(labelled.to_numpy(), model.drop_failed)
        inputs = data.inputs(executor)
        known = noise_in(flat, data.source, data.noise, executor)[0] if data.noise else None
        first = 1 + max(int(piece.load().row.max()) for piece in before.runs.pieces)
        with silenced():
            model.update(data.holding(inputs, scores, known), refit=refit, executor=executor)
        if aligned := self._aligned:
            curves = source.load(np.arange(source.size), executor)
            shapes, shifts = _parted(aligned.alignment, data, inputs, curves)
            aligned.shapes.update(shapes, refit=refit, executor=executor)
            aligned.shifts.update(shifts, refit=refit, executor=executor)
        added, weights = np.isfinite(scores[:, 0]).sum(), flat.scale**-2.0
        # Some slack, since an exact basis leaves only rounding.
        stated = flat.truncation @ weights + 1e-12 * np.nanmean(np.nan_to_num(scores) ** 2)
        if squares @ weights > _STRANGE * added * stated and not aligned:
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
            As in `ScaledVecchia.predict`.
            Without `noise`, only known noise leaves the truncation error.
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
        plain = FieldSurrogate.over(self.model_, self.basis_, self._kept, self._bounds)
        if not (aligned := self._aligned):
            return plain
        shapes, shifts = aligned.shapes.as_surrogate(), aligned.shifts.as_surrogate()
        return AlignedSurrogate(
            **vars(plain), alignment=aligned.alignment, shapes=shapes, shifts=shifts
        )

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
            if aligned := self._aligned:
                aligned.shapes.save(new / store.SHAPES, executor=executor)
                aligned.shifts.save(new / store.SHIFTS, executor=executor)
            own = self.basis_, self._kept, self._bounds, aligned and aligned.alignment
            store.write_fields(new, store.StoredFields(plain, *own))

    @classmethod
    def load(cls, path: Name, *, trend: Any = None) -> Self:
        """Open a saved emulator, which predicts as it did. `trend` is as in `load`."""
        stored = store.read_fields(path)
        model = ScaledVecchia.load(Place.of(path) / store.MODEL, trend=trend)
        try:
            self = cls(clone(model).set_params(output_bounds=stored.bounds), **stored.settings)
        except TypeError as error:
            raise StoreError(f"{path} has a damaged manifest; copy or fit it again.") from error
        self.model_, (_, self.basis_, self._kept, self._bounds, alignment) = model, stored
        self._aligned = None
        if alignment:
            shapes = FieldEmulator.load(Place.of(path) / store.SHAPES, trend=trend)
            shifts = ScaledVecchia.load(Place.of(path) / store.SHIFTS, trend=trend)
            self._aligned = _Aligned(alignment, shapes, shifts)
        return self


class _Rehearsal(ScaledVecchia):
    """A quick fit with plain error bars, but as ready as the usual one to part unlike outputs."""

    def _settings(self, runs: Dataset) -> Settings:
        effort = EFFORTS["quick"]._replace(least_split=EFFORTS["standard"].least_split)
        return replace(super()._settings(runs), effort=effort, correction="global")


class _Aligned(NamedTuple):
    alignment: Alignment
    shapes: FieldEmulator
    shifts: ScaledVecchia


def _parted(
    alignment: Alignment, data: Paired, inputs: Runs, curves: Floats
) -> tuple[Paired, Dataset]:
    """The runs with the shapes of their curves, and with their shifts."""
    shapes, shifts = alignment.shapes(curves)
    runs = replace(data.holding(inputs, shifts[:, None]), outputs=("shift",))
    return Paired(runs, as_source(shapes)), runs


def _for_components(emulator: Any) -> ScaledVecchia:
    """A copy of `emulator`, unless it describes the cells in a way that their components lack."""
    if not isinstance(emulator, ScaledVecchia | None):
        raise InputError(f"emulator is a {type(emulator).__name__}; pass a ScaledVecchia.")
    model = ScaledVecchia() if emulator is None else clone(emulator)
    remedies = {
        "put NaN for failed values": model.failed_values is not None,
        "give one pair of bounds for all the cells": isinstance(model.output_bounds, Mapping),
        "take the logarithm or power of the fields first": parsed_warping(model.warping)[1]
        is not None,
    }
    if remedy := next((words for words, needed in remedies.items() if needed), None):
        raise InputError(
            f"A model of fields emulates their components, and not their cells; {remedy}."
        )
    return model  # type: ignore[no-any-return]
