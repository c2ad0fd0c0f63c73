"""Several fidelities, each built on the one below."""

import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from dask_svecchia import ScaledVecchia
from dask_svecchia.errors import InputError
from dask_svecchia.studies.scores import rmse

QUICK = {"nu": 3.5, "warping": None, "m_predict": 60, "fidelity": "mesh"}


def flow(frame):
    waves = np.sin(7 * frame.a) * np.cos(4 * frame.b)
    return ((1 + 0.2 * frame.mesh) * waves + frame.mesh * frame.a**2 / 2).rename("flow")


def runs(*sizes, seed=0):
    points = np.random.default_rng(seed).random((sum(sizes), 2))
    return pd.DataFrame(points, columns=["a", "b"]).assign(mesh=np.repeat(range(len(sizes)), sizes))


X, T = runs(200, 12), runs(0, 300, seed=1)


@pytest.fixture(scope="module")
def model():
    return ScaledVecchia(**QUICK).fit(X, flow(X))


def covered(gp, frame):
    low, high = gp.predict_interval(frame)
    return np.mean((low <= flow(frame)) & (flow(frame) <= high))


@pytest.mark.parametrize("sizes", [(200, 12), (200, 40), (300, 60, 8)])
def test_cheap_runs_help_the_best_level(sizes):
    x, top = runs(*sizes), T.assign(mesh=len(sizes) - 1)
    gp, good = ScaledVecchia(**QUICK).fit(x, flow(x)), x[x.mesh == len(sizes) - 1]
    alone = ScaledVecchia(nu=3.5, warping=None).fit(good[["a", "b"]], flow(good))
    assert rmse(gp.predict(top), flow(top)) < rmse(alone.predict(top), flow(top)) / 10
    assert covered(gp, top) > 0.88
    facts = gp.summary().outputs["flow"]
    assert facts["held_out"]["runs"] == facts["runs"] == sizes[-1]
    assert facts["fidelity"]["gain"] == pytest.approx(
        (0.8 + 0.2 * len(sizes)) / (0.6 + 0.2 * len(sizes)), abs=0.03
    )


def test_three_good_runs_are_enough_for_honest_error_bars():
    fits = [ScaledVecchia(**QUICK).fit(x := runs(100, 3, seed=k), flow(x)) for k in range(5)]
    assert np.median([covered(gp, T) for gp in fits]) > 0.9
    assert np.median([rmse(gp.predict(T), flow(T)) for gp in fits]) < rmse(
        flow(T.assign(mesh=0)), flow(T)
    )


def test_the_error_bars_include_those_of_the_cheaper_level():
    x = runs(25, 12)
    x.iloc[25:, :2] = x.iloc[:12, :2].to_numpy()
    gp = ScaledVecchia(**QUICK).fit(x, flow(x))
    assert (gp.predict(T, True)[1] > gp.predict(T.assign(mesh=0), True, noise=False)[1]).all()
    assert covered(gp, T) > 0.85
    assert gp.summary().outputs["flow"]["held_out"]["rmse"] > rmse(gp.predict(T), flow(T)) / 3
    law, weights = gp.predict_joint(T[:40]), np.full(40, 1 / 40)
    np.testing.assert_allclose([law.mean, law.std], gp.predict(T[:40], True), rtol=0.05, atol=1e-3)
    draws = law.sample(40_000)  # since the tails are heavy
    np.testing.assert_allclose(draws.std(axis=1), law.std, rtol=0.08)
    assert (weights @ draws).var() == pytest.approx(law.linear(weights)[1], rel=0.1)


def test_queries_name_any_level_or_none(model):
    best = model.predict(T, True)
    for without in (T[["b", "a"]], T[["a", "b"]].to_numpy()):
        np.testing.assert_array_equal(model.predict(without, True), best)
    mixed = T.assign(mesh=np.arange(len(T)) % 2)
    mean, std = model.predict(mixed, True)
    np.testing.assert_allclose([mean[1::2], std[1::2]], np.array(best)[:, 1::2], rtol=1e-9)
    assert rmse(mean[::2], flow(mixed)[::2]) < 0.01 and not model.outside(mixed).mean() > 0.1
    np.testing.assert_allclose(model.predict_joint(mixed[::2]).mean, mean[::2], atol=1e-3)
    with pytest.raises(InputError, match="one fidelity"):
        model.predict_joint(mixed)
    with pytest.raises(InputError, match="'mesh' has no level '2'"):
        model.predict(T.assign(mesh=2))


