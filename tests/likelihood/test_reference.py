"""The numbers that the authors' R code gives."""

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia, maximin_order, ordered_neighbors
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import add_up, finish
from dask_svecchia.storage.scratch import MEMORY
from tests.oracles import REFERENCE

X, Y, QUERIES = (np.array(REFERENCE[name]) for name in ("X", "y", "queries"))
each_case = pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: str(case["nu"]))


def fitted(nu):
    given = {n: REFERENCE[n] for n in ("ranges", "variance", "nugget", "m_fit", "m_predict")}
    return ScaledVecchia(nu=nu, trend="linear", calibration=None, **given).fit(X, Y)


def test_order_and_neighbours():
    points = X / REFERENCE["ranges"]
    order = maximin_order(points)
    assert order.tolist() == REFERENCE["order"]
    expected = [[-1 if i is None else i for i in row] for row in REFERENCE["neighbors"]]
    assert ordered_neighbors(points[order], REFERENCE["m_fit"]).tolist() == expected


@each_case
@pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")
def test_likelihood_trend_and_predictions(case):
    gp = fitted(case["nu"])
    mean, std = gp.predict(QUERIES, return_std=True)
    assert gp.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-9)
    np.testing.assert_allclose(gp.beta_, case["beta"], atol=1e-10)
    np.testing.assert_allclose(mean, case["mean"], atol=1e-11)
    np.testing.assert_allclose(std**2, case["variance"], atol=1e-12)


@each_case
def test_gradient_and_information(case):
    process = fitted(case["nu"]).fits_[0].process
    parameters, general = process.model.parameters, case["nu"] == 2.2
    free = Free().changed(ranges=range(X.shape[1]), nu=[0] * general, nugget=[0], variance=[0])
    merger, m = process.model.merger, REFERENCE["m_fit"]
    conditioner = Conditioner(process.cells, process.selection, merger, m, 1, False)
    pieces = conditioner(parameters.inputs, INLINE, MEMORY)
    found = finish(parameters, free, add_up(parameters, free, pieces, INLINE))
    theirs = np.roll(np.arange(len(found.gradient)), 1)  # they put the variance first
    tolerance = 1e-3 if general else 1e-9  # and differentiate by ν numerically
    np.testing.assert_allclose(found.gradient[theirs], case["gradient"], atol=tolerance)
    information = found.information[np.ix_(theirs, theirs)]
    np.testing.assert_allclose(information, case["information"], atol=tolerance)
