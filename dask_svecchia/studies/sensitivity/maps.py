"""Sobol indices of each cell, from the covariances of the components."""

from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.storage.schema import INPUT
from dask_svecchia.studies.sensitivity import crossed


def sobol_maps(fields: Any, **request: Any) -> xr.Dataset:
    """Of a `FieldSurrogate`. The estimators are Saltelli's and Jansen's, as in SciPy."""
    domain, values = crossed(fields, **request)
    flat = fields.outputs.cells
    values = np.moveaxis(values, 1, 0).reshape(values.shape[1], -1, values.shape[3])
    a, b, *mixed = values - values[:2].mean(axis=(0, 1))

    def by_cell(left: Floats, right: Floats) -> Floats:
        return np.einsum("kc,kc->c", (left.T @ right / len(left)) @ flat.modes, flat.modes)

    def labelled(parts: list[Floats]) -> xr.DataArray:
        shares = np.clip(np.array(parts) / np.where(variance > 0, variance, np.inf), 0, 1)
        return flat.unflattened(shares, INPUT)

    variance = (by_cell(a, a) + by_cell(b, b)) / 2
    maps = {
        "first_order": labelled([by_cell(b, each - a) for each in mixed]),
        "total": labelled([by_cell(each - a, each - a) / 2 for each in mixed]),
    }
    return xr.Dataset(
        maps, {INPUT: [*map(domain.label, domain.groups)]}, {"notes": " ".join(domain.notes)}
    )
