"""A quick seeded part of the reliability benchmark."""

import numpy as np
import pytest

from benchmarks.league.catalogue import crossed
from benchmarks.league.designs import DESIGNS
from benchmarks.league.worker import measure
from benchmarks.reliability import along_paths
from dask_svecchia import ScaledVecchia
from dask_svecchia.simulators import DRAG


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("simulator", ["ishigami", "cone", "noisy-hill"])
@pytest.mark.slow
def test_no_case_is_confidently_wrong(simulator, design):
    case = measure(crossed(simulator, design, 100).data, {}, seed=0)
    assert case["cover within"] >= 0.8 or case["warned"]
    assert not (design == "hypercube" and case["warned"])


def test_errors_that_a_path_shares_do_not_average_out():
    X = DRAG["O"].design(6000)
    gp = ScaledVecchia(nu=1.5, warping=None, n_fit=1500, m_predict=50).fit(X, DRAG["O"](X).ravel())
    found = along_paths(gp, "O", 20, 40)
    assert min(found["alone"], found["jointly"]) >= 0.9
    assert found["day's mean"] >= 0.85
    assert found["its z²"] > 0.2


def test_few_runs_of_many_inputs_do_not_flatter_themselves():
    covered = []
    for seed in range(3):
        generator = np.random.default_rng(seed)
        X, T = np.split(generator.random((1100, 30)), [100])
        y, truth = (
            np.sin(2 * u) @ 0.85 ** np.arange(30) + 0.1 * generator.standard_normal(len(u))
            for u in (X, T)
        )
        laws = ScaledVecchia(n_jobs=1, nu=2.5, warping=None).fit(X, y).predict_marginals(T)
        covered.append(np.mean(abs(laws.standardized(truth)) < 1.96))
    assert 0.9 <= np.mean(covered) <= 0.99
