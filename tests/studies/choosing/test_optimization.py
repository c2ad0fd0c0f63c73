"""Expected improvement against mpmath, and the search and the loop that are built on it."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist

from dask_svecchia import (
    Optimizer,
    ScaledVecchia,
    latin_hypercube,
    load,
    log_expected_improvement,
    suggest_runs,
)
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.tails import Tails
from dask_svecchia.model.transforms import OutputMap, Warp
from dask_svecchia.simulators import hartmann6

SQUARE = {"a": (0, 1), "b": (0, 1)}
QUICK = {"nu": 2.5, "warping": None, "m_fit": 10, "m_predict": 30, "n_jobs": 1}


def bowl(X):
    return (X.a - 0.3) ** 2 + (X.b - 0.6) ** 2


def one(location, scale, output):
    return Marginals(np.array([location], float), np.array([scale], float), output)


@pytest.mark.parametrize("a", [-1e6, -30, -8.5, -3, 0, 0.99, 1.01, 8, 40, 99, 101, 1e4, 1e9])
@pytest.mark.parametrize("sign", [1, -1])
def test_log_improvement_of_a_normal(a, sign):
    mp = pytest.importorskip("mpmath")
    with mp.workdps(80):
        expected = mp.log(1.5 * (mp.npdf(a) - a * mp.ncdf(-a)))
    law = one(0, 0.5, OutputMap(0, 1, 10, 3))
    found = log_expected_improvement(law, 10 + sign * 1.5 * a, maximize=sign > 0)
    assert found[0] == pytest.approx(float(expected), rel=1e-13, abs=1e-11)


@pytest.mark.parametrize(
    ("a", "scale"), [(-20, 0.01), (-2, 0.04), (0, 0.04), (3, 0.03), (300, 1e-3)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_log_improvement_of_a_lognormal(a, scale, sign):
    """With this warp, y = exp(5t), whose improvement has a closed form."""
    mp = pytest.importorskip("mpmath")
    span = np.expm1(5.0)
    output = OutputMap(1, span, 1, span, Warp(np.array(5.0), np.array(0.0)))
    best = float(np.exp(5 * (0.5 + sign * a * scale)))
    with mp.workdps(80):
        s = 5 * mp.mpf(scale)
        d = (2.5 - mp.log(best)) / s
        gain = mp.exp(2.5 + s**2 / 2) * mp.ncdf(sign * (d + s)) - best * mp.ncdf(sign * d)
        expected = float(mp.log(sign * gain))
    found = log_expected_improvement(one(0.5, scale, output), best, maximize=sign > 0)
    assert found[0] == pytest.approx(expected, rel=1e-10, abs=1e-9)


@pytest.mark.parametrize("tails", [Tails(0.9), Tails(0.4, -0.8)])
@pytest.mark.parametrize("sign", [1, -1])
def test_log_improvement_with_heavy_tails(tails, sign):
    shift, law = -np.arctanh(tails.skew) / tails.weight, stats.johnsonsu
    law = law(shift, 1 / tails.weight)
    ours = replace(one(0, 0.5, OutputMap(0, 1, 10, 3)), tails=tails)
    for error in sign * np.array([-30, -1, 0, 2, 40]):
        end, reach = law.mean() + error * law.std(), (law.sf if sign > 0 else law.cdf)
        area = integrate.quad(lambda d: reach(end + sign * d), 0, np.inf, epsabs=0)[0]  # noqa: B023
        found = log_expected_improvement(ours, 10 + 1.5 * error, maximize=sign > 0)
        assert found[0] == pytest.approx(np.log(1.5 * area / law.std()), abs=1e-6)


def test_improvement_without_uncertainty():
    law = Marginals(np.array([-2.0, 0.0, 2.0]), np.zeros(3), OutputMap(0, 1, 0, 1))
    assert np.exp(log_expected_improvement(law, 0.0)).tolist() == [2, 0, 0]


@pytest.mark.parametrize(("warping", "maximize"), [(None, False), ("log", True)])
def test_the_first_suggestion_has_the_greatest_improvement(warping, maximize):
    X = latin_hypercube(SQUARE, 12)
    y = np.exp(np.sin(7 * X.a) * np.cos(5 * X.b))
    model = ScaledVecchia(**{**QUICK, "warping": warping, "nugget": 0}).fit(X, y)
    found = suggest_runs(model, maximize=maximize, bounds=SQUARE)
    grid = np.mgrid[0:1:60j, 0:1:60j].reshape(2, -1).T
    law = model.predict_marginals(np.vstack([found, grid]), noise=False)
    values = log_expected_improvement(law, y.max() if maximize else y.min(), maximize=maximize)
    assert values[0] > values[1:].max() - 0.01


def test_batches_and_pending_runs_are_kept_apart(executor, tmp_path):
    X = latin_hypercube(SQUARE, 24)
    y = pd.DataFrame({"other": X.a, "wave": np.sin(9 * X.a) * np.cos(7 * X.b)})
    fitted = ScaledVecchia(**QUICK, cell_size=16).fit(X, y)
    fitted.save(tmp_path / "m.zarr")
    request = {"output": "wave", "bounds": SQUARE, "candidates": 300}
    batch = suggest_runs(load(tmp_path / "m.zarr"), 3, executor=executor, **request)
    pd.testing.assert_frame_equal(batch, suggest_runs(fitted, 3, **request))
    more = suggest_runs(fitted, 1, pending=batch[["b", "a"]], **request)
    assert pdist(np.vstack([batch, more])).min() > 0.02
    assert cdist(suggest_runs(fitted, 1, **request), batch[:1]) == 0


def test_a_converged_search_still_gives_new_points():
    X = latin_hypercube({**SQUARE, "c": 5}, 40)
    batch = suggest_runs(ScaledVecchia(**QUICK).fit(X, bowl(X)), 8)
    assert bowl(batch)[0] < 1e-4 and (batch.c == 5).all()
    assert min(pdist(batch).min(), cdist(batch, X).min()) > 0.9e-3


def test_an_input_held_where_no_run_is():
    X = latin_hypercube(SQUARE, 40)
    batch = suggest_runs(ScaledVecchia(**QUICK).fit(X, bowl(X)), bounds={"a": 0.8})
    assert batch.iloc[0].tolist() == pytest.approx([0.8, 0.6], abs=0.02)


def test_failed_runs_are_avoided():
    X = latin_hypercube(SQUARE, 40)
    y = (X.a + 0.1 * X.b).where(X.a > 0.3)
    batch = suggest_runs(ScaledVecchia(**QUICK, drop_failed=True).fit(X, y), 4, bounds=SQUARE)
    assert y[cdist(batch, X).argmin(axis=1)].notna().all()
    assert batch.a[0] < 0.35


@pytest.mark.slow
def test_hartmann_beats_random_search():
    settings, found = {**QUICK, "m_fit": 20, "m_predict": 50}, []
    for seed in range(13):  # about one search in five stalls at a lesser minimum
        search = Optimizer(hartmann6.bounds, settings=settings, random_state=seed)
        for size in (20, 5, 5, 5, 5, 5, 5):
            batch = search.ask(size)
            search.tell(batch.index, hartmann6(batch))
        found.append(search.best.value)
    random = [hartmann6(hartmann6.uniform(50, seed)).min() for seed in range(100)]
    assert np.median(found) < np.quantile(random, 0.1)


def test_the_loop_survives_between_jobs(tmp_path):
    path, options = tmp_path / "state.json", {"maximize": True, "settings": QUICK}
    held = Optimizer(SQUARE, **options)
    for size in (11, 2):
        batch = Optimizer(SQUARE, path, **options).ask(size)
        pd.testing.assert_frame_equal(batch, held.ask(size))
        values = (-bowl(batch)).mask(batch.index == 3)
        with ThreadPoolExecutor(4) as jobs:
            list(jobs.map(lambda told: Optimizer.open(path).tell(*told), values.items()))
        held.tell(batch.index, values[::-1])
    resumed = Optimizer.open(path)
    pd.testing.assert_frame_equal(resumed.history, held.history)
    assert resumed.history.status.value_counts().to_dict() == {"done": 12, "failed": 1}
    assert resumed.best.x == pytest.approx({"a": 0.3, "b": 0.6}, abs=0.03)
    assert cdist(resumed.ask(), resumed.ask()) >= 1e-3
    resumed.add(pd.DataFrame({"b": [0.6], "a": [0.3]}), [0.0])
    assert resumed.best == (15, {"a": 0.3, "b": 0.6}, 0.0)


def test_results_in_a_shuffled_table_go_to_their_ids():
    search = Optimizer(SQUARE)
    search.ask(3)
    table = pd.DataFrame({"id": [2, 0, 1], "value": [20.0, 0.0, 10.0]})
    search.tell(table.id, table.value)
    assert search.history.value.tolist() == [0, 10, 20]


def test_mistakes_leave_the_state_as_it_was(tmp_path):
    path = tmp_path / "state.json"
    search = Optimizer(SQUARE, path)
    search.tell(search.ask(3).index[0], 1.0)
    search.tell(0, 1.0)
    before = path.read_bytes()
    for mistake, words in [
        (lambda: search.tell([1, 7], [0, 0]), "no run 7"),
        (lambda: search.tell([1, 0], [0, 2]), "already has the value 1.0"),
        (lambda: search.tell([1, 2], [0]), "1 values for 2 runs"),
        (lambda: search.ask(0), "runs is 0"),
        (lambda: Optimizer(SQUARE, path, maximize=True), "with maximize False"),
        (lambda: Optimizer({"b": (0, 1), "a": (0, 1)}, path), "with bounds"),
        (lambda: Optimizer(SQUARE, path, settings={"speed": 1}), "settings cannot be used"),
        (search.model, "Fewer than 2"),
        (lambda: Optimizer(SQUARE).best, "No run has succeeded"),
    ]:
        with pytest.raises(InputError, match=words):
            mistake()
    assert path.read_bytes() == before
    for text, words in [
        ("a,b", "does not hold"),
        (json.dumps(json.loads(before) | {"version": 3}), "newer"),
    ]:
        path.write_text(text)
        with pytest.raises(StoreError, match=words):
            Optimizer(SQUARE, path)
        assert path.read_text() == text
