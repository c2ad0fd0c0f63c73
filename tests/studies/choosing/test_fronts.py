"""Constrained optima and Pareto fronts, on the emulator and by ask and tell."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.studies.choosing.pareto import Unclaimed, undominated

QUICK = {"nu": 3.5, "warping": None, "m_fit": 15, "m_predict": 40, "n_jobs": 1, "effort": "quick"}
SQUARE = dict.fromkeys("ab", (0, 1))
BOTH = {"near": "min", "far": "min"}


def simulator(X):
    """The front of `near` and `far` is the line from (0.2, 0.3) to (0.8, 0.3)."""
    near, far, top = (
        (X.a - a) ** 2 + (X.b - b) ** 2 for a, b in [(0.2, 0.3), (0.8, 0.3), (0.5, 0.9)]
    )
    return pd.DataFrame({"near": near, "far": far, "top": top, "sum": X.a + X.b})


@pytest.fixture(scope="module")
def model():
    X = sv.latin_hypercube(SQUARE, 60)
    return sv.ScaledVecchia(**QUICK).fit(X, simulator(X))


def optimize(model, objectives, **request):
    return sv.optimize(model, objectives, **{"bounds": SQUARE, "candidates": 256} | request)


@pytest.mark.parametrize("count", [2, 3])
def test_the_expected_gain_in_hypervolume_by_counting_cells(count):
    generator = np.random.default_rng(count)
    points, nodes = generator.integers(3, 13, (15, count)), generator.integers(0, 13, (count, 4, 3))
    cells, weights = np.array([*product(range(12), repeat=count)]), np.array([0.2, 0.3, 0.5])
    free = cells[~(cells[:, None] >= points).all(axis=2).any(axis=1)]
    expected = ((free[:, :, None, None] >= nodes) @ weights).prod(axis=1).sum(axis=0)
    front = points[undominated(points)].astype(float)
    found = Unclaimed.of(front, np.full(count, 12.0)).expected_gain(list(nodes), weights)
    np.testing.assert_allclose(found, expected)


def test_the_best_point_under_each_kind_of_constraint(model):
    for objectives, constraints, best in [
        ({"near": "min"}, None, [0.2, 0.3]),
        ({"sum": "max"}, {"near": (None, 0.08)}, [0.4, 0.5]),
        ({"near": "min"}, {"a + 2*b": (1.3, None)}, [0.3, 0.5]),
        ({"near": "min"}, {"a - b": 0.1, "sum": (0.9, 1.5)}, [0.5, 0.4]),
    ]:
        found = optimize(model, objectives, constraints=constraints)
        assert found[["a", "b"]].to_numpy() == pytest.approx(np.array([best]), abs=0.003)
        np.testing.assert_allclose(found[list(simulator(found))], model.predict(found), rtol=1e-9)
    assert found.a[0] - found.b[0] == pytest.approx(0.1, abs=1e-15)


def test_a_limit_holds_with_the_stated_probability():
    X = sv.latin_hypercube(SQUARE, 14)
    Y = pd.DataFrame({"gain": X.a, "wave": X.a + 0.2 * np.sin(9 * X.a + 5 * X.b)})
    rough, gains = sv.ScaledVecchia(**QUICK).fit(X, Y), []
    for chance in 0.5, 0.99:
        request = {"constraints": {"wave": (None, 0.5)}, "probability": chance}
        found = optimize(rough, {"gain": "max"}, **request)
        law = rough.predict_marginals(found, noise=False)[1]
        assert law.quantile(chance)[0] == pytest.approx(0.5, abs=1e-4)
        assert chance <= found.probability[0] < chance + 1e-3
        gains.append(found.gain[0])
    assert gains[1] < gains[0] - 0.005


def test_a_front_of_two(model, cluster_executor):
    request = {"constraints": {"a": (None, 0.7)}, "points": 9}
    found = optimize(model, BOTH, **request)
    assert len(found) == 9 and found.near.is_monotonic_increasing
    np.testing.assert_allclose(found.b, 0.3, atol=0.003)
    assert (found.a.min(), found.a.max()) == pytest.approx((0.2, 0.7), abs=0.005)
    assert np.diff(found.a).max() < 0.13
    there = optimize(model, BOTH, **request, executor=cluster_executor)
    pd.testing.assert_frame_equal(found, there, check_exact=True)


def test_a_front_of_three_fills_its_triangle(model):
    found = optimize(model, BOTH | {"top": "min"}, points=10)
    corners = np.array([[0.2, 0.8, 0.5], [0.3, 0.3, 0.9], [1, 1, 1]])
    shares = np.linalg.solve(corners, [found.a, found.b, np.ones(len(found))])
    assert len(found) == 10 and shares.min() > -0.01
    assert shares.max(axis=1).min() > 0.99 and shares.min(axis=0).max() > 0.15


def test_categories_whole_numbers_decades_and_fractions():
    kinds = {"n": "whole", "metal": ["tin", "gold"], "p+q": 1}
    X = sv.latin_hypercube({"n": (1, 6), "t": (0, 1)}, 200, kinds=kinds)
    cost = X.n + 12 * X.t + 5 * (X.p - 0.3) ** 2 + 0.5 * (X.metal == "tin")
    model = sv.ScaledVecchia(**QUICK).fit(X, pd.DataFrame({"cost": cost, "size": X.n * X.t}))
    found = sv.optimize(model, {"cost": "min"}, constraints={"size": (4 / 3, None)}, candidates=256)
    best = found.iloc[0]
    assert (best.n, best.metal) == (4, "gold") and best.p + best.q == pytest.approx(1, abs=1e-12)
    assert (best.t, best.p) == pytest.approx((1 / 3, 0.3), abs=0.02)


def test_a_limit_on_every_cell_of_a_field():
    X, s = sv.latin_hypercube(SQUARE, 40), np.linspace(0, np.pi / 2, 41)
    waves = np.outer(X.a, np.cos(s)) + np.outer(X.b, np.sin(s))
    fields = xr.DataArray(waves, {"s": range(41)}, ("run", "s"), name="wave")
    model = sv.FieldEmulator(sv.ScaledVecchia(**QUICK)).fit(X, fields)
    found = optimize(model, {"s=20": "max"}, constraints={"wave": (None, 0.5), "b": (0.4, None)})
    assert found[["a", "b", "wave"]].iloc[0].tolist() == pytest.approx([0.3, 0.4, 0.5], abs=0.003)
    with pytest.raises(InputError, match="'wave' is a whole field; an objective is a cell"):
        optimize(model, {"wave": "max"})


def test_impossible_requests(model):
    for objectives, constraints, words in [
        (BOTH, {"sum": (3, None)}, "has sum at least 3 with.*nearest has sum 2.*loosen"),
        ({"top": "min"}, dict.fromkeys(BOTH, (None, 0.01)), "at most 0.01.*nearest has"),
        (BOTH, {"sum": 1}, "exactly 1"),
        (BOTH, {"mass": (None, 1)}, "no output 'mass'"),
        ({"a": "min"}, None, "'a' is an input"),
        ({"near": "small"}, None, 'pass "min" or "max"'),
        (dict.fromkeys(simulator(pd.DataFrame(SQUARE)), "min"), None, "4 objectives"),
        ("near", None, "pass some, such as"),
    ]:
        with pytest.raises(InputError, match=words):
            optimize(model, objectives, constraints=constraints)
    with pytest.warns(EmulatorWarning, match="No run has sum at least 3"):
        request = {"objectives": BOTH, "constraints": {"sum": (3, None)}, "candidates": 64}
        sv.suggest_runs(model, **request)
    with pytest.raises(InputError, match="given twice"):
        sv.suggest_runs(model, objectives=BOTH, output="near")


def test_a_suggestion_has_the_greatest_improvement_times_its_chance():
    X = sv.latin_hypercube(SQUARE, 14)
    Y = pd.DataFrame({"y": np.sin(7 * X.a) * np.cos(5 * X.b), "c": np.sin(6 * X.a + 4 * X.b)})
    rough = sv.ScaledVecchia(**QUICK, nugget=0).fit(X, Y)
    found = sv.suggest_runs(rough, output="y", constraints={"c": (0.2, None)}, bounds=SQUARE)
    grid = np.mgrid[0:1:60j, 0:1:60j].reshape(2, -1).T
    y, c = rough.predict_marginals(np.vstack([found, grid]), noise=False)
    values = sv.log_expected_improvement(y, Y.y[Y.c > 0.2].min())
    values += stats.norm.logsf(c.standardized(np.full(len(values), 0.2)))
    assert values[0] > values[1:].max() - 0.01


def test_ask_and_tell_for_a_front(tmp_path):
    path, limits = tmp_path / "state.json", {"sum": (None, 1), "a - b": (0, None)}
    sv.Optimizer(SQUARE, path, objectives=BOTH, constraints=limits, settings=QUICK)
    for size in (10, 4, 4):
        batch = (search := sv.Optimizer.open(path)).ask(size)
        search.tell(batch.index, simulator(batch)[::-1])
    history, front = search.history, search.front
    assert list(history) == ["a", "b", "near", "far", "sum", "status"]
    assert (history.a >= history.b).all() and (front["sum"] <= 1).all()
    assert len(front) >= 7 and np.ptp(front.a) > 0.3 and np.median(abs(front.b - 0.3)) < 0.03
    pd.testing.assert_frame_equal(front[list(BOTH)], simulator(front)[list(BOTH)])
    assert json.loads(path.read_text())["version"] == 2

    first, second = search.ask(2).index
    search.tell(first, {"sum": 0.5, "far": 9, "near": 8})
    search.tell(second, np.nan)
    assert search.history.iloc[-2, 2:].tolist() == [8, 9, 0.5, "done"]
    assert search.history.status[second] == "failed"
    for mistake, words in [
        (lambda: search.tell(second, {"near": 1, "far": 2}), "Each run needs 'near', 'far', 'sum'"),
        (lambda: search.tell(second, 1.0), "Each run needs"),
        (lambda: search.best, "see front"),
        (lambda: sv.Optimizer(SQUARE, path, objectives=BOTH, settings=QUICK), "with constraints"),
        (lambda: sv.Optimizer(SQUARE, constraints={"a + b": (3, None)}), "allow only 0 to 2"),
    ]:
        with pytest.raises(InputError, match=words):
            mistake()


def test_a_run_on_a_linear_limit_keeps_it():
    search = sv.Optimizer(SQUARE, constraints={"a + b": (None, 0.3)})
    search.add([[0.1, 0.1], [0.1, 0.2], [0.2, 0.2]], [3, 2, 1])
    assert search.best.value == 2


def test_a_search_that_starts_with_no_feasible_run():
    limits = {"top": (None, 0.003)}
    search = sv.Optimizer(SQUARE, objectives={"sum": "min"}, constraints=limits, settings=QUICK)
    for turn, size in enumerate([10, 2, 2, 2]):
        batch = search.ask(size)
        search.tell(batch.index, simulator(batch))
        if not turn:
            with pytest.raises(InputError, match=r"No run yet has top at most 0\.003"):
                _ = search.best
    assert search.best.value == pytest.approx(1.4 - 0.006**0.5, abs=0.01)


def test_a_search_over_decades():
    search = sv.Optimizer({"k": (1e-6, 1), "w": (0, 1)}, settings=QUICK)
    for size in (10, 2, 2, 2):
        batch = search.ask(size)
        search.tell(batch.index, (np.log10(batch.k) + 4.3) ** 2 + (batch.w - 0.3) ** 2)
    assert search.best.value < 0.01 and search.history.k.between(1e-6, 1).all()


def test_under_noise_the_best_is_not_the_luckiest():
    X = sv.latin_hypercube(SQUARE, 150)
    truth = 0.25 - 2 * simulator(X).near
    y = truth + np.random.default_rng(0).normal(0, 0.2, len(X))
    found = {}
    for noisy in None, False:
        search = sv.Optimizer(SQUARE, maximize=True, noisy=noisy, settings=QUICK)
        search.add(X, y)
        found[noisy] = search.best
    assert found[False].value == y.max() > 0.45
    assert (found[None].value, truth[found[None].id]) == pytest.approx((0.25, 0.25), abs=0.08)
