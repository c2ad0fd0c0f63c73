"""A new term needs only its class, to reach predictions, joint laws, gradients and the store."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia, load
from dask_svecchia.model.codec import stored
from dask_svecchia.model.solvers.all_runs import AllRuns
from dask_svecchia.model.solvers.shared import SharedSets
from dask_svecchia.model.solvers.solver import Solver
from dask_svecchia.model.terms.term import Effect, SharedError, Term

X, T = np.split(np.random.default_rng(0).uniform(0, 1, (130, 2)), [100])
T = 0.1 + 0.8 * T


@stored("wave")
@dataclass(frozen=True, eq=False)
class Wave(Term):
    """A known ripple in the first input, and an error that is the same everywhere."""

    rate: float
    doubt: float

    def at(self, frame, x, place):
        return Effect(np.sin(self.rate * x[:, 0]), self.doubt**2)

    def removed(self, frame, x, values):
        return values - np.sin(self.rate * x[:, 0])

    def gradient(self, frame, x):
        return np.outer(self.rate * np.cos(self.rate * x[:, 0]), [1, 0])

    def shared_errors(self, frame, x, place, variance):
        return [SharedError(np.full(len(x), self.doubt))]


@pytest.mark.filterwarnings("ignore:.*no better than the mean")
@pytest.mark.parametrize(
    "solver", [Solver(), SharedSets(), AllRuns()], ids=lambda s: type(s).__name__
)
def test_a_new_term_works_with_every_solver(tmp_path, solver):
    fixed = {"nu": 2.5, "ranges": 0.5, "variance": 1, "nugget": 1e-4, "calibration": None}
    smooth = ScaledVecchia(**fixed, trend="zero").fit(X, X[:, 1] ** 2)
    scale = smooth.fits_[0].parameters.output.scale
    model = ScaledVecchia(**fixed, trend="zero").fit(
        X, X[:, 1] ** 2 + scale * np.sin(300 * X[:, 0])
    )
    (fit,) = model.fits_
    process = fit.process.changed(parameters=smooth.fits_[0].parameters, solver=solver)
    model.fits_ = (replace(fit, process=process.under(Wave(300.0, 0.25))),)
    model.save(tmp_path / "model")
    model = load(tmp_path / "model")

    mean, std = smooth.predict(T, return_std=True)
    expected = mean + scale * np.sin(300 * T[:, 0]), np.hypot(std, 0.25 * scale)
    np.testing.assert_allclose(model.predict(T, return_std=True), expected, atol=1e-6)
    slopes = smooth.predict_gradient(T) + np.outer(300 * scale * np.cos(300 * T[:, 0]), [1, 0])
    np.testing.assert_allclose(model.predict_gradient(T), slopes, atol=1e-5)
    average = np.full(len(T), 1 / len(T))
    variances = (each.predict_joint(T).linear(average)[1] for each in (model, smooth))
    assert next(variances) == pytest.approx(next(variances) + (0.25 * scale) ** 2, rel=1e-4)
