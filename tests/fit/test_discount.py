from types import SimpleNamespace

import numpy as np
import pytest

from dask_svecchia.fit.judge import _discounted


@pytest.mark.parametrize(("runs", "terms"), [(400, 10), (60, 30)])
def test_the_discount_is_what_parameters_gain_by_chance(runs, terms):
    """Regress pure noise: the likelihood of the same runs, less that of new ones."""
    generator, gains = np.random.default_rng(0), []
    basis = np.linalg.qr(generator.standard_normal((runs, terms)))[0]
    for y in generator.standard_normal((4000, runs)):
        fitted = basis @ (basis.T @ y)
        gains.append((runs + fitted @ fitted) / np.mean((y - fitted) ** 2) / 2 - runs / 2)
    estimate = SimpleNamespace(
        free=SimpleNamespace(names=range(terms + 1)),
        likelihood=SimpleNamespace(value=0.0, runs=runs),
    )
    assert -_discounted(estimate) == pytest.approx(np.mean(gains), rel=0.08)
