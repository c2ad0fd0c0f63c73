"""The table of uses. Each takes a case and a folder, and checks its result against the truth."""

import copy
import runpy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_svecchia as sv
from tests.pairs.features import METALS

TRUE_A = 0.45


def assert_within_bounds(case, *values):
    low = case.settings.get("output_bounds", [-np.inf])[0]
    assert case.classes or all(np.min(each) >= low for each in values)


def save_and_load(case, folder):
    case.model.save(folder / "model.zarr")
    loaded = sv.load(folder / "model.zarr")
    assert type(loaded) is type(case.model)
    np.testing.assert_array_equal(*(case.predict(m, case.queries) for m in (loaded, case.model)))


def _updated(case, **how):
    more = case.simulate(45, seed=1)
    if "groups" in more.arguments:
        more.arguments["groups"] += 1000
    data, arguments = case.given(more)
    model = copy.deepcopy(case.model).update(*data, **arguments, **how)
    before, after = (case.predict(each, case.queries)[0] for each in (case.model, model))
    assert not np.array_equal(before, after)
    assert case.error(after) < min(case.tolerance, 1.5 * case.error(before) + 0.005)
    assert_within_bounds(case, after)
    return model


def _ranges(model):
    return getattr(model, "model_", model).ranges_


def update(case, _):
    model = _updated(case)
    if not case.classes:
        np.testing.assert_allclose(_ranges(model), _ranges(case.model), rtol=1e-9)


def update_and_refit(case, _):
    _updated(case, refit=True)


def predict_joint(case, folder):
    queries = case.queries[:20]
    if case.fields:  # whose joint law is only written
        case.model.predict_to(queries, folder / "joint.zarr", joint=True, samples=400)
        found = xr.open_zarr(folder / "joint.zarr")
        joint = found.y_mean.values, found.y_std.values, found.y_samples.transpose(..., "sample")
    else:
        law = case.model.predict_joint(queries)
        joint = law.mean, law.std, law.sample(400)
    mean, std = case.predict(case.model, queries)
    samples = np.reshape(np.asarray(joint[2]), (*mean.shape, 400))
    slack = 0.5 * std + 0.1 * std.mean()
    assert (abs(joint[0].reshape(mean.shape) - mean) <= slack).all()
    assert (abs(samples.mean(axis=-1) - mean) <= slack).all()
    for each in (joint[1], samples.std(axis=-1)):
        assert np.mean(each) == pytest.approx(std.mean(), rel=0.3)
    assert_within_bounds(case, joint[0], samples)


def predict_gradient(case, _):
    queries, step = case.queries[:12], 1e-5
    found = case.model.predict_gradient(queries)
    if case.fields:
        assert found.dims == ("run", "s", "input")
    found = np.reshape(np.asarray(found), (*case.truth(queries).shape, queries.shape[1]))
    for k, name in enumerate(queries):
        if queries[name].dtype != float:  # a category or a fidelity
            assert not found[..., k].any()
            continue
        up, down = (
            case.predict(case.model, queries.assign(**{name: queries[name] + each}))[0]
            for each in (step, -step)
        )
        np.testing.assert_allclose(found[..., k], (up - down) / (2 * step), rtol=2e-3, atol=2e-3)


def _written(dataset, shape):
    return np.array([dataset[name].values.reshape(shape) for name in ("y_mean", "y_std")])


def predict_to(case, folder):
    case.model.predict_to(case.queries, folder / "predicted.zarr", samples=2)
    found, expected = (
        xr.open_zarr(folder / "predicted.zarr"),
        case.predict(case.model, case.queries),
    )
    np.testing.assert_allclose(_written(found, expected[0].shape), expected, rtol=1e-9)
    assert_within_bounds(case, found.y_samples.values)


def study_data(case, runs, path):
    """As a sweep or a batch takes them. Known noise has to come in a file."""
    (x, y), arguments = case.given(runs)
    if "noise" not in arguments:
        return x, y, *arguments.values()
    x.assign(variance=arguments["noise"], y=y).to_csv(path, index=False)
    return sv.open_runs(path, noise="variance")


def cross_validate(case, folder):
    data, x = {"runs": study_data(case, case.runs, folder / "runs.csv")}, case.runs.x
    sweep = sv.cross_validate(data, folder / "cv", estimator=case.estimator(), folds=2)
    assert not len(sweep.failures), sweep.failures.reason[0]
    scores, tested = sweep.summary(), ~case.fails(x) & (x.get("mesh", 1) == 1)
    assert (scores.n_test == tested.sum()).all()
    if case.classes:
        assert (scores.log_score < 0.3).all()
        return
    assert (scores.coverage > 0.75).all()
    rows = np.asarray(tested)
    mean = sweep.predictions().y_mean.values[rows]
    assert case.error(mean, x[rows]) < 2 * case.tolerance
    assert_within_bounds(case, mean)


