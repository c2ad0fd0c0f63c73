"""Pairs that once failed, each on the input that showed it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_svecchia as sv
from dask_svecchia.studies.scores import rmse
from tests.pairs.cases import QUICK, case_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")


@pytest.mark.slow
def test_bounds_leave_a_learned_trend_as_good_as_the_inner_runs_and_a_clip():
    def simulator(u):
        return np.maximum(np.sin(6 * u).sum(axis=1) + u[:, 0] * u[:, 1], -2.5)

    X, T = np.split(np.random.default_rng(0).random((1700, 10)), [700])
    y = simulator(X)
    inner = sv.ScaledVecchia(n_jobs=1).fit(X[y > -2.5], y[y > -2.5])
    by_hand = rmse(np.maximum(inner.predict(T), -2.5), simulator(T))
    bounded = sv.ScaledVecchia(output_bounds=(-2.5, None), n_jobs=1).fit(X, y)
    assert by_hand < 1e-4
    assert rmse(bounded.predict(T), simulator(T)) < 3 * by_hand + 1e-5


def _chance_of_a_class(X, above, T):
    return sv.VecchiaClassifier(n_jobs=1).fit(X, above).predict_proba(T)[:, 1]


def _chance_of_failure(X, above, T):
    model = sv.ScaledVecchia(**QUICK, warping=None, drop_failed=True)
    return model.fit(X, (X.u + X.v).where(~above)).predict_failure(T)


@pytest.mark.slow
@pytest.mark.parametrize("chance", [_chance_of_a_class, _chance_of_failure])
def test_the_names_of_levels_do_not_matter_to_two_classes(chance):
    generator = np.random.default_rng(0)
    x = pd.DataFrame(generator.random((3600, 2)), columns=["u", "v"])
    level = np.arange(3600) % 30
    above, chances = x.u > np.linspace(0.2, 0.8, 30)[level], []
    for numbers in (np.arange(30), generator.permutation(30)):
        named = x.assign(kind=[f"k{number:02}" for number in numbers[level]])
        chances.append(chance(named[:600], above[:600], named[600:]))
    in_order, shuffled = (np.mean((each > 0.5) != above[600:]) for each in chances)
    assert abs(in_order - shuffled) < 0.005 and shuffled < 0.05
    assert np.mean(abs(chances[0] - chances[1])) < 0.01


@pytest.mark.parametrize(
    ("settings", "arguments", "what", "why"),
    [
        ({"warping": None, "effort": "thorough"}, {}, "trend", "warping"),
        (QUICK, {"groups": np.arange(200) // 3}, "all the runs", "group"),
        (QUICK, {"noise": 4e-4}, "noise", "known"),
    ],
    ids=["no warping", "groups", "known noise"],
)
def test_the_summary_says_what_was_not_tried_and_why(settings, arguments, what, why):
    runs = case_of("cells").simulate(200, seed=0)
    summary = sv.ScaledVecchia(**settings).fit(runs.x, runs.y.ravel(), **arguments).summary()
    not_tried = summary.outputs["y"]["not_tried"]
    reasons = [reason for name, reason in not_tried.items() if what in name]
    assert reasons and why in reasons[0], not_tried
    printed = " ".join(str(summary).lower().split())
    assert "not tried" in printed and what in printed and why in printed


@pytest.mark.parametrize("good", [6, 40])
def test_an_update_without_refit_leaves_the_ranges_of_fidelities(good):
    case = case_of("fidelities")
    x = case.inputs(130 + good, seed=0).assign(mesh=[0] * 100 + [1] * good + [0, 0, 1] * 10)
    y = case.truth(x, np.random.default_rng(0)).ravel()
    model = case.estimator().fit(x[:-30], y[:-30])
    ranges = model.ranges_.copy()
    np.testing.assert_allclose(model.update(x[-30:], y[-30:]).ranges_, ranges, rtol=1e-9)
    assert case.error(model.predict(case.queries)) < case.tolerance


def test_a_classifier_of_text_is_saved_and_takes_more_runs(tmp_path):
    case = case_of("categories")
    x, queries = case.runs.x, case.queries
    labels, truth = (
        np.where(case.truth(each).ravel() > 1.4, "hot", "cold") for each in (x, queries)
    )
    model = sv.VecchiaClassifier(n_jobs=1).fit(x[:30], labels[:30])
    model.save(tmp_path / "classes.zarr")
    loaded = sv.load(tmp_path / "classes.zarr")
    np.testing.assert_array_equal(loaded.predict_proba(queries), model.predict_proba(queries))
    assert loaded.classes_.tolist() == ["cold", "hot"]
    before = np.mean(loaded.predict(queries) != truth)
    assert np.mean(loaded.update(x[30:], labels[30:]).predict(queries) != truth) < min(before, 0.06)


def test_a_classifier_of_text_is_cross_validated(tmp_path):
    runs = case_of("categories").runs
    data = {"runs": (runs.x, np.where(runs.y.ravel() > 1.4, "hot", "cold"))}
    sweep = sv.cross_validate(data, tmp_path, estimator=sv.VecchiaClassifier(n_jobs=1), folds=3)
    assert len(sweep.scores) == 3 and (sweep.scores.log_score < 0.35).all()


def test_no_mean_interval_or_sample_of_a_field_passes_its_bounds(tmp_path):
    X, T = np.split(np.random.default_rng(0).random((140, 2)), [100])

    def simulator(u):
        return np.maximum(u[:, :1] * np.sin(np.linspace(0, 6, 12)) + u[:, 1:] - 0.4, 0)

    estimator = sv.ScaledVecchia(**QUICK, output_bounds=(0, None))
    model = sv.FieldEmulator(estimator, components=4).fit(X, simulator(X))
    model.save(tmp_path / "fields.zarr")
    for joint, each in enumerate((model, sv.load(tmp_path / "fields.zarr"))):
        path = tmp_path / f"{joint}.zarr"
        each.predict_to(T, path, joint=bool(joint), samples=20, interval=0.99)
        found = xr.open_zarr(path)
        assert len(found) >= 5 and all(values.min() >= 0 for values in found.values())
        assert rmse(found.y_mean.values.ravel(), simulator(T).ravel()) < 0.1 * simulator(T).std()


def test_each_output_has_bounds_of_its_own(tmp_path):
    x, queries = case_of("cells").runs.x, case_of("cells").queries
    y = pd.DataFrame({"rate": np.maximum(x.a - x.b, 0), "change": x.a - x.b})
    sv.ScaledVecchia(**QUICK, output_bounds={"rate": (0, None)}).fit(x, y).save(tmp_path / "m.zarr")
    low, _ = sv.load(tmp_path / "m.zarr").predict_interval(queries)
    assert low[:, 0].min() == 0 and low[:, 1].min() < -0.5


def test_an_optimizer_takes_levels_of_text(tmp_path):
    def simulator(runs):
        return (runs.t - runs.metal.map({"tin": 0.7, "gold": 0.3})) ** 2 + (runs.metal == "tin") / 5

    def opened():
        kinds = {"metal": ["tin", "gold"]}
        return sv.Optimizer({"t": (0, 1)}, tmp_path / "search.json", kinds=kinds, settings=QUICK)

    known = pd.DataFrame({"metal": ["gold", "tin"], "t": [0.9, 0.1]})
    opened().add(known, simulator(known))
    for size in (10, 2, 2):
        batch = opened().ask(size)
        sv.Optimizer.open(tmp_path / "search.json").tell(batch.index, simulator(batch))
    history, best = opened().history, opened().best
    assert len(history) == 16 and set(history.metal) == {"tin", "gold"}
    np.testing.assert_allclose(history.value, simulator(history))
    assert best.x["metal"] == "gold" and best.x["t"] == pytest.approx(0.3, abs=0.03)


def test_bounds_on_runs_that_share_the_values_of_an_input():
    """Without the runs on the bound, the input has fewer values: few enough to be levels."""
    generator = np.random.default_rng(0)
    a, b = np.repeat(generator.random(40), 3), generator.random(120)
    smooth = 0.2 + 1.3 * a + 0.2 * np.sin(5 * a) + 0.5 * np.sin(3 * b)
    X, y = np.column_stack([a, b]), np.maximum(smooth + generator.normal(0, 0.02, 120), 1)
    model = sv.ScaledVecchia(**QUICK, output_bounds=(1, None)).fit(X, y)
    assert rmse(model.predict(X), np.maximum(smooth, 1)) < 0.02
