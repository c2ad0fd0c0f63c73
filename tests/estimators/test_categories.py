"""Inputs with levels: learning them, naming them in queries, and keeping them in a store."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from dask_svecchia import EmulatorWarning, ScaledVecchia
from dask_svecchia.errors import InputError
from dask_svecchia.studies.scores import rmse

DENSITY = {"tin": 0.62, "gold": 1.0, "zinc": 0.6, "lead": 0.8, "foam": 0.0, "oak": 0.1}
QUICK = {"nu": 3.5, "warping": None, "m_predict": 60}


def drop(frame):
    density = frame.metal.map(DENSITY).to_numpy(float)
    return (np.sin(3 * frame.a + 2 * density) + frame.b * density).rename("drop")


def runs(n, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(generator.random((n, 2)), columns=["a", "b"])
    return frame.assign(metal=generator.choice([*DENSITY], n))[["a", "metal", "b"]]


X, T = runs(90), runs(300, 1)


@pytest.fixture(scope="module")
def model():
    return ScaledVecchia(**QUICK).fit(X, drop(X))


def test_like_levels_share_their_runs(model):
    def error(coded):
        settings = {"effort": "quick", "n_jobs": 1}
        designs = (runs(90, seed) for seed in (0, 2, 3))
        fits = (
            ScaledVecchia(**settings).fit(x.assign(metal=coded(x.metal)), drop(x)) for x in designs
        )
        return np.median([rmse(gp.predict(T.assign(metal=coded(T.metal))), drop(T)) for gp in fits])

    learned = error(lambda metal: metal)
    assert learned < error(lambda metal: metal.map([*DENSITY].index)) / 5
    assert learned < 3 * error(lambda metal: metal.map(DENSITY))
    low, high = model.predict_interval(T)
    assert np.mean((low <= drop(T)) & (drop(T) <= high)) > 0.88
    order = model.summary().outputs["drop"]["categories"]["metal"]
    assert sorted(DENSITY, key=DENSITY.get) in (order, order[::-1])
    assert model.categories_ == {"metal": tuple(sorted(DENSITY))}


@pytest.mark.parametrize("kind", ["renamed", "pandas", "numbers", "objects", "dask", "file"])
def test_the_names_and_the_container_of_the_levels_do_not_matter(model, kind, tmp_path):
    def dressed(frame, path):
        match kind:
            case "renamed":
                return frame.assign(metal=frame.metal.str[::-1])
            case "pandas":
                return frame.assign(metal=pd.Categorical(frame.metal, [*DENSITY, "unused"]))
            case "numbers":
                return frame.assign(metal=frame.metal.map(lambda name: 7.5 * ord(name[0])))
            case "objects":
                return frame.to_numpy()
            case "dask":
                return dd.from_pandas(frame, npartitions=3)
        frame.to_parquet(tmp_path / path)
        return tmp_path / path

    gp = ScaledVecchia(**QUICK, categorical=["metal"] if kind == "numbers" else "auto")
    found = gp.fit(dressed(X, "x"), drop(X).to_numpy()).predict(dressed(T, "t"))
    assert rmse(found, model.predict(T)) < 0.05 * rmse(model.predict(T), drop(T))


def test_queries_with_one_level_get_that_level(model):
    tin = T.metal == "tin"
    np.testing.assert_array_equal(model.predict(T[tin]), model.predict(T)[tin])
    np.testing.assert_array_equal(
        model.predict([[0.5, "tin", 0.2]]),
        model.predict(pd.DataFrame({"b": [0.2], "metal": "tin", "a": 0.5})),
    )


def test_an_unseen_level_is_an_error(model):
    with pytest.raises(InputError, match=r"'metal' has no level 'iron'.* 'foam', 'gold'"):
        model.predict(T.assign(metal="iron"))
    with pytest.raises(InputError, match="no level '2'"):
        model.predict(T.assign(metal=2))
    numbered = X.assign(metal=X.metal.map([*DENSITY].index))
    gp = ScaledVecchia(**QUICK, categorical=1).fit(numbered, drop(X))
    with pytest.raises(InputError, match=r"no level '2\.5'"):
        gp.predict(numbered.assign(metal=2.5))
    with pytest.raises(InputError, match="no column 'metal'"):
        gp.predict(T[["a", "b"]])


def test_queries_that_lack_it_are_averaged_over_its_levels(model):
    shares = X.metal.value_counts(normalize=True)
    means, stds = np.transpose(
        [model.predict(T.assign(metal=m), True) for m in shares.index], (1, 2, 0)
    )
    mean = means @ shares.to_numpy()
    std = np.sqrt((stds**2 + (means - mean[:, None]) ** 2) @ shares.to_numpy())
    gradients = [model.predict_gradient(T.assign(metal=name)) for name in shares.index]
    for lacking in (T[["b", "a"]], T[["a", "b"]].to_numpy()):
        with pytest.warns(EmulatorWarning, match="lack the category 'metal'"):
            np.testing.assert_allclose(model.predict(lacking, True), [mean, std], rtol=1e-9)
            law = model.predict_joint(lacking)
            slopes = model.predict_gradient(lacking)
        np.testing.assert_allclose([law.mean, law.std], [mean, std], rtol=0.01)
        np.testing.assert_allclose(slopes, np.tensordot(shares, gradients, 1), atol=1e-9)


def test_a_category_with_no_effect_changes_nothing():
    y = np.sin(3 * X.a) * X.b
    told, plain = (ScaledVecchia(**QUICK).fit(x, y) for x in (X, X[["a", "b"]]))
    assert told.relevance_[1] == 0
    assert (
        rmse(told.predict(T), plain.predict(T)) < rmse(plain.predict(T), np.sin(3 * T.a) * T.b) / 5
    )
    with pytest.warns(EmulatorWarning, match="made no difference"):
        np.testing.assert_array_equal(told.predict(T.assign(metal="iron")), told.predict(T))


def test_the_chance_of_failure_is_averaged_too():
    failed = (X.a > 0.7) & (X.metal == "zinc") | (X.a > 0.95)
    gp = ScaledVecchia(**QUICK, drop_failed=True).fit(X, drop(X).where(~failed))
    shares = X.metal[~failed].value_counts(normalize=True)
    expected = sum(
        share * gp.predict_failure(T.assign(metal=name)) for name, share in shares.items()
    )
    with pytest.warns(EmulatorWarning, match="lack the category"):
        np.testing.assert_allclose(gp.predict_failure(T[["a", "b"]]), expected)


def test_gradients_are_those_within_a_level(model):
    slopes, step = model.predict_gradient(T[:20]), 1e-5
    rise = model.predict(T[:20].assign(b=T.b + step)) - model.predict(T[:20].assign(b=T.b - step))
    np.testing.assert_allclose(slopes[:, 2], rise / (2 * step), atol=1e-3)
    assert not slopes[:, 1].any()


def test_it_is_saved_and_takes_new_levels(tmp_path):
    old = X[X.metal != "gold"]
    ScaledVecchia(**QUICK).fit(old, drop(old)).save(tmp_path / "m.zarr")
    gp = sv.load(tmp_path / "m.zarr")
    new = runs(60, 2)
    gp.update(new, drop(new)).save(tmp_path / "m.zarr")
    both = pd.concat([old, new], ignore_index=True)
    fresh = ScaledVecchia(**QUICK).fit(both, drop(both))
    assert rmse(gp.predict(T), fresh.predict(T)) < 0.1 * rmse(fresh.predict(T), drop(T))
    np.testing.assert_array_equal(
        sv.load(tmp_path / "m.zarr").predict(T, True), gp.predict(T, True)
    )
    before = gp.ranges_
    assert np.array_equal(gp.update(T[:5], drop(T[:5])).ranges_, before)


def test_a_level_whose_runs_all_failed_has_wide_error_bars():
    gp = ScaledVecchia(**QUICK, drop_failed=True).fit(X, drop(X).where(X.metal != "gold"))
    gold = T[T.metal == "gold"]
    mean, std = gp.predict(gold, True)
    assert np.mean(abs(mean - drop(gold)) < 3 * std) > 0.8
    assert (gp.predict_failure(T) > 0.5).tolist() == (T.metal == "gold").tolist()


def test_cells_and_workers_change_nothing(executor, tmp_path):
    many = runs(500)
    settings = {**QUICK, "n_fit": 150, "max_iter": 4}
    whole = ScaledVecchia(**settings).fit(many, drop(many))
    cut = ScaledVecchia(**settings, cell_size=120, work_dir=tmp_path)
    cut.fit(many, drop(many), executor=executor)
    np.testing.assert_array_equal(cut.predict(T, True, executor=executor), whole.predict(T, True))


def test_a_rare_level_is_among_the_runs_for_estimation():
    many = runs(3000)
    many = many[(many.metal != "oak") | (many.index < 60)]
    gp, oak = ScaledVecchia(**QUICK, n_fit=200).fit(many, drop(many)), T[T.metal == "oak"]
    assert rmse(gp.predict(oak), drop(oak)) < 0.003


def test_many_levels_are_read_from_their_surfaces():
    generator = np.random.default_rng(0)
    hidden, level, x = generator.random((130, 2)), np.arange(2600) % 130, generator.random(2600)
    y = np.sin(3 * x + hidden[level, 0]) + x**2 * hidden[level, 1]
    frame = pd.DataFrame({"x": x, "level": level})
    gp = ScaledVecchia(warping=None, categorical="level", m_predict=40).fit(frame[:2000], y[:2000])
    (category,) = gp.fits_[0].parameters.inputs.categories
    assert category.read and category.further.size
    known = np.column_stack([np.ones(130), category.places, category.further])
    assert (np.linalg.lstsq(known, hidden)[1] < 0.05 * 130 * hidden.var(axis=0)).all()


def test_requests_that_make_no_sense():
    with pytest.raises(InputError, match=r"seldom recurs\. If it is an id, drop it"):
        ScaledVecchia().fit(X.assign(name=[f"run {k}" for k in X.index]), drop(X))
    with pytest.raises(InputError, match="over 1,000 levels, too many for a category"):
        ScaledVecchia(categorical="a").fit(many := runs(1500), drop(many))
    with pytest.raises(InputError, match="no column 'mettle'; did you mean 'metal'"):
        ScaledVecchia(categorical=["mettle"]).fit(X, drop(X))
    with pytest.raises(InputError, match="not a number"):
        ScaledVecchia(categorical=None).fit(X, drop(X))


def test_studies_keep_to_the_levels(model, tmp_path):
    assert set(sv.next_runs(model, 30).metal) == set(DENSITY)
    assert set(sv.next_runs(model, 9, kinds={"metal": ["tin", "oak"]}).metal) == {"tin", "oak"}
    assert set(sv.suggest_runs(model, 2, bounds={"metal": "zinc"}).metal) == {"zinc"}
    assert set(sv.latin_hypercube({"a": (0, 1)}, 6, kinds={"metal": [*DENSITY]}).metal) == {
        *DENSITY
    }
    big = runs(40_000, 3)
    effects = drop(big).groupby(big.metal).mean()
    first = sv.sobol_indices(model).set_index("input").first_order
    assert first["metal"] == pytest.approx(effects.var(ddof=0) / drop(big).var(), abs=0.02)
    curves = sv.main_effects(model).query("input == 'metal'").set_index("value")["mean"]
    np.testing.assert_allclose(curves[effects.index], effects, atol=0.03)
    sv.write_report(
        model, tmp_path / "r.html", X=T.assign(metal="oak"), y=drop(T.assign(metal="oak"))
    )
    assert "<td>oak</td>" in (tmp_path / "r.html").read_text()


def test_calibration_takes_a_category_as_a_control_or_a_parameter(model):
    truth = pd.DataFrame({"a": [0.1, 0.4, 0.7, 0.9], "b": 0.3, "metal": "lead"})
    seen = truth[["a"]].assign(value=drop(truth), std=0.01)
    posterior = sv.calibrate(model, seen, particles=200, draws=200)
    assert (posterior.draws.metal == "lead").mean() > 0.9
    assert posterior.summary().level["metal"] == "lead"
    told = sv.calibrate(model, seen.assign(metal="lead"), particles=200, draws=200)
    assert told.draws.b.mean() == pytest.approx(0.3, abs=0.02)
    np.testing.assert_allclose(told.predict(truth[["a", "metal"]]), drop(truth), atol=0.03)
    assert set(told.next_runs(3).metal) == {"lead"}
    with pytest.raises(InputError, match=r"Row 0 .* has the metal 'iron'"):
        sv.calibrate(model, seen.assign(metal="iron"))
