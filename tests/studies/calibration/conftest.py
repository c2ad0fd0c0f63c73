"""Small models whose answers are known."""

import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from tests.fits import plain


@pytest.fixture(scope="session")
def line():
    """y = a + b t, emulated almost exactly."""
    X = sv.latin_hypercube(dict.fromkeys("abt", (0, 1)), 40)
    return plain(nu=np.inf, m_predict=40).fit(X, (X.a + X.b * X.t).rename("y"))


@pytest.fixture
def seen():
    """Of the line with a = 0.4 and b = 0.6."""
    t = np.linspace(0.1, 0.9, 4)
    value = 0.4 + 0.6 * t + [0.01, -0.02, 0.0, 0.015]
    return pd.DataFrame({"output": "y", "t": t, "value": value, "std": 0.02})


@pytest.fixture(scope="session")
def rough():
    """A wave from too few runs, so that the emulator's error matters."""
    X = sv.latin_hypercube(dict.fromkeys("at", (0, 1)), 14)
    y = (np.sin(5 * X.t + X.a) + 2 * X.a).rename("y")
    return plain(nugget=0, ranges=[0.5, 0.3], variance=1.0).fit(X, y)


@pytest.fixture(scope="session")
def curves():
    """A field a + b x² on a grid whose first point is masked."""
    import xarray as xr

    X, x = sv.latin_hypercube(dict.fromkeys("ab", (0, 1)), 25), np.linspace(0, 1, 21)
    values = X[["a"]].to_numpy() + X[["b"]].to_numpy() * np.where(x > 0, x**2, np.nan)
    field = xr.DataArray(values, {"x": x}, ("run", "x"), "height")
    return sv.FieldEmulator(plain(nu=np.inf)).fit(X, field)
