"""A learned trend is kept only where it pays, and everything else works through it."""

from copy import deepcopy

import numpy as np
import pytest

from benchmarks.league.catalogue import chosen
from dask_svecchia import EmulatorWarning, ScaledVecchia, load, sobol_indices
from dask_svecchia.errors import InputError
from dask_svecchia.fit import driver, search
from dask_svecchia.fit.learning import network, search as learning, shards
from dask_svecchia.fit.learning.learners import Expansions, Networks
from dask_svecchia.model.terms.learned import Features, Learned

FAST = {"nu": 2.5, "warping": "inputs", "m_fit": 12, "m_predict": 30, "max_iter": 6, "n_jobs": 1}
pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.EmulatorWarning")


def waves(x):
    return np.sin(5 * x) @ 0.7 ** np.arange(x.shape[1]) + x[:, 0] * np.sqrt(x[:, 1] + 0.1)


def creases(x):
    return abs(x @ [1, 1, -1, 0.5] - 0.7) * (1 + abs(x @ [1, -1, 0.3, 1] - 0.6))


def data(runs, inputs, seed=0):
    return np.split(np.random.default_rng(seed).random((runs + 2000, inputs)), [runs])


def trend(model):
    return model.summary().outputs["y"]["learned_trend"]


def coverage(model, T, truth):
    low, high = model.predict_interval(T)
    return np.mean((low <= truth) & (truth <= high))


@pytest.fixture(scope="module", params=["expansion", "network"])
def case(request):
    f, (X, T) = {"expansion": (waves, data(400, 12)), "network": (creases, data(600, 4))}[
        request.param
    ]
    model = ScaledVecchia(**FAST).fit(X, f(X))
    assert trend(model)["kind"] == request.param
    return model, f, X, T


def test_it_lowers_the_error_and_its_intervals_hold(case):
    model, f, X, T = case
    quick = ScaledVecchia(**FAST, effort="quick").fit(X, f(X))
    assert trend(quick) is None
    assert np.std(model.predict(T) - f(T)) < np.std(quick.predict(T) - f(T)) / 2
    assert 0.9 < coverage(model, T, f(T)) < 0.995
    assert "Learned trend" in str(model.summary())


def test_the_held_out_error_does_not_flatter_it(case):
    model, f, _, T = case
    T = T[((model.bounds_[:, 0] < T) & (model.bounds_[:, 1] > T)).all(axis=1)]
    claimed = model.summary().outputs["y"]["held_out"]["rmse"]
    assert 0.7 < claimed / np.std(model.predict(T) - f(T)) < 4


def test_its_gain_is_not_claimed_outside_the_box(case):
    model, f, _, T = case
    beyond = T[:500] + np.eye(T.shape[1])[0] * (1.05 + 0.2 * T[:500, :1] - T[:500, :1])
    assert coverage(model, beyond, f(beyond)) > 0.8


def test_it_is_saved_whole_and_rows_are_independent(case, tmp_path):
    model, _, _, T = case
    model.save(tmp_path / "model.zarr")
    again, expected = load(tmp_path / "model.zarr"), np.array(model.predict(T, True))
    np.testing.assert_array_equal(again.predict(T, True), expected)
    np.testing.assert_array_equal(again.predict(T[5:6], True), expected[:, 5:6])
    assert str(again.summary()) == str(model.summary())


def test_joint_laws_gradients_and_studies_go_through_it(case):
    model, f, _, T = case
    (mean, std), joint = model.predict(T[:100], True), model.predict_joint(T[:100])
    assert np.median(abs(joint.mean - mean) / std) < 0.3
    assert np.median(joint.sample(400).std(axis=1) / std) == pytest.approx(1, abs=0.2)
    assert np.median(abs(model.predict(T[:100], grouped=True) - mean) / std) < 0.3
    steps = 1e-6 * np.eye(T.shape[1])
    slopes = (model.predict(T[0] + steps) - model.predict(T[0] - steps)) / 2e-6
    np.testing.assert_allclose(model.predict_gradient(T[:1])[0], slopes, atol=1e-5)
    other = np.column_stack([T[::-1, 0], T[:, 1:]])
    total = np.mean((f(T) - f(other)) ** 2) / 2 / f(T).var()
    assert sobol_indices(model).total.iloc[0] == pytest.approx(total, abs=0.06)


