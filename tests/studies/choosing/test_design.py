"""Both stages of a design, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from dask_svecchia import ScaledVecchia, latin_hypercube, load, next_runs
from dask_svecchia.errors import InputError
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.drawing import hypercube

BOUNDS = {"mass": (100, 300), "gap": (0, 1e-3), "mode": 2}
QUICK = {"nu": 2.5, "warping": None, "m_fit": 10, "m_predict": 20}


@pytest.fixture(scope="module")
def first():
    X = latin_hypercube(BOUNDS, 80)
    u, v = X.mass / 200, X.gap * 1e3
    return X, pd.DataFrame({"p": np.sin(9 * u) + 0.3 * v**2, "q": np.sin(5 * v) + u**2})


def greedy(candidates, made, runs, scaled):
    z, chosen = scaled(candidates), []
    away = cdist(z, scaled(made)).min(axis=1)
    for _ in range(runs):
        chosen.append(away.argmax())
        away = np.minimum(away, cdist(z, z[chosen[-1:]])[:, 0])
    return candidates[chosen]


def test_the_first_stage_has_one_run_in_each_stratum():
    X = latin_hypercube(BOUNDS, 50, distributions={"load": stats.norm(5, 2)})
    assert list(X) == ["mass", "gap", "mode", "load"] and (X["mode"] == 2).all()
    for unit in ((X.mass - 100) / 200, X.gap * 1e3, stats.norm(5, 2).cdf(X.load)):
        assert sorted(np.floor(50 * unit)) == list(range(50))


@pytest.mark.parametrize("outputs", ["p", None])
def test_the_second_stage_is_maximin_given_the_runs(first, outputs, executor, tmp_path):
    ScaledVecchia(**QUICK, cell_size=32).fit(*first).save(tmp_path / "m.zarr")
    model = load(tmp_path / "m.zarr")
    assert len(model.fits_[0].process.forest) > 1
    width = np.ptp(model.bounds_, axis=1)
    weights = [1 / r / np.linalg.norm(width / r) for r in model.ranges_[: 1 if outputs else 2]]
    candidates = hypercube(Domain.of(model.as_surrogate(), BOUNDS), 20 * (80 + 25), (0, 80))
    expected = greedy(
        candidates, first[0].to_numpy(), 25, lambda x: np.hstack([x * w for w in weights])
    )
    found = next_runs(model, 25, bounds=BOUNDS, outputs=outputs, executor=executor)
    assert list(found) == list(BOUNDS)
    np.testing.assert_array_equal(found, expected)


def test_warps_shape_the_design():
    X = latin_hypercube({"a": (0, 1), "b": (0, 1)}, 100)
    model = ScaledVecchia(**{**QUICK, "warping": "inputs"})
    model.fit(X, np.sin(2 * np.log(X.a + 0.02)) + np.sin(4 * X.b))
    assert next_runs(model, 200).a.median() < 0.35


def test_the_default_is_the_training_box_and_bounds_may_pass_it(first):
    model = ScaledVecchia(**QUICK).fit(*first)
    assert not model.outside(next_runs(model, 40)).any()
    beyond = next_runs(model, 20, bounds={"mass": (100, 500), "mode": (0, 4)})
    assert (beyond.mass > 300).mean() > 0.7 and beyond.mass.max() <= 500
    assert np.ptp(beyond["mode"]) > 2


def test_a_constant_output_still_gets_a_spread_design(first):
    X = first[0]
    found = next_runs(ScaledVecchia(**QUICK).fit(X, np.ones(80)), 10)
    assert cdist(found / [200, 1e-3, 1], X / [200, 1e-3, 1]).min() > 0.07


def test_senseless_requests(first):
    model = ScaledVecchia(**QUICK).fit(*first)
    few = {"bounds": {"gap": 0}, "distributions": {"mass": stats.randint(100, 104)}}
    for runs, request, words in [
        (0, {}, "runs is 0"),
        (10**11, {}, "would need"),
        (5, {"outputs": "r"}, "no output 'r'"),
        (5, {"outputs": []}, "outputs is empty"),
        (5, few, "only 4 new distinct runs"),
    ]:
        with pytest.raises(InputError, match=words):
            next_runs(model, runs, **request)
    with pytest.raises(InputError, match="not fitted yet"):
        next_runs(ScaledVecchia(), 5)
    with pytest.raises(InputError, match="No inputs"):
        latin_hypercube({}, 5)
