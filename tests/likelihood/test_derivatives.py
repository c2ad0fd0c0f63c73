"""Every analytic derivative, against finite differences."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dask_svecchia.execution.executor import INLINE
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import add_up, finish
from dask_svecchia.model.observations.noise import EVEN
from dask_svecchia.storage.scratch import MEMORY
from tests.fits import plain, runs

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")


@pytest.mark.parametrize(
    ("settings", "inputs", "noisy"),
    [
        ({"nu": "estimate", "warping": "inputs+output+linear", "trend": "linear"}, 3, False),
        ({"nu": math.inf, "warping": "inputs+log"}, 3, True),
        ({"nu": 0.5, "warping": "linear+inputs"}, 14, False),
        ({"nu": 1.5, "warping": "output", "group_fit": 4}, 3, False),
    ],
    ids=["everything", "known-noise", "extra-directions", "grouped"],
)
def test_the_gradient_of_the_likelihood(settings, inputs, noisy):
    X, y, _ = runs(150, inputs)
    X[140:] = X[:10]  # replicates
    noise = 0.01 * X[:, 0] if noisy else None
    fit = plain(max_iter=1, **settings).fit(X, np.exp(y / 2), noise=noise).fits_[0]
    process, free = fit.process, fit.record.free
    group = settings.get("group_fit", 1)
    conditioner = Conditioner(
        process.cells, process.selection, process.model.merger, 10, group, False
    )
    pieces = conditioner(fit.parameters.inputs, INLINE, MEMORY)

    def at(vector, wanted):
        parameters = free.unpack(vector, replace(fit.parameters, noise=EVEN))
        return finish(parameters, wanted, add_up(parameters, wanted, pieces, INLINE))

    vector = free.pack(fit.parameters)
    vector += np.random.default_rng(0).normal(0, 0.05, len(vector))
    steps = np.eye(len(vector)) * 1e-5
    expected = [(at(vector + h, Free()).value - at(vector - h, Free()).value) / 2e-5 for h in steps]
    np.testing.assert_allclose(at(vector, free).gradient, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"nu": 2.2, "trend": "linear"},
        {"nu": math.inf, "trend": lambda x: x[:, :1] ** 2},
        {"warping": "inputs+linear+output"},
        {"warping": "log", "method": "unscaled"},
    ],
    ids=["plain", "linear", "callable", "warped", "log"],
)
def test_the_gradient_of_the_mean(settings):
    X, y, T = runs(30, queries=10)
    units = np.array([1e-3, 1.0, 50.0])
    gp = plain(nugget=1e-4, **settings).fit(X * units, 7 * np.exp(y))  # every run is a neighbour
    T[0] = 1.6  # where warps are straight lines
    steps = np.diag(units) * 1e-5
    rises = np.column_stack([gp.predict(T * units + h) - gp.predict(T * units - h) for h in steps])
    np.testing.assert_allclose(
        gp.predict_gradient(T * units) * units, rises / 2e-5, rtol=1e-4, atol=1e-4
    )
