"""A mean along a path averages some errors away, and not those that the path shares."""

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia
from dask_svecchia.simulators import DRAG, REGIMES, trajectory


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_svecchia.EmulatorWarning")
def test_a_day_s_mean_is_covered_under_a_learned_trend():
    simulator, generator, covered = DRAG["H"], np.random.default_rng(0), []
    X, (low, high) = simulator.design(100_000), simulator.bounds.T
    gp = ScaledVecchia().fit(X, simulator(X).ravel())
    assert gp.summary().outputs["y"]["learned_trend"]
    for regime in 15 * [*REGIMES]:
        x = trajectory(regime).x[::8]
        x = x + generator.uniform(low - x.min(axis=0), high - x.max(axis=0))
        mean, variance = gp.predict_joint(x).linear(np.full(len(x), 1 / len(x)))
        covered.append(abs(mean - simulator(x).mean()) < 1.96 * np.sqrt(variance))
    assert np.mean(covered) > 0.85