def test_added_runs_keep_the_trend_and_test_it(case):
    model, f, X, T = case
    grown = deepcopy(model).update(T[:150], f(T[:150]))
    before, after = (each.fits_[0].process.model.term(Learned) for each in (model, grown))
    np.testing.assert_array_equal(before.members[0](T), after.members[0](T))
    assert np.isin(len(X) + np.arange(150), grown.fits_[0].held_out.row).all()
    assert 0.9 < coverage(grown, T[150:], f(T[150:])) < 0.995


@pytest.mark.parametrize(
    ("f", "shape", "promise", "kind"),
    [(waves, (400, 12), 0.1, "expansion"), (creases, (600, 4), 0.84, "network")],
)
def test_the_other_kind_is_trained_if_the_first_falls_short_of_its_promise(
    f, shape, promise, kind, monkeypatch
):
    def contenders(problem, plain, raw, shard, withheld, bar):
        given = Features(plain.model.parameters, False), problem.extent.size, withheld.folds, 1
        return [(Networks(*given), 0.01), (Expansions(*given), promise)]

    monkeypatch.setattr(learning, "most_promising", contenders)
    X, _ = data(*shape)
    trials = ScaledVecchia(**FAST).fit(X, f(X)).fits_[0].record.trials
    heard = {each.name: each for each in trials if each.name in ("network", "expansion")}
    assert heard["network"].rmse_ratio is not None
    assert [name for name, trial in heard.items() if trial.accepted] == [kind]
    assert (heard["expansion"].rmse_ratio is None) == (kind == "network")


@pytest.mark.parametrize("seed", range(3))
def test_few_runs_get_a_trend_however_the_lots_fall(seed):
    X, y, *_ = chosen(["discontinuous-h"])[0].data
    assert trend(ScaledVecchia(n_jobs=1, random_state=seed).fit(X, y))["jumps"]


def test_a_refit_learns_again():
    X, T = data(300, 12)
    model = ScaledVecchia(**FAST).fit(X[:150], waves(X[:150]))
    error = np.std(model.predict(T) - waves(T))
    model.update(X[150:], waves(X[150:]), refit=True)
    assert np.std(model.predict(T) - waves(T)) < error / 10
    names = [trial["name"] for trial in model.summary().outputs["y"]["trials"]]
    assert len(set(names)) == len(names)


def test_inputs_that_only_the_trend_sees_are_not_called_idle():
    X, _ = data(400, 20)
    model = ScaledVecchia(**FAST).fit(X, waves(X[:, :19]))
    assert np.isinf(model.ranges_[:19]).any()
    assert (model.relevance_[:15] > 0).all()


def test_a_jump_is_found_even_if_the_process_warps_the_output(monkeypatch):
    def jump(x):
        return x[:, 0] + 2 * ((x[:, 0] > 0.3) & (x[:, 1] < 0.6) & (x[:, 2] > 0.4))

    X, T = data(1000, 5, seed=100)
    warps, learn = [], driver.with_learned

    def watched(problem, plain, *others):
        warps.append(plain.process.model.parameters.output.warp)
        return learn(problem, plain, *others)

    def warped_first(candidates):
        return sorted(candidates, key=lambda c: (not c.model.parameters.output.warp, c.risk))

    monkeypatch.setattr(driver, "with_learned", watched)
    monkeypatch.setattr(search, "select", lambda candidates: warped_first(candidates)[0])
    monkeypatch.setattr(search, "central", lambda candidates, _: warped_first(candidates)[0])
    monkeypatch.setattr(search, "ranked", warped_first)
    monkeypatch.setattr(driver, "with_noise_law", lambda _, estimation, __: estimation)
    model = ScaledVecchia(n_jobs=1, random_state=100).fit(X, jump(X))
    assert warps[0] is not None
    facts, (mean, std) = model.summary().outputs["y"], model.predict(T, True)
    assert (
        "output" not in [t["name"] for t in facts["trials"] if t["accepted"]] + facts["transforms"]
    )
    wrong = abs(mean - jump(T)) > 1e-6
    assert 0 < wrong.mean() < 0.05
    assert np.mean(abs(mean - jump(T))[wrong] < 3 * std[wrong]) > 0.8