def emulate_batch(case, folder):
    runs = {"O": case.runs, "He": case.simulate(60, seed=2)}
    species = {name: study_data(case, each, folder / f"{name}.csv") for name, each in runs.items()}
    queries = case.queries.assign(O=3.0, He=1.0)
    batch = sv.emulate_batch(species, queries, folder / "batch", estimator=case.estimator())
    assert not batch.failures
    alone = case.predict(case.model, case.queries)
    first, second, mixed = (
        _written(each, alone[0].shape)
        for each in (batch.predictions("O"), batch.predictions("He"), batch.mixture())
    )
    np.testing.assert_allclose(first, alone, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(mixed[0], 0.75 * first[0] + 0.25 * second[0])
    together, a, b = (
        batch.correlation.correlation.to_numpy()[:, None],
        0.75 * first[1],
        second[1] / 4,
    )
    np.testing.assert_allclose(mixed[1] ** 2, a**2 + b**2 + 2 * together * a * b)
    assert case.error(mixed[0]) < case.tolerance


def sobol_indices(case, _):
    found = sv.sobol_indices(case.model, samples=512)
    x, other = case.inputs(20_000, seed=3), case.inputs(20_000, seed=4)
    y = case.truth(x)
    for name in x:  # by Jansen's formula, with a field as one output
        changes = np.mean((case.truth(x.assign(**{name: other[name]})) - y) ** 2, axis=0) / 2
        total = changes.sum(axis=1) / y.var(axis=0).sum(axis=1)
        np.testing.assert_allclose(found.total[found.input == name], total, atol=0.05)


def main_effects(case, _):
    found = sv.main_effects(case.model, points=5, samples=64)
    found, x = found[found.input == "a"], case.inputs(4000, seed=3)
    curves = found["mean"].to_numpy().reshape(-1, 5).T
    truth = [case.truth(x.assign(a=float(a))).mean(axis=0).ravel() for a in found.value[:5]]
    np.testing.assert_allclose(curves, truth, atol=0.15 * case.truth(x).std())


def _assert_can_be_run(case, proposed, count):
    assert list(proposed) == list(case.runs.x) and len(proposed.drop_duplicates()) == count
    assert proposed[["a", "b"]].stack().between(0, 1).all()
    assert set(proposed.get("metal", [])) <= set(METALS) and set(proposed.get("mesh", [])) <= {1}
    assert case.fails(proposed).sum() <= 1


def next_runs(case, _):
    proposed = sv.next_runs(case.model, 20)
    _assert_can_be_run(case, proposed, 20)
    assert np.ptp(proposed.a) > 0.5


def next_runs_by_error(case, _):
    proposed = sv.next_runs(case.model, 12, by="error")
    _assert_can_be_run(case, proposed, 12)
    assert np.ptp(proposed.a) > 0.3


def _first_output(case):
    return "s=0" if case.fields else "y"


def suggest_runs(case, _):
    which = {"output": _first_output(case)} if case.runs.y[0].size > 1 else {}
    proposed = sv.suggest_runs(case.model, 2, maximize=True, candidates=256, **which)
    _assert_can_be_run(case, proposed, 2)
    usual = case.truth(case.queries)[:, 0, 0]
    assert case.truth(proposed)[:, 0, 0].max() >= np.quantile(usual, 0.97)


def _tied(case, rows):
    """What a study is told of inputs that go together, and such inputs drawn by hand."""
    z = np.random.default_rng(6).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows)
    a, b = (0.1 + 0.8 * stats.norm.cdf(z)).T
    request = {"bounds": dict.fromkeys("ab", (0.1, 0.9))}
    request["correlation"] = {("a", "b"): 6 / np.pi * np.arcsin(0.3)}
    return request, case.inputs(rows, seed=3).assign(a=a, b=b)


def propagate(case, _):
    request, x = _tied(case, 20_000)
    found = sv.propagate(case.model, samples=1024, **request)
    y = case.truth(x, np.random.default_rng(1)).reshape(len(x), -1)
    truth = [y.mean(axis=0), y.std(axis=0), *np.quantile(y, [0.05, 0.5, 0.95], axis=0)]
    for name, own in zip(found.statistics, truth, strict=True):
        np.testing.assert_allclose(found[name], own, atol=0.12 * y.std())
        assert (found[f"{name}_low"] <= found[name]).all()
    assert_within_bounds(case, found.q05_low)


