"""The likelihood against dense algebra and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

from dask_svecchia.execution.executor import INLINE
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap, Warp
from dask_svecchia.studies.calibration.discrepancy import LENGTHS, Discrepancy
from dask_svecchia.studies.calibration.forward import Forward
from dask_svecchia.studies.calibration.likelihood import DataLikelihood
from dask_svecchia.studies.calibration.linearising import linearised
from dask_svecchia.studies.calibration.members import members_of
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.prior import Beliefs, Prior


def at_one_particle(model, table, z, covariance=None, estimate=False):
    """The log-likelihood, the parameters, and any discrepancy's sizes and length."""
    observed, z = Observations.of(members_of(model), table, covariance), np.array([z])
    prior = Prior.of([observed], [Beliefs()], INLINE)
    gap = Discrepancy.of(observed) if estimate else Discrepancy.none()
    with Forward.opened(observed, prior.names, True, INLINE) as forward:
        likelihood = DataLikelihood.of(observed, prior, forward, gap).settled(z, INLINE)
        return -likelihood(z)[0][0], prior(z)[0], gap(z)


def emulated(model, a, t):
    """The mean and covariance at some times, of which some may repeat."""
    distinct, which = np.unique(t, return_inverse=True)
    return model.predict_joint(pd.DataFrame({"a": a, "t": distinct})).linear(
        np.eye(len(distinct))[which]
    )


T = np.array([0.5, 0.2, 0.25, 0.5, 0.8])
TABLE = pd.DataFrame({"t": T, "value": [1.2, 2.1, 2.0, 1.3, 0.2], "std": 0.05})


def test_the_emulator_s_errors_are_correlated_and_repeats_share_a_discrepancy(rough):
    found, (a,), _ = at_one_particle(rough, TABLE.assign(discrepancy=0.1), [0.3])
    mean, covariance = emulated(rough, a, T)
    rest = 0.05**2 * np.eye(5) + 0.1**2 * np.equal.outer(T, T)
    right, apart = (
        stats.multivariate_normal(mean, each + rest).logpdf(TABLE.value)
        for each in (covariance, np.diag(np.diag(covariance)))
    )
    assert found == pytest.approx(right, abs=1e-3) and abs(right - apart) > 0.1


def test_a_full_covariance_joins_the_observations_of_two_models(rough):
    given = 0.04**2 * (np.eye(5) + np.exp(-abs(np.subtract.outer(range(5), range(5)))))
    first = np.array([True, False, True, False, True])
    table = TABLE.drop(columns="std").assign(output=np.where(first, "p:y", "q:y"))
    found, (a,), _ = at_one_particle({"p": rough, "q": rough}, table, [0.3], given)
    mean, covariance = emulated(rough, a, T)
    law = stats.multivariate_normal(mean, covariance * np.equal.outer(first, first) + given)
    assert found == pytest.approx(law.logpdf(TABLE.value), abs=0.01)


def test_an_estimated_discrepancy_is_a_matern_process(rough):
    found, (a,), (sizes, length) = at_one_particle(rough, TABLE, [0.3, 1.0, -0.4], estimate=True)
    mean, covariance = emulated(rough, a, T)
    r = 5**0.5 * abs(np.subtract.outer(T, T)) / np.ptp(rough.bounds_[1]) / LENGTHS[length[0]]
    gap = (sizes[0, 0] * rough.fits_[0].held_out.y.std()) ** 2 * (1 + r + r**2 / 3) * np.exp(-r)
    law = stats.multivariate_normal(mean, covariance + gap + 0.05**2 * np.eye(5))
    assert found == pytest.approx(law.logpdf(TABLE.value), abs=0.01)


def test_a_field_s_cells_share_its_components_errors():
    from dask_svecchia import FieldEmulator
    from tests.fits import plain

    X, x = np.random.default_rng(0).random((12, 2)), np.linspace(0, 1, 30)
    model = FieldEmulator(plain(), components=3).fit(X, np.sin(4 * X[:, :1] * x + X[:, 1:]))
    value = np.where(abs(x - 0.5) < 0.2, np.nan, np.sin(2 * x + 0.5))
    table = {"output": range(30), "value": value, "std": 0.02}
    found, theta, _ = at_one_particle(model, table, [0.1, -0.1])
    (scores,), (errors,) = model.model_.predict([theta], True)
    kept, basis = ~np.isnan(value), model.basis_
    modes, own = basis.modes.to_numpy()[:, kept], basis.truncation_variance.to_numpy()[kept]
    law = stats.multivariate_normal(
        basis.mean.to_numpy()[kept] + scores @ modes,
        modes.T * errors**2 @ modes + np.diag(own + 0.02**2),
    )
    assert found == pytest.approx(law.logpdf(value[kept]), abs=1e-6)


LOGARITHM = OutputMap(0.01, 10.0, 0.0, 10.0, Warp(np.log([1001.0]), np.zeros(1)))
BOUNDED = OutputMap(0.0, 1.0, 0.0, 1.0, floor=0.0, ceiling=1.0)


@pytest.mark.parametrize(
    ("output", "location", "scale", "y", "sigma", "tolerance"),
    [
        (LOGARITHM, 0.5, 0.1, 1.0, 0.002, 0.01),
        (LOGARITHM, 0.5, 0.001, 1.0, 0.5, 0.01),
        (LOGARITHM, 0.5, 0.05, 0.6, 0.1, 0.1),
        (BOUNDED, 0.05, 0.2, 0.0, 0.01, 1e-3),
        (BOUNDED, -0.3, 0.1, -0.01, 0.01, 1e-3),
        (BOUNDED, 1.1, 0.2, 0.7, 0.05, 1e-3),
    ],
)
def test_transforms_and_bounds_against_quadrature(output, location, scale, y, sigma, tolerance):
    law = Marginals(np.array([[location]]), np.array([[scale]]), output)
    mean, deviation, excess = linearised(law, np.array([y]), np.array([sigma]))
    found = stats.norm.logpdf(y, mean, np.hypot(deviation, sigma)) + excess
    edges = np.linspace(-8, 8, 100_001)
    values = output.inverse(location + scale * (edges[1:] + edges[:-1]) / 2)
    right = np.log(np.diff(ndtr(edges)) @ stats.norm.pdf(y, values, sigma))
    assert found.item() == pytest.approx(right, abs=tolerance)
