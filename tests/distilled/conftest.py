"""Emulators of two awkward simulators, and their copies. Each is made once."""

import warnings

import numpy as np
import pytest
import xarray as xr

import dask_svecchia as sv
from tests.distilled.simulators import QUICK, curves, inputs, outputs


def _with_copy(model):
    with warnings.catch_warnings(action="ignore", category=sv.EmulatorWarning):
        return model, sv.distill(model, effort="quick", tolerance=0.2)


@pytest.fixture(scope="session")
def numbers():
    """A category, an input over decades, noise, a bound and failed runs, under hostile names."""
    X = inputs(240, seed=0)
    Y = outputs(X, np.random.default_rng(1))
    Y[(X.iloc[:, 0] > 0.8) & (X.iloc[:, 1] > 0.03)] = np.nan
    settings = {"drop_failed": True, "output_bounds": {Y.columns[1]: (0, None)}}
    return _with_copy(sv.ScaledVecchia(**QUICK, **settings).fit(X, Y))


@pytest.fixture(scope="session")
def fields():
    """Maps with a masked cell, known noise and a bound."""
    generator = np.random.default_rng(0)
    X = generator.random((80, 2))
    maps = np.maximum(curves(X) + generator.normal(0, 0.01, (80, 2, 3)), 0)
    maps = xr.DataArray(maps, {"lat": [10, 20], "lon": [1, 2, 3]}, ("run", "lat", "lon"), "heat")
    scores = sv.ScaledVecchia(**QUICK, output_bounds=(0, None))
    return _with_copy(sv.FieldEmulator(scores, components=2).fit(X, maps, noise=0 * maps + 1e-4))
