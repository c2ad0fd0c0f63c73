"""Priors that tie parameters together, and the posterior's density, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import dask_svecchia as sv

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

QUICK = {"nu": 3.5, "warping": None, "m_fit": 10, "m_predict": 25, "n_jobs": 1, "effort": "quick"}
BOX = dict.fromkeys("ab", (-4, 4))
SEEN = pd.DataFrame({"t": [0.2, 0.9], "value": [0.7, 1.5], "std": 0.4})
DESIGN, TIES = np.array([[1, 0.2], [1, 0.9]]), np.array([[1, 0.7], [0.7, 1]])
TIED = {
    "distributions": dict.fromkeys("ab", stats.norm()),
    "correlation": {("a", "b"): 6 / np.pi * np.arcsin(0.35)},
}
COVARIANCE = np.linalg.inv(np.linalg.inv(TIES) + DESIGN.T @ DESIGN / 0.16)
EXACT = stats.multivariate_normal(COVARIANCE @ DESIGN.T @ SEEN.value / 0.16, COVARIANCE)


@pytest.fixture(scope="module")
def line():
    X = sv.latin_hypercube({**BOX, "t": (0, 1)}, 100)
    return sv.ScaledVecchia(**QUICK).fit(X, X.a + X.b * X.t)


def calibrate(model, seen=SEEN, **request):
    return sv.calibrate(model, seen, particles=400, draws=1200, **request)


def test_the_density_and_the_best_of_a_normal_posterior(line):
    posterior = calibrate(line, **TIED)
    np.testing.assert_allclose(posterior.draws.cov(), COVARIANCE, atol=0.03)
    assert posterior.best.to_dict() == pytest.approx(
        dict(zip("ab", EXACT.mean, strict=True)), abs=0.01
    )
    T = pd.DataFrame(EXACT.rvs(20, 0), columns=["a", "b"])
    errors = posterior.log_density(T[["b", "a"]]) - EXACT.logpdf(T)
    assert np.ptp(errors) < 0.02 and abs(errors).max() < 0.3
    assert posterior.log_density(T.iloc[3]) == posterior.log_density(T.to_numpy()[3])


def test_one_posterior_is_the_prior_of_the_next(line):
    first = sv.calibrate(line, SEEN[:1], particles=400, draws=4000, **TIED)
    second = calibrate(line, SEEN[1:], distributions=first.draws)
    np.testing.assert_allclose(second.draws.mean(), EXACT.mean, atol=0.06)
    np.testing.assert_allclose(second.draws.cov(), COVARIANCE, atol=0.04)
    np.testing.assert_allclose(second.best, EXACT.mean, atol=0.08)


def test_a_correlation_joins_the_parameters_of_two_models():
    X = sv.latin_hypercube(BOX, 20)
    models = [sv.ScaledVecchia(**QUICK).fit(X[[n]], X[n].rename(f"of {n}")) for n in "ab"]
    seen = {"output": ["of a", "of b"], "value": [1.0, 0.0], "std": [0.1, 100]}
    assert calibrate(models, seen, **TIED).draws.b.mean() == pytest.approx(0.7 / 1.01, abs=0.08)


@pytest.mark.parametrize("limits", [(None, -0.5), (-0.5, -0.5)])
def test_every_draw_meets_a_linear_constraint(line, limits):
    posterior = calibrate(line, bounds=BOX, constraints={"a - b": limits})
    a, b = np.mgrid[-4:4:801j, -4:4:801j].reshape(2, -1)
    a, b = (a[a - b < -0.499], b[a - b < -0.499]) if limits[0] is None else (a, a + 0.5)
    weights = stats.norm.pdf(SEEN.value.to_numpy(), np.c_[a, b] @ DESIGN.T, 0.4).prod(axis=1)
    expected = [np.average(each, weights=weights) for each in (a, b)]
    np.testing.assert_allclose(posterior.draws.mean(), expected, atol=0.06)
    assert (posterior.draws.a - posterior.draws.b).max() <= -0.5 + 1e-14
    assert posterior.best.tolist() == pytest.approx(
        [a[weights.argmax()], b[weights.argmax()]], abs=0.02
    )
    edge, outside, beyond = posterior.log_density([[0.5, 1.0], [1.0, 0.5], [4.5, 5.0]])
    assert np.isfinite(edge) and outside == beyond == -np.inf


def test_a_later_wave_keeps_the_constraints(line):
    seen = {"t": [0.0], "value": [0.0], "std": 1 / 3}
    first = sv.history_match(line, seen, bounds=BOX, constraints={"a + b": (None, -4)})
    assert first.fraction == pytest.approx(0.5 / 8, rel=0.2)
    second = sv.history_match(line, seen, previous=first, particles=100)
    assert second.sample(20)[["a", "b"]].sum(axis=1).max() <= -4


def test_the_density_integrates_a_discrepancy_out(line):
    """Against its marginal law over a fine grid of the discrepancy's sizes."""
    t = np.linspace(0.1, 0.9, 6)
    seen = pd.DataFrame({"t": t, "value": 0.5 + 0.4 * np.sin(6 * t), "std": 0.05})
    posterior = calibrate(line, seen, bounds={"a": (-4, 4), "b": 0}, discrepancy="estimate")
    a, model = np.array([0.0, 0.4, 0.7, 1.2]), line.as_surrogate()
    spread, span = model.outputs.spreads[0], np.ptp(model.inputs.bounds[2])
    least, terms = min(0.01, 0.05 / spread / 3), []
    for size in spread * least ** ((np.arange(100) + 0.5) / 100):
        for length in span * 2.0 ** np.arange(-3, 2):
            r = 5**0.5 * abs(t[:, None] - t) / length
            covariance = size**2 * (1 + r + r**2 / 3) * np.exp(-r) + 0.05**2 * np.eye(6)
            terms.append(
                stats.multivariate_normal(seen.value, covariance).logpdf(np.outer(a, t**0))
            )
    assert np.ptp(posterior.log_density({"a": a}) - logsumexp(terms, axis=0)) < 0.15