def test_a_code_for_failure_is_named_even_if_a_trend_could_learn_it():
    X, _ = data(500, 4)
    with pytest.warns(EmulatorWarning, match="-999"):
        ScaledVecchia(**FAST).fit(X, np.where(X[:, 0] > 0.9, -999, waves(X)))


def test_a_given_trend_still_leads_far_from_the_runs():
    X, T = data(400, 12)
    model = ScaledVecchia(**FAST, trend="linear").fit(X, waves(X) + 100 * X[:, 11])
    assert trend(model)
    far = T[:2] + 10 * np.eye(12)[11]
    np.testing.assert_allclose(model.predict(far), 100 * far[:, 11], rtol=0.02)


@pytest.mark.parametrize("settings", [{"warping": None}, {"ranges": 1.0}, {"method": "unscaled"}])
def test_the_papers_model_has_none(settings):
    X, _ = data(200, 12)
    facts = ScaledVecchia(**FAST | settings).fit(X, waves(X)).summary().outputs["y"]
    assert (facts["learned_trend"], facts["all_runs"], facts["trials"]) == (None, False, [])


def test_noise_gets_none():
    X, _ = data(600, 3)
    y = X[:, 0] + 0.3 * np.random.default_rng(1).standard_normal(600)
    assert trend(ScaledVecchia(**FAST).fit(X, y)) is None


@pytest.mark.parametrize("grouped", [False, True])
def test_repeats_and_groups_are_withheld_together(grouped):
    """Each has a quirk of its own, which a trend that had seen its other rows would know."""
    generator, (X, T) = np.random.default_rng(2), data(250, 12)
    quirks = np.repeat(0.02 * generator.standard_normal(250), 3)
    X = np.repeat(X, 3, axis=0) + grouped * 1e-3 * generator.random((750, 12))
    groups = np.arange(750) // 3 if grouped else None
    model = ScaledVecchia(**FAST).fit(X, waves(X) + quirks, groups=groups)
    assert trend(model)
    assert np.std(model.predict(T) - waves(T)) < 0.1  # the process alone errs by 0.17
    assert coverage(model, T, waves(T) + 0.02 * generator.standard_normal(len(T))) > 0.88


@pytest.mark.slow
def test_members_stream_from_cells_alike_on_any_workers(cluster_executor, monkeypatch):
    monkeypatch.setattr(shards, "_SHARD_ROWS", 500)
    X, T = data(1200, 4)
    one = ScaledVecchia(**FAST).fit(X, creases(X))
    many = ScaledVecchia(**FAST, cell_size=400).fit(X, creases(X), executor=cluster_executor)
    assert trend(many)["kind"] == "network"
    np.testing.assert_array_equal(many.predict(T, True), one.predict(T, True))


def test_an_unknown_effort_is_refused():
    with pytest.raises(InputError, match="effort is 'high'; pass one of 'quick'"):
        ScaledVecchia(effort="high").fit([[0.0], [1.0]], [0.0, 1.0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_network_that_diverges_starts_again(monkeypatch):
    X, T = data(1000, 2)

    def error(*paces):
        monkeypatch.setattr(network, "_PACES", paces)
        recipe, generator = network.Recipe(16, 64, 600), np.random.default_rng(0)
        member = network.train([lambda: (X, waves(X))], np.ones(2, bool), recipe, generator)
        return np.std(member(T) - waves(T)) / np.std(waves(T))

    assert np.isnan(error(1e12))
    assert error(1e12, 1.0) < 0.05
