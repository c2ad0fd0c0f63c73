"""The cells of a field as a model's outputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.fields.flat_basis import FlatBasis, steadied
from dask_svecchia.fields.modes import Basis, flattened
from dask_svecchia.fields.predictions import FieldFormat
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.storage import schema
from dask_svecchia.surrogate.outputs import Outputs


@dataclass(frozen=True, eq=False)
class FieldOutputs(Outputs):
    """The processes are the scores of principal components."""

    basis: Basis
    bounds: tuple[float, float]  # which no cell passes

    gaps_allowed = True
    centre = staticmethod(steadied)

    @property
    def cells(self) -> FlatBasis:
        """Those that are not masked."""
        return flattened(self.basis)

    @property
    def names(self) -> tuple[str, ...]:
        return (self.cells.name,)

    @property
    def format(self) -> FieldFormat:
        return FieldFormat(self.cells.labels, self.template, self.cells.cells)

    @property
    def weights(self) -> Floats:
        return self.cells.shares

    @property
    def ends(self) -> Floats:
        return np.array(self.bounds, float)[:, None]

    def bounded(self, values: Any) -> Any:
        return values.clip(*self.bounds) if np.isfinite(self.bounds).any() else values

    def expanded(self, values: Floats) -> Floats:
        return np.asarray(self.bounded(self.cells(values)))

    def pooled(self, shares: Floats, variances: Floats) -> Floats:
        """The modes are orthonormal, so the components' variances add up to the field's."""
        return np.average(shares, axis=-1, weights=variances + np.finfo(float).tiny, keepdims=True)

    def shaped(self, mean: Floats, std: Floats, return_std: bool) -> xr.Dataset:
        runs, pairs = self.template.expand_dims({schema.RUN: len(mean)}), {}
        for key, values in ("mean", self.bounded(mean)), ("std", std):
            pairs[f"{self.cells.name}_{key}"] = runs.copy(data=values.reshape(runs.shape))
        return xr.Dataset(pairs)

    @cached_property
    def template(self) -> xr.DataArray:
        return self.basis.mean

    @cached_property
    def loadings(self) -> Floats:
        return _raveled(self.basis.modes).reshape(len(self.processes), -1).T

    @cached_property
    def truncation(self) -> Floats:
        return _raveled(self.basis.truncation_variance)

    @cached_property
    def scales(self) -> Floats:
        scale = _raveled(self.basis.scale)
        return scale * np.sqrt(np.nanmean(self.loadings**2 @ self.spreads**2 / scale**2))

    @property
    def coupled(self) -> list[tuple[Integers, Integers]]:
        return [(self.cells.cells, np.arange(len(self.processes)))]

    @cached_property
    def correlation(self) -> ErrorCorrelation:
        """The scores are independent, as the cells' variances take them."""
        return ErrorCorrelation(np.eye(len(self.processes)))

    @property
    def axes(self) -> list[Any]:
        return [self.template[dim].to_numpy() for dim in self.template.dims]


def _raveled(array: xr.DataArray) -> Floats:
    return array.to_numpy().astype(float).ravel()
