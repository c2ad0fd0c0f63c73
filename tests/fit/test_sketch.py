import numpy as np
import pytest

from dask_svecchia import ScaledVecchia
from dask_svecchia.fit import stages


@pytest.mark.parametrize(("noise", "searched"), [(0.0, 2000), (0.1, 3500)])
def test_only_a_resolved_simulator_is_searched_on_fewer_runs(monkeypatch, noise, searched):
    sizes, choose = [], stages.choose

    def watched(problem, objective, judge):
        sizes.append(objective.conditioner.cells.dataset.size)
        return choose(problem, objective, judge)

    monkeypatch.setattr(stages, "choose", watched)
    generator = np.random.default_rng(0)
    X, T = np.split(generator.random((4500, 4)), [4000])

    def simulator(x):  # the third input is faint, and the fourth idle
        return np.sin(3 * x[:, 0]) * np.exp(x[:, 1]) + 1e-3 * x[:, 2]

    y = simulator(X) + noise * generator.standard_normal(len(X))
    gp = ScaledVecchia(effort="quick", n_jobs=1).fit(X, y)
    assert sizes == [searched]
    assert np.std(gp.predict(T) - simulator(T)) < noise / 3 + 1e-5
