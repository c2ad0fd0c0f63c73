"""Compress fields to the scores of a few components, and expand scores to fields."""

import numbers
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import FAN_IN, Executor, active_client
from dask_svecchia.gp.model.settings import whole
from dask_svecchia.limits import check_memory
from dask_svecchia.storage.readers.objects import as_labelled
from dask_svecchia.storage.schema import RUN
from dask_svecchia.studies.fields import components as pca
from dask_svecchia.studies.fields.source import COMPONENT, Source, as_source

MOST_CHOSEN = 32
"""The most components that are kept unless their number is given."""

_ROUNDING = 1e-13  # a component with less than this share of the variance is not there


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
    """

    mean: xr.DataArray
    scale: xr.DataArray
    modes: xr.DataArray
    truncation_variance: xr.DataArray
    shares: xr.DataArray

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
        source, mean = as_source(fields, variable, dim), self.mean
        other = source.template
        moved = [d for d in mean.indexes if d in other.indexes and not other[d].equals(mean[d])]
        if other.shape != mean.shape or moved or (other.dims != mean.dims and other.indexes):
            raise InputError(
                f"These fields, {dict(other.sizes)}, are not on the grid of the basis, "
                f"{dict(mean.sizes)}; give them its dimensions and coordinates, in its order."
            )
        cells = np.flatnonzero(mean.notnull().to_numpy())
        centring = pca.Centring(cells, *(a.to_numpy().ravel()[cells] for a in (mean, self.scale)))
        vectors = (self.modes.to_numpy().reshape(len(self.modes), -1)[:, cells] / centring.scale).T
        return _scores(source, centring, vectors, None, 0, _placed(source, executor))[0]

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


def compress(
    fields: Any,
    *,
    components: int | None = None,
    explained: float = 0.9999,
    standardize: bool = False,
    mask_gaps: bool = False,
    variable: str | None = None,
    dim: str | None = None,
    executor: Executor | None = None,
) -> tuple[Basis, xr.DataArray]:
    """Find the principal components of many curves or maps, reading a block of runs at a time.

    Parameters
    ----------
    fields : (runs, ...) array, DataFrame, DataArray, Dataset or path
        NumPy, Dask, Zarr or xarray; a Zarr store, a NetCDF file or a table. A cell that is NaN
        in every run is masked. A run that is NaN in every cell has failed, and its scores are NaN.
    components : int, optional
        How many to keep, if there are so many. By default, the fewest that hold `explained`, but
        no more than 32 or half the runs.
    explained : float
        A share of the variance.
    standardize : bool
        Give every cell the same weight, as outputs in different units need.
    mask_gaps : bool
        Mask cells that only some runs lack, where otherwise they are an error.
    variable : str, optional
        Which variable of a Dataset, store or file; by default its only one, or "y".
    dim : str, optional
        The dimension of the runs; by default "run", or else the first.
    executor : Executor, optional
        By default an active client for lazy fields, and otherwise every core.

    Returns
    -------
    Basis, and the (run, component) scores

    Examples
    --------
    >>> t, (a, b) = np.linspace(0, 1, 50), np.random.default_rng(0).random((2, 20, 1))
    >>> basis, scores = compress(a * t + b * t**2)
    >>> scores.shape, round(basis.explained, 6)
    ((20, 2), 1.0)
    """
    source = as_source(fields, variable, dim)
    return compress_source(source, components, explained, standardize, mask_gaps, executor)


@serial_blas()
def compress_source(
    source: Source,
    components: int | None,
    explained: float,
    standardize: bool,
    mask_gaps: bool,
    executor: Executor | None,
) -> tuple[Basis, xr.DataArray]:
    """`compress`, for fields that are already open."""
    most = MOST_CHOSEN if components is None else whole(components, "components", 1)
    if not (isinstance(explained, numbers.Real) and 0 < explained <= 1):
        raise InputError(f"explained is {explained!r}; pass a share of the variance, such as 0.99.")
    executor, template = _placed(source, executor), source.template
    size = 16 * source.size * min(most, template.size)
    size += (
        8 * template.size * (min(most, source.size) + pca.SPARE) * (4 + len(source.blocks[:FAN_IN]))
    )
    check_memory(size, f"{most:,} components and their scores", "ask for fewer components")

    moments = pca.total(pca.Moments.of, source.blocks, executor, "Averaging fields")
    runs, present = moments.runs, moments.count == moments.runs
    if runs < (least := 2 + (components or 1)):
        raise InputError(
            f"{runs:,} runs have values, but {least - 2:,} components and their truncation error "
            f"need {least:,}; add runs, or ask for fewer components."
        )
    if not mask_gaps and (gaps := np.flatnonzero(~present & (moments.count > 0))).size:
        pca.refuse_gaps(source.blocks, gaps[0], source.cell(gaps[0]))
    cells = np.flatnonzero(present & (moments.squares > 0))
    if not len(cells):
        raise InputError("No cell is present in every run and varies; check the fields.")
    squares = moments.squares[cells]
    scale = np.sqrt(squares / (runs - 1)) if standardize else np.ones(len(cells))
    centring, trace = pca.Centring(cells, moments.mean[cells], scale), (squares / scale**2).sum()

    most = min(most, len(cells), runs // 2 if components is None else runs)
    values, vectors = pca.leading(source.blocks, centring, most, trace, executor)
    kept = np.count_nonzero(values > _ROUNDING * trace)
    if components is None:
        kept = min(kept, 1 + np.count_nonzero(np.cumsum(values) < explained * trace))
    values, vectors = values[:kept], np.ascontiguousarray(vectors[:, :kept])
    scores, residuals = _scores(source, centring, vectors, values, runs, executor)

    def field(varying: Floats, constant: Any) -> xr.DataArray:
        flat = np.where(present, constant, np.nan)
        flat[cells] = varying
        return template.copy(data=flat.reshape(template.shape))

    basis = Basis(
        field(centring.mean, moments.mean),
        field(scale, 1.0).drop_attrs(deep=False),
        xr.concat(
            [field(v * scale, 0.0) for v in vectors.T],
            COMPONENT,
            coords="minimal",
            compat="override",
        ).drop_attrs(deep=False),
        field(residuals * scale**2 / runs, 0.0).drop_attrs(deep=False),
        xr.DataArray(values / trace, dims=COMPONENT),
    )
    return basis, scores


def _placed(source: Source, executor: Executor | None) -> Executor:
    executor = executor or Executor.for_jobs(-1, active_client())
    return executor.local if source.in_memory else executor


def _scores(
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
