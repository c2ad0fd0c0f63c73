"""The components of some fields: from fields to scores, and back."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import FAN_IN, Executor, active_client
from dask_svecchia.fields import components as pca
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.source import COMPONENT, Source, as_source, on_grid
from dask_svecchia.limits import check_memory
from dask_svecchia.storage.readers.objects import as_labelled
from dask_svecchia.storage.schema import OUTPUT, RUN


@dataclass(frozen=True, eq=False)
class Basis:
    """A field is `mean` + Σ score × mode, with an error of variance `truncation_variance`.

    Attributes
    ----------
    mean, truncation_variance : DataArray
        Labelled as one field is, and NaN where it is masked.
    modes : DataArray
        The same, with a first dimension "component".
    scale : DataArray
        What each cell was divided by. The modes over it are orthonormal.
    shares : DataArray
        The share of the scaled variance that each component holds.
    noise_variance : DataArray or None
        The part of `truncation_variance` that is known noise, if any was given.
    """

    mean: xr.DataArray
    scale: xr.DataArray
    modes: xr.DataArray
    truncation_variance: xr.DataArray
    shares: xr.DataArray
    noise_variance: xr.DataArray | None = None

    @property
    def explained(self) -> float:
        """The share of the variance that the components hold together."""
        return float(self.shares.sum())

    def transform(
        self,
        fields: Any,
        *,
        variable: str | None = None,
        dim: str | None = None,
        executor: Executor | None = None,
    ) -> xr.DataArray:
        """The (run, component) scores of further fields. A run that lacks a cell gets NaN."""
        return projected(self, matching(self, as_source(fields, variable, dim)), executor)[0]

    @cached_property
    def _quiet(self) -> "Basis":
        if self.noise_variance is None:
            return self
        left = (self.truncation_variance - self.noise_variance).clip(0)
        return replace(self, truncation_variance=left, noise_variance=None)

    @cached_property
    def _flat(self) -> FlatBasis:
        """A table's cells have its columns' names, and others are as in "lat=10 lon=20"."""
        mean, cells = self.mean, np.flatnonzero(self.mean.notnull().to_numpy())
        axes = [
            [f"{dim}=" * (dim != OUTPUT) + each for each in _words(mean[dim])] for dim in mean.dims
        ]
        labels = [" ".join(words) for words in itertools.product(*axes)]
        centre, scale, modes, truncation = (
            each.to_numpy().reshape(*each.shape[: each.ndim - mean.ndim], -1)[..., cells]
            for each in (mean, self.scale, self.modes, self.truncation_variance)
        )
        named, shares = tuple(labels[i] for i in cells), self.shares.to_numpy()
        return FlatBasis(mean, cells, named, centre, scale, modes, truncation, shares)

    def reconstruct(self, scores: Any) -> xr.DataArray:
        """The fields of (run, component) scores. They are lazy if the scores are."""
        fields = self._combine(scores, self.modes) + self.mean
        return fields.rename(self.mean.name).assign_attrs(self.mean.attrs)

    def variance(self, variances: Any) -> xr.DataArray:
        """Each cell's variance, given those of independent scores, with the truncation's added."""
        return self._combine(variances, self.modes**2) + self.truncation_variance

    def _combine(self, weights: Any, modes: xr.DataArray) -> xr.DataArray:
        if not (isinstance(weights, xr.DataArray) and COMPONENT in weights.dims):
            values = as_labelled(weights, "scores").values
            weights = xr.DataArray(values, dims=(RUN, COMPONENT)) if values.ndim == 2 else None
        if weights is None or weights.sizes[COMPONENT] != len(modes):
            raise InputError(f"The scores are not (runs, {len(modes)}); pass one per component.")
        if not weights.chunks:
            size, what = 16 * weights.size * self.mean.size // len(modes), "These fields"
            check_memory(size, what, "pass lazy=True, or scores in a Dask array")
        # Unlike xarray's dot, this keeps the chunks of the runs and leaves each field whole.
        return xr.apply_ufunc(
            partial(np.tensordot, b=modes.to_numpy(), axes=1),
            weights.chunk({COMPONENT: -1}) if weights.chunks else weights,
            input_core_dims=[[COMPONENT]],
            output_core_dims=[self.mean.dims],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": dict(self.mean.sizes)},
        )


def flattened(basis: Basis) -> FlatBasis:
    return basis._flat


def with_noise(basis: Basis, noise: bool) -> Basis:
    """That of new runs, or else of their mean."""
    return basis if noise else basis._quiet


def matching(basis: Basis, source: Source) -> Source:
    """`source`, if its fields are on the grid of the basis."""
    return on_grid(source, basis.mean, "These fields", "the basis")


def projected(
    basis: Basis, source: Source, executor: Executor | None
) -> tuple[xr.DataArray, Floats]:
    """The scores of new runs, and each cell's sum of their squared residuals."""
    flat, executor = basis._flat, placed(source, executor)
    centring = pca.Centring(flat.cells, flat.mean, flat.scale)
    scores, squares = scored(source, centring, (flat.modes / flat.scale).T, None, 0, executor)
    return scores, squares * flat.scale**2


def _words(axis: xr.DataArray) -> list[str]:
    """Numbers are short if that keeps them distinct. What is not distinct is counted from 0."""
    index = axis.to_index()
    short = [f"{each:.6g}" for each in index] if index.dtype.kind == "f" else []
    options = short, [*map(str, index.astype(str))], [*map(str, range(len(index)))]
    return next(words for words in options if len({*words}) == len(index))


def placed(source: Source, executor: Executor | None) -> Executor:
    executor = executor or Executor.for_jobs(-1, active_client())
    return executor.local if source.in_memory else executor


def scored(
    source: Source,
    centring: pca.Centring,
    vectors: Floats,
    spread: Floats | None,
    runs: int,
    executor: Executor,
) -> tuple[xr.DataArray, Floats]:
    """The labelled scores, and the sums of squared residuals that `project` gives."""
    project = partial(pca.project, centring, vectors, spread, runs)
    size, parts, residuals = FAN_IN * executor.width, [], np.zeros(len(vectors))
    for start in range(0, len(source.blocks), size):
        for scores, squares in executor.map(
            project, source.blocks[start : start + size], "Scoring"
        ):
            parts.append(scores)
            residuals = residuals + squares
    labelled = xr.DataArray(np.vstack(parts), dims=(RUN, COMPONENT))
    if source.labels is not None:
        labelled = labelled.assign_coords({RUN: source.labels.to_numpy()})
    return labelled, residuals
