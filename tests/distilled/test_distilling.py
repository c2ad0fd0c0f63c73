"""A copy is close to the truth, says how close, and is a model too."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import InputError, StoreError
from tests.distilled.simulators import (
    FLOW,
    LEVELS,
    LIFT,
    METAL,
    NOISE,
    QUICK,
    RATE,
    SPEED,
    curves,
    inputs,
    outputs,
)

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

SAFE = {SPEED: (0.05, 0.75), RATE: (2e-4, 0.5)}


def rms(values):
    return np.sqrt(np.nanmean(np.square(np.asarray(values)), axis=0))


def queries(rows=2000):
    X = inputs(rows, seed=5)
    return X[X[SPEED].between(*SAFE[SPEED]) & X[RATE].between(*SAFE[RATE])].reset_index(drop=True)


def fitted(function, rows=60, **settings):
    X = pd.DataFrame(np.random.default_rng(0).random((rows, 2)), columns=["a", "b"])
    return sv.ScaledVecchia(**QUICK | settings).fit(X, function(X.a, X.b))


def unit(rows=2000):
    return np.random.default_rng(7).uniform(0.05, 0.95, (rows, 2))


def test_it_predicts_new_runs_as_its_emulator_does(numbers):
    (model, small), X = numbers, queries()
    runs, (mean, std) = outputs(X, np.random.default_rng(2)), small.predict(X, return_std=True)
    assert (rms(mean - runs) < 1.1 * rms(model.predict(X) - runs)).all()
    assert 0.92 < np.mean(abs(mean - runs)[LIFT] < 1.96 * std[:, 0]) < 0.985
    assert mean[:, 1].min() == 0 and np.mean(abs(mean - runs)[FLOW] < 1.96 * std[:, 1]) > 0.92
    quiet = small.predict(X, return_std=True, noise=False)[1]
    assert rms(np.sqrt(std**2 - quiet**2))[0] == pytest.approx(NOISE, rel=0.25)
    assert np.mean(abs(mean - outputs(X))[LIFT] < 1.96 * quiet[:, 0]) > 0.85


def test_the_distance_that_it_reports_is_the_true_one(numbers):
    (model, small), X = numbers, inputs(3000, seed=6)
    gaps = rms(small.predict(X) - model.predict(X))
    np.testing.assert_allclose(small.losses_.distance, gaps, rtol=0.35)
    assert list(small.losses_.output) == [LIFT, FLOW]
    assert f"{small.losses_.distance[0]:.3g}" in repr(small)


def test_gradients_are_those_of_its_means(numbers):
    small, X = numbers[1], queries(60)
    slopes = small.predict_gradient(X)
    assert slopes.shape == (len(X), 2, 3) and not slopes[..., 2].any()
    for k, name in enumerate([SPEED, RATE]):
        step = 1e-6 * X[name]
        up, down = (small.predict(X.assign(**{name: X[name] + s})) for s in (step, -step))
        expected = (up - down) / 2 / step.to_numpy()[:, None]
        np.testing.assert_allclose(slopes[..., k], expected, rtol=1e-5, atol=1e-5)


def test_it_knows_where_runs_fail(numbers, fields):
    (model, small), X = numbers, inputs(500, seed=6)
    assert rms(small.predict_failure(X) - model.predict_failure(X)) < 0.05
    assert small.predict_failure(X.assign(**{SPEED: 0.95, RATE: 0.4})).min() > 0.6
    with pytest.raises(InputError, match="knows nothing of failures"):
        fields[1].predict_failure(unit(3))


def test_error_bars_grow_outside_its_box(numbers):
    small, X = numbers[1], queries(40)
    far = X.assign(**{SPEED: -0.5})
    with pytest.warns(sv.EmulatorWarning, match="outside the training box"):
        mean, std = small.predict(far, return_std=True)
    assert (abs(mean - outputs(far)) < 2 * std).all(axis=None)
    assert small.outside(far).all() and not small.outside(X).any()
    assert np.isfinite(small.predict(X.assign(**{RATE: -1e300}), return_std=True)).all()


def test_a_row_is_predicted_alike_alone_and_among_many(numbers, tmp_path):
    small, X = numbers[1], queries(20_000)
    every = np.array(small.predict(X, return_std=True))
    np.testing.assert_array_equal(small.predict(X.iloc[[-1], ::-1], True), every[:, -1:])
    assert small.predict(X[:0]).shape == (0, 2)
    small.predict_to(X, tmp_path / "p.zarr", samples=2, interval=0.9, failure=True)
    found = xr.open_zarr(tmp_path / "p.zarr")
    np.testing.assert_array_equal([found.y_mean, found.y_std], every)
    np.testing.assert_allclose((found.y_high - found.y_mean) / found.y_std, 1.644854, rtol=1e-5)
    assert found.y_low[:, 1].min() == found.y_samples[:, 1].min() == 0
    np.testing.assert_array_equal(found.failure_probability, small.predict_failure(X))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda X: X.assign(**{SPEED: np.nan}), "Row 0.*NaN"),
        (lambda X: X.assign(**{METAL: "lead"}), "lead"),
        (lambda X: X.drop(columns=METAL), "lack the category"),
        (lambda X: X.drop(columns=SPEED), "speed"),
    ],
)
def test_queries_that_it_cannot_answer_are_refused(numbers, change, words):
    for method in ("predict", "predict_gradient", "predict_failure"):
        with pytest.raises(InputError, match=words):
            getattr(numbers[1], method)(change(queries(9)))


@pytest.mark.parametrize("kind", ["numbers", "fields"])
def test_studies_of_a_copy_know_the_bounds_of_its_outputs(kind, request):
    ours, theirs = (each.as_surrogate().outputs.ends for each in request.getfixturevalue(kind))
    assert (ours[0] == 0).any()
    np.testing.assert_array_equal(ours, theirs)


def test_fields_keep_their_labels_mask_and_bound(fields):
    (model, small), X = fields, unit(400)
    found, truth = small.predict(X), np.maximum(curves(X), 0)
    xr.testing.assert_allclose(found.heat_mean, model.predict(X).heat_mean, atol=0.03)
    assert found.heat_mean.min() == 0 and found.heat_std[:, 0, 0].isnull().all()
    assert (abs(found.heat_mean - truth) < 2 * found.heat_std).sum() > 0.9 * 5 * len(X)
    assert small.predict_gradient(X[:3]).dims == ("run", "lat", "lon", "input")
    gap = rms((found.heat_mean - model.predict(X).heat_mean).to_numpy().ravel())
    assert small.losses_.output.tolist() == ["heat"]
    assert small.losses_.distance[0] == pytest.approx(gap, rel=0.5)


def test_it_is_saved_loaded_and_pickled_bit_for_bit(numbers, fields, tmp_path):
    for (_, small), X in (numbers, queries(50)), (fields, unit(9)):
        small.save(path := tmp_path / "small.zarr")
        for other in sv.load(path), pickle.loads(pickle.dumps(small)):
            a, b = (each.predict(X, return_std=True) for each in (small, other))
            (xr.testing.assert_identical if small is fields[1] else np.testing.assert_equal)(a, b)
            assert repr(other) == repr(small)
    with pytest.raises(StoreError, match="distilled store"):
        numbers[0].save(path)
    next((path / "copy" / "c").iterdir()).write_bytes(b"cut")
    with pytest.raises(StoreError, match="damaged"):
        sv.load(path)


def test_it_serves_the_studies_that_need_no_joint_law(numbers):
    small, X = numbers[1], queries(100_000)
    y = outputs(X)[LIFT]
    spread = sv.propagate(small, bounds=SAFE, noise=False, samples=4096).iloc[0]
    assert spread.mean_low < y.mean() < spread.mean_high < spread.mean_low + 0.1
    assert spread["std"] == pytest.approx(y.std(), rel=0.04)
    indices = sv.sobol_indices(small, bounds=SAFE, samples=2048).set_index(["output", "input"])
    share = y.groupby(X[METAL]).mean().var(ddof=0) / y.var()
    assert indices.total[LIFT, METAL] == pytest.approx(share, abs=0.04)
    found = sv.exceedance(small, LIFT, above=1.5, bounds=SAFE, noise=False, samples=2048)
    assert found.probability == pytest.approx(np.mean(y > 1.5), rel=0.25)
    best = sv.optimize(small, {LIFT: "max"}, bounds=SAFE, candidates=128).iloc[0]
    assert best[METAL] == LEVELS[2] and best[SPEED] == pytest.approx(np.pi / 6, abs=0.08)


def test_it_is_calibrated_and_matched(fields):
    seen = pd.DataFrame({"lat": 20, "lon": [1, 3], "std": 0.02})
    seen["value"] = curves(np.array([[0.3, 0.7]]))[0, 1, [0, 2]]
    draws = sv.calibrate(fields[1], seen, particles=100, draws=200).draws
    np.testing.assert_allclose(draws[["x0", "x1"]].mean(), [0.3, 0.7], atol=0.04)
    match = sv.history_match(fields[1], seen, particles=100)
    true, other = match.implausibility(pd.DataFrame({"x0": [0.3, 0.8], "x1": [0.7, 0.2]}))
    assert true < 3 < other


def test_what_needs_the_emulator_says_so(numbers, tmp_path):
    small, X = numbers[1], queries(9)
    seen = X[:2].drop(columns=SPEED).assign(output=LIFT, value=0.5, std=0.1)
    for ask in (
        lambda: small.predict_joint(X),
        lambda: small.predict_to(X, tmp_path / "p.csv", joint=True),
        lambda: sv.next_runs(small, 2),
        lambda: sv.suggest_runs(small, 1, output=LIFT, candidates=64),
        lambda: sv.sobol_indices(small, samples=64, emulator_error=True),
        lambda: sv.exceedance(small, LIFT, above=1.5, samples=512).next_runs(2),
        lambda: sv.calibrate(small, seen, particles=100, draws=100),
        lambda: sv.write_report(small, tmp_path / "r.html"),
        lambda: sv.distill(small),
    ):
        with pytest.raises(InputError, match=r"distilled copy.*emulator"):
            ask()


@pytest.mark.parametrize(
    "wrong", [{"effort": "most"}, {"tolerance": 0}, {"tolerance": "5%"}, {"bounds": {"q": (0, 1)}}]
)
def test_bad_settings_are_named(numbers, wrong):
    with pytest.raises(InputError, match=r"effort|tolerance|'q'"):
        sv.distill(numbers[0], **wrong)


def test_it_learns_where_it_is_told_to(numbers):
    laws, kinds = {SPEED: stats.norm(0.4, 0.02)}, {METAL: LEVELS[:2]}
    small = sv.distill(
        numbers[0], bounds={RATE: 0.01}, distributions=laws, kinds=kinds, tolerance=1
    )
    np.testing.assert_allclose(small.bounds_[:2], [[0.315, 0.485], [0.01, 0.01]], atol=0.005)
    X = pd.DataFrame({SPEED: [0.36, 0.44], RATE: 0.01, METAL: LEVELS[:2]})
    mean, std = small.predict(X.drop(columns=RATE), return_std=True)
    np.testing.assert_allclose(mean, numbers[0].predict(X), atol=0.004)
    moved = X.assign(**{RATE: 0.5})
    assert small.outside(moved).all() and (small.predict(moved, True)[1] > 2 * std).all()
    with pytest.raises(InputError, match="learned only"):
        small.predict(X.assign(**{METAL: LEVELS[2]}))


def test_a_nearly_exact_emulator_is_not_passed_off_as_copied():
    model, X = fitted(lambda a, b: a + 2 * b**2, nu=4.5, m_predict=60), unit()
    with pytest.warns(sv.EmulatorWarning, match="the copy's own.*nearly exact"):
        small = sv.distill(model, effort="quick")
    mean, std = small.predict(X, return_std=True)
    errors = mean - X[:, 0] - 2 * X[:, 1] ** 2
    assert rms(errors) < 3e-4 and np.mean(abs(errors) < 1.96 * std) > 0.9
    assert rms(std) < 3 * rms(errors)
    for given in X[:5], X[:5].tolist(), np.asfortranarray(X[:5]):
        np.testing.assert_array_equal(small.predict(given, True), (mean[:5], std[:5]))
    assert small.predict_gradient(X[:1])[0] == pytest.approx([1, 4 * X[0, 1]], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "relative"),
    [
        (lambda a, b: 1e-30 * np.exp(14 * a + np.sin(3 * b)), True),
        (lambda a, b: 1e12 + np.sin(4 * a) * b, False),
        (lambda a, b: -np.exp(9 * a * b), True),
    ],
    ids=["decades", "far from zero", "negative"],
)
def test_units_and_decades_do_not_matter(function, relative):
    small, X = sv.distill(fitted(function, 150), effort="quick"), unit()
    (mean, std), truth = small.predict(X, return_std=True), function(*X.T)
    assert rms((mean - truth) / (truth if relative else truth.std())) < 0.01
    assert np.mean(abs(mean - truth) <= 1.96 * std) > 0.88


@pytest.mark.slow
def test_a_copy_of_aligned_curves_says_what_it_lost():
    def pulse(X):
        return (1 + X[:, 1:]) * np.exp(
            -(((np.linspace(0, 1, 60) - 0.2 - 0.6 * X[:, :1]) / 0.04) ** 2)
        )

    X, T = np.random.default_rng(0).random((30, 2)), unit(300)
    model = sv.FieldEmulator(sv.ScaledVecchia(**QUICK)).fit(X, pulse(X))
    with pytest.warns(sv.EmulatorWarning, match="copy's own.*not of their alignment"):
        small = sv.distill(model, effort="quick", tolerance=1)
    own, error = (rms((each.predict(T).y_mean.data - pulse(T)).ravel()) for each in (model, small))
    assert 10 * own < error < small.losses_.error[0] and small.losses_.ratio[0] > 10
    found = small.predict(T)
    assert np.mean(abs(found.y_mean - pulse(T)) < 1.96 * found.y_std) > 0.9


def test_a_constant_output_stays_constant():
    small = sv.distill(fitted(lambda a, b: 0 * a + 7.5, 20))
    mean, std = small.predict(unit(5), return_std=True)
    assert mean == pytest.approx(7.5, rel=1e-12) and std.max() < 1e-6
    assert not small.predict_gradient(unit(5)).any() and not small.as_surrogate().warnings


@pytest.mark.slow
def test_workers_do_not_change_the_copy(numbers, cluster_executor):
    again = sv.distill(numbers[0], effort="quick", tolerance=0.2, executor=cluster_executor)
    X = queries(50)
    np.testing.assert_array_equal(again.predict(X, True), numbers[1].predict(X, True))
    np.testing.assert_array_equal(again.predict_failure(X), numbers[1].predict_failure(X))
