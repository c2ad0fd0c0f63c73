"""The sampler alone, on targets whose answers are known."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.sampling.convergence import diagnose
from dask_svecchia.studies.sampling.goals import Blurred, normal_score
from dask_svecchia.studies.sampling.population import AT_THE_END, Mover, first_habits
from dask_svecchia.studies.sampling.stages import Run, descend, sharpen
from dask_svecchia.studies.sampling.target import Space, evaluate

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


@pytest.mark.parametrize("work", [PLAIN, GUIDED])
def test_copies_leave_a_narrow_place_that_only_their_own_half_has_seen(work):
    """It holds a ten-thousandth of the law, and starts with a fifth of the particles."""
    centres, widths, shares = np.array([0.3, 0.9]), np.array([0.05, 0.005]), np.array([1, 1e-4])

    def errors(u):
        squares = np.sum(((u[:, None] - centres[:, None]) / widths[:, None]) ** 2, axis=2)
        logs = np.log(shares / widths**4) - squares / 2
        return np.sqrt(2 * (20 - np.logaddexp(*logs.T)))[:, None]

    generator, target = np.random.default_rng(0), Errors(errors, 4, work)
    narrow = (np.arange(600) < 120).astype(int)[:, None]
    z = ndtri(centres[narrow] + widths[narrow] * generator.standard_normal((600, 4)))
    goal = Blurred(np.zeros(2), np.zeros(2), np.empty(0))
    mover = Mover(target, goal, Executor(), generator, first_habits())
    moved = mover.renew(evaluate(target, z, Executor()), np.zeros(600), AT_THE_END)
    assert np.mean(ndtr(moved.z[:, 0]) > 0.8) < 0.02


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
