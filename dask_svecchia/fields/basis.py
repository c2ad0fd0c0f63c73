"""Find the basis of some fields."""

import numbers
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arguments import whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import FAN_IN, Executor
from dask_svecchia.fields import components as pca
from dask_svecchia.fields.modes import Basis, placed, scored
from dask_svecchia.fields.source import COMPONENT, Source, as_source
from dask_svecchia.limits import check_memory

MOST_CHOSEN = 32
"""The most components that are kept unless their number is given."""

_ROUNDING = 1e-13  # a component with less than this share of the variance is not there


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
    executor, template = placed(source, executor), source.template
    size = 16 * source.size * min(most, template.size)
    size += (
        8 * template.size * (min(most, source.size) + pca.SPARE) * (4 + len(source.blocks[:FAN_IN]))
    )
    check_memory(size, f"{most:,} components and their scores", "ask for fewer components")

    moments = pca.total(pca.CellMoments.of, source.blocks, executor, "Averaging fields")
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
    scores, residuals = scored(source, centring, vectors, values, runs, executor)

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