def test_gradients_pass_through_the_cheaper_level(model):
    mixed, step = T[:20].assign(mesh=np.arange(20) % 2), 1e-6
    ahead, behind = (model.predict(mixed.assign(a=mixed.a + s)) for s in (step, -step))
    slopes = model.predict_gradient(mixed)[:, 0]
    np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), atol=0.01)


def test_it_is_saved_and_updated(model, tmp_path):
    model.save(tmp_path / "m.zarr")
    gp = sv.load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(gp.predict(T, True), model.predict(T, True))
    assert str(gp.summary()) == str(model.summary())
    gp.update(more := runs(300, 10, seed=2), flow(more))
    assert rmse(gp.predict(T), flow(T)) < rmse(model.predict(T), flow(T))
    assert [level.record.runs for level in gp.fits_[0].levels] == [500, 22]


def test_cells_and_workers_change_nothing(model, executor, tmp_path):
    cut = ScaledVecchia(**QUICK, cell_size=40, work_dir=tmp_path).fit(X, flow(X), executor=executor)
    np.testing.assert_array_equal(cut.predict(T, True, executor=executor), model.predict(T, True))
    cheap = T.assign(mesh=0)
    np.testing.assert_array_equal(model.predict(cheap, executor=executor), model.predict(cheap))


def test_cheap_runs_that_are_fewer_than_the_good_ones_are_not_built_on():
    x = runs(8, 150)
    gp = ScaledVecchia(**QUICK).fit(x, flow(x))
    assert gp.summary().outputs["flow"]["fidelity"]["gain"] == 0
    assert rmse(gp.predict(T), flow(T)) < 0.02


@pytest.mark.parametrize("names", [("low", "high"), ("grid 9", "grid 10"), ("Coarse", "FINE")])
def test_text_is_ranked_by_its_meaning(model, names):
    gp = ScaledVecchia(**QUICK).fit(X.assign(mesh=np.take(names, X.mesh)), flow(X))
    assert gp.categories_ == {"mesh": names}
    np.testing.assert_allclose(gp.predict(T[["a", "b"]]), model.predict(T), atol=1e-6)


def test_requests_that_make_no_sense():
    for mesh, message in (
        (0, "has the one level 0; add runs"),
        (X.a, "over 10 levels"),
        (np.arange(len(X)) == 0, r"1 usable run\(s\) at the 'mesh' of 1"),
        (np.take(["cat", "dog"], X.mesh), "whose order is not clear"),
    ):
        with pytest.raises(InputError, match=message):
            ScaledVecchia(**QUICK).fit(X.assign(mesh=mesh), flow(X))


def test_sweeps_and_studies_are_of_the_best_level(model, tmp_path):
    sweep = sv.cross_validate((X, flow(X)), tmp_path, estimator=ScaledVecchia(**QUICK), folds=3)
    assert sweep.scores.n_test.tolist() == [4, 4, 4] and sweep.scores.rmse.max() < 0.05
    assert set(sv.next_runs(model, 4).mesh) == set(sv.suggest_runs(model, 1).mesh) == {1}
    assert set(sv.sobol_indices(model, samples=256).query("total > 0").input) == {"a", "b"}
    with pytest.raises(InputError, match="of the best fidelity"):
        sv.next_runs(model, 4, bounds={"mesh": 0})
    seen = pd.DataFrame({"a": [0.2, 0.8], "b": 0.3, "mesh": 1})
    seen = seen[["a"]].assign(value=flow(seen), std=0.01)
    draws = sv.calibrate(model, seen, particles=200, draws=200).draws
    assert draws.b.median() == pytest.approx(0.3, abs=0.02)
