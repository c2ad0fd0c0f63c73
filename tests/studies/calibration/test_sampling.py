"""The sampler alone, on targets whose answers are known."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.sampling.convergence import diagnose
from dask_svecchia.studies.sampling.goals import normal_score
from dask_svecchia.studies.sampling.stages import Run, descend, sharpen
from dask_svecchia.studies.sampling.target import Space

PLAIN, GUIDED = 1.0, 500.0


@dataclass
class Errors:
    """Standard normal errors of points in the unit cube."""

    function: object
    dims: int
    work: float

    @property
    def space(self):
        return Space(np.ones(self.dims, bool), (np.empty(0),) * self.dims)

    def __call__(self, z):
        errors = self.function(ndtr(z))
        misfits = np.hstack([errors, 0 * errors])
        return self.combine(misfits), misfits

    def combine(self, misfits):
        return normal_score(misfits)


class Largest(Errors):
    def combine(self, misfits):
        return abs(misfits).max(axis=1)


def posterior(target, particles):
    run = Run(0, particles, Executor(), lambda _: None)
    state, _ = sharpen(run, run.start(target), target, lambda _: target)
    state, z = run.draw(state, target, state.posterior, 2000)
    return ndtr(z), state.masses[0]


@pytest.mark.parametrize(("work", "particles"), [(PLAIN, 2000), (GUIDED, 400)])
def test_separate_modes_get_their_weights(work, particles):
    def errors(u):
        """Modes at 0.2 and 0.8, of which the first is three times as wide."""
        slope = np.exp(np.log(3) * (u[:, 0] - 0.2) / 0.6)
        return np.c_[(u[:, 0] - 0.2) * (u[:, 0] - 0.8) * slope / 0.006, (u[:, 1:] - 0.5) / 0.02]

    u, log_mass = posterior(Errors(errors, 3, work), particles)
    left = u[:, 0] < 0.5
    assert left.mean() == pytest.approx(0.75, abs=0.05)
    assert u[left, 0].std() == pytest.approx(0.01, rel=0.1)
    assert u[:, 1:].std(axis=0) == pytest.approx(0.02, rel=0.1)
    assert log_mass == pytest.approx(np.log((2 * np.pi) ** 1.5 * 0.04 / 3 * 0.02**2), abs=0.5)


def test_a_guide_that_cannot_follow_the_score_biases_nothing():
    def errors(u):
        return np.c_[(u - 0.5) / 0.1, 1.5 * (np.sin(4000 * u[:, 0]) > 0) * (u[:, 0] > 0.5)]

    u, _ = posterior(Errors(errors, 1, GUIDED), 400)
    damped = (1 + np.exp(-(1.5**2) / 2)) / 2
    assert np.mean(u > 0.5) == pytest.approx(damped / (1 + damped), abs=0.04)


def test_a_region_of_a_millionth_is_measured_and_filled():
    target = Largest(lambda u: (u - 0.4) / 0.05, 6, PLAIN)
    run = Run(0, 2000, Executor(), lambda _: None)
    state = descend(run, run.start(target), target, 1.0)
    assert np.exp(state.log_share) == pytest.approx(1e-6, rel=0.4)
    for column in ndtr(state.z).T:
        assert stats.kstest(column, stats.uniform(0.35, 0.1).cdf).statistic < 0.07


def test_a_plateau_is_left_and_a_floor_ends_the_search():
    run = Run(0, 400, Executor(), lambda _: None)
    plateau = Largest(lambda u: np.minimum(100 * u, 5), 1, PLAIN)
    assert np.exp(descend(run, run.start(plateau), plateau, 1.0).log_share) == pytest.approx(
        0.01, rel=0.6
    )
    floor = Largest(lambda u: 2 + u, 2, PLAIN)
    state = descend(run, run.start(floor), floor, 1.0)
    assert 2 < state.level < 2.1 and state.stages < 15


def test_diagnostics_agree_with_an_autoregression_and_see_chains_that_differ():
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).standard_normal(40_000)
    size, r_hat = diagnose(lfilter([1], [1, -0.6], noise))
    assert size == pytest.approx(40_000 * 0.4 / 1.6, rel=0.1) and r_hat < 1.01
    second = np.arange(40_000) >= 20_000
    assert diagnose(noise + second)[1] > 1.1 and diagnose(noise * (1 + 3 * second))[1] > 1.1