def exceedance(case, _):
    request, x = _tied(case, 50_000)
    y = case.truth(x, np.random.default_rng(1))[:, 0, 0]
    limit = float(np.quantile(y, 0.95))
    found = sv.exceedance(case.model, _first_output(case), above=limit, samples=2048, **request)
    assert found.low * 0.8 < 0.05 < found.high * 1.25 and 0.03 < found.probability < 0.08
    assert found.drivers.input[0] == "a"
    proposed = found.next_runs(3)
    _assert_can_be_run(case, proposed, 3)
    reach = np.maximum(0.5 * y.std(), 2 * case.predict(case.model, proposed)[1][:, 0, 0])
    assert (abs(case.truth(proposed)[:, 0, 0] - limit) < reach).all()  # a run might pass it


def shapley_effects(case, _):
    """Of independent inputs, each lies between its first-order and total indices."""
    found, sobol = (f(case.model, samples=2048) for f in (sv.shapley_effects, sv.sobol_indices))
    np.testing.assert_allclose(found.groupby("output").effect.sum(), 1, atol=0.01)
    assert found.effect.between(sobol.first_order - 0.04, sobol.total + 0.04).all()


def _limited(case):
    """Aims under which the best lies on a limit of the output; and that limit."""
    limit = float(np.quantile(case.truth(case.queries)[:, 0, 0], 0.8))
    constraints = {_first_output(case): (None, limit), "a - b": (0.1, None)}
    return {"objectives": {_first_output(case): "max"}, "constraints": constraints}, limit


def optimize(case, _):
    aims, limit = _limited(case)
    found = sv.optimize(case.model, **aims, probability=0.999, candidates=256)
    _assert_can_be_run(case, best := found[list(case.runs.x)], 1)
    assert best.a[0] - best.b[0] >= 0.1 and found.probability[0] >= 0.999
    assert -0.3 < (case.truth(best)[0, 0, 0] - limit) / case.truth(case.queries).std() < 0.03


def suggest_under_constraints(case, _):
    aims, limit = _limited(case)
    proposed = sv.suggest_runs(case.model, 2, **aims, candidates=256)
    _assert_can_be_run(case, proposed, 2)
    assert (proposed.a - proposed.b >= 0.1).all()
    assert abs(case.truth(proposed)[:, 0, 0] - limit).min() < 0.3 * case.truth(case.queries).std()


def _observations(case):
    """Of the first output or cell, with `a` the one parameter."""
    x = case.inputs(4, seed=5).assign(a=TRUE_A, b=[0.2, 0.4, 0.6, 0.8])
    seen = x.assign(value=case.truth(x)[:, 0, 0], std=0.03)
    which = {"s": 0} if case.fields else {"output": "y"}
    return seen.drop(columns=["a", "mesh"], errors="ignore").assign(**which)


def calibrate(case, _):
    posterior = sv.calibrate(case.model, _observations(case), particles=100, draws=200)
    found = posterior.draws.a
    assert abs(found.mean() - TRUE_A) < 3 * found.std() < 0.15
    assert not posterior.conflicts
    assert abs(posterior.best.a - found.mean()) < found.std()


def history_match(case, _):
    match = sv.history_match(case.model, _observations(case), particles=100)
    low, true, high = match.implausibility(pd.DataFrame({"a": [0.1, TRUE_A, 0.9]}))
    assert true < 3 < min(low, high) and 0.02 < match.fraction < 0.5


def distill(case, folder):
    small, queries = sv.distill(case.model, effort="quick", tolerance=0.2), case.queries
    (mean, std), (own, own_std) = (case.predict(each, queries) for each in (small, case.model))
    assert case.error(mean) < 1.25 * case.error(own) + 0.01
    assert 0.8 < std.mean() / (own_std.mean() + 1e-3) < 1.5 or std.mean() < 0.01
    assert_within_bounds(case, mean)
    exported = runpy.run_path(small.export(folder, to="numpy")[0])["predict"](queries, True)
    np.testing.assert_allclose(np.reshape(exported, (2, *mean.shape)), [mean, std], atol=1e-10)


def write_report(case, folder):
    plotted = None if case.fields else ["y"]
    verdicts = sv.write_report(case.model, folder / "report.html", show=plotted)
    assert len(verdicts) == case.runs.y.shape[1]
    assert all(each.accuracy.grade != "poor" for each in verdicts.values())
    assert "<html" in (folder / "report.html").read_text(encoding="utf-8")


QUICK_USES = [
    save_and_load,
    update,
    predict_joint,
    predict_gradient,
    predict_to,
    sobol_indices,
    main_effects,
    next_runs,
]
COSTLY_USES = [
    suggest_runs,
    propagate,
    exceedance,
    shapley_effects,
    optimize,
    suggest_under_constraints,
    calibrate,
    history_match,
    next_runs_by_error,
    update_and_refit,
    cross_validate,
    emulate_batch,
    write_report,
    distill,
]
USES = {use.__name__: use for use in QUICK_USES + COSTLY_USES}
