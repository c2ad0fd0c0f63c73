"""Whole numbers, flags and fractions, against rejection sampling and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.detection import InputSurvey
from tests.fits import plain

pytestmark = pytest.mark.filterwarnings("error::dask_svecchia.errors.EmulatorWarning")

ROTOR = {"speed": (0, 1), "flap": (0, 1), "blades": (2, 6)}
WHOLE = {"flap": "whole", "blades": "whole"}


def thrust(X):
    return X.speed + 0.5 * X.flap + 0.2 * X.blades


@pytest.fixture(scope="module")
def rotor():
    X = sv.latin_hypercube(ROTOR, 100, kinds=WHOLE)
    return plain(cell_size=40).fit(X, thrust(X) + 0.01 * np.sin(5 * X.speed))


@pytest.fixture(scope="module")
def alloy():
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.dirichlet(np.ones(3), 200), columns=["fe", "cr", "ni"])
    X.iloc[:3] = np.eye(3)
    X.insert(1, "heat", generator.random(200))
    return plain().fit(X, 2 * X.fe + X.cr + X.heat + 0.01 * np.sin(5 * X.ni))


def test_a_first_design_is_even_over_what_can_be_run():
    kinds = {**WHOLE, "gauge": [2, 0.5, 1], "a+b+c": 100}
    X = sv.latin_hypercube(ROTOR, 60, kinds=kinds)
    assert X.blades.value_counts().to_dict() == dict.fromkeys(range(2, 7), 12)
    assert X.gauge.value_counts().to_dict() == {0.5: 20, 1: 20, 2: 20}
    np.testing.assert_allclose(X.a + X.b + X.c, 100, rtol=1e-14)
    whole = sv.latin_hypercube({"a": (10, 30)}, 50, kinds={"a+b+c": 100, "a+c+b": "whole"})
    assert (whole % 1 == 0).all(axis=None) and (whole.sum(axis=1) == 100).all()
    assert whole.a.between(10, 30).all()


@pytest.mark.parametrize(
    "ends",
    [
        [(0, 1)] * 4,
        [(0.1, 0.5), (0, 0.2), (0.3, 0.9), (0, 0.05)],
        [(0, 0.3)] * 4,
        [(0, 1e-7), (0, 0.01), (0.1, 0.3), (0.5, 1)],
    ],
)
def test_fractions_are_uniform_as_rejection_makes_them_even_once_moved(ends):
    domain = Domain.given(dict(zip("abcd", ends, strict=True)), kinds={"a+b+c+d": 1})
    generator, (low, high) = np.random.default_rng(0), np.transpose(ends)
    free = generator.uniform(low[:3], high[:3], (100_000, 3))
    kept = np.column_stack([free, 1 - free.sum(axis=1)])
    kept = kept[(low[3] <= kept[:, 3]) & (kept[:, 3] <= high[3])]
    x, other = (domain(generator.random((5000, 4))) for _ in range(2))
    moved = domain.moved(x, (2,), other[:, [2]])
    np.testing.assert_allclose(moved[:, 2], other[:, 2], atol=1e-15)
    np.testing.assert_allclose(domain.moved(x, (1,), x[:, [1]]), x, atol=1e-9)
    for found in (x, moved):
        assert abs(found.sum(axis=1) - 1).max() < 1e-14 and ((low <= found) & (found <= high)).all()
        for weights in [*np.eye(4), [1, -1, 2, 0]]:
            assert stats.ks_2samp(found @ weights, kept @ weights).pvalue > 1e-3


def sums_in(x):
    return InputSurvey.of(as_runs(x, np.zeros(len(x))), INLINE).sums


def test_sums_are_found_among_other_inputs_and_through_rounding():
    generator = np.random.default_rng(1)
    first, second = generator.dirichlet(np.ones(5), 80), generator.dirichlet([9, 0.5, 1], 80)
    others = generator.random((80, 3)) * [1, 1e-4, 300]
    x = np.column_stack([others, first.round(2), (100 * second).round(3)])
    assert sums_in(x) == {(3, 4, 5, 6, 7): 1, (8, 9, 10): 100}
    traces = generator.random((80, 2)) * [1e-6, 0.3]
    assert sums_in(np.c_[others, traces, 0.95 - traces.sum(axis=1)]) == {(3, 4, 5): 0.95}
    assert sums_in(generator.dirichlet(np.ones(30), 12)) == {tuple(range(30)): 1}


@pytest.mark.parametrize(("runs", "inputs"), [(8, 2), (12, 10), (20, 60), (500, 6)])
def test_free_inputs_have_no_sum(runs, inputs):
    for seed in range(10):
        x = np.random.default_rng(seed).random((runs, inputs))
        assert not sums_in(x) and not sums_in(np.c_[x, x[:, 0], 2 * x[:, 1]])


def test_designs_keep_to_whole_numbers_and_say_so(rotor, executor):
    found = sv.next_runs(rotor, 30, bounds={"blades": (1.5, 8)}, executor=executor)
    assert {*found.flap} == {0, 1} and {*found.blades} <= {*range(2, 9)} and found.blades.max() == 8
    assert "flags: flap; whole numbers: blades" in found.attrs["notes"][0]
    pd.testing.assert_frame_equal(found, sv.next_runs(rotor, 30, bounds={"blades": (2, 8)}))


@pytest.mark.filterwarnings("ignore:.*far from every run")
def test_the_user_has_the_last_word(rotor):
    def stepped(**request):
        return (sv.next_runs(rotor, 10, **request) % 1 == 0).all().tolist()

    assert stepped(kinds={"blades": "real"}) == [False, True, False]
    assert stepped(kinds="real") == [False, False, False]
    assert stepped(bounds={"flap": (0.2, 0.8)}) == [False, False, True]
    normal = {"distributions": {"blades": stats.norm(4, 0.5)}}
    assert stepped(**normal) == [False, True, False]
    assert stepped(**normal, kinds={"blades": "whole"}) == [False, True, True]
    assert not sv.next_runs(rotor, 2, kinds=WHOLE).attrs["notes"]


def test_a_flag_has_its_true_index(rotor):
    parts = np.array([1 / 12, 0.25 / 4, 0.04 * 2])
    table = sv.sobol_indices(rotor, samples=4096)
    assert table.total.to_numpy() == pytest.approx(parts / parts.sum(), abs=0.02)
    curves = sv.main_effects(rotor, samples=32).groupby("input")["value"].agg(list)
    assert curves.flap == [0, 1] and curves.blades == [2, 3, 4, 5, 6]


def test_a_fractions_indices_are_those_of_changing_it_in_the_mixture(alloy):
    """Given fraction i, the other two share what is left uniformly, whatever i is."""
    generator, weights, expected = np.random.default_rng(0), np.array([2, 1, 0]), []
    own, again = generator.beta(1, 2, (2, 200_000))
    split, variance = generator.random(200_000), 1 / 6 + 1 / 12
    for i in range(3):
        first, second = np.delete(weights, i)
        rest = first * split + second * (1 - split)
        alone = np.var(own * (weights[i] - rest.mean()))
        expected.append([alone, np.mean(((own - again) * (weights[i] - rest)) ** 2) / 2])
    table = sv.sobol_indices(alloy, samples=4096).set_index("input")
    found = table.loc[["fe", "cr", "ni"], ["first_order", "total"]].to_numpy()
    assert found == pytest.approx(np.array(expected) / variance, abs=0.025)
    curve = sv.main_effects(alloy, points=3, samples=64).query("input == 'fe'")
    assert curve["mean"].tolist() == pytest.approx([1, 1.75, 2.5], abs=0.02)


def test_designs_and_suggestions_stay_on_the_simplex(alloy):
    design = sv.next_runs(alloy, 20, bounds={"cr": 0.2})
    best = sv.suggest_runs(alloy, 2, maximize=True, bounds={"fe": (0, 0.7)}, candidates=256)
    for runs in (design, best):
        np.testing.assert_allclose(runs.fe + runs.cr + runs.ni, 1, atol=1e-12)
    assert (design.cr == 0.2).all() and "fe + cr + ni = 1" in best.attrs["notes"][0]
    assert best.iloc[0][["fe", "cr"]].tolist() == pytest.approx([0.7, 0.3], abs=0.02)
    with pytest.warns(sv.EmulatorWarning, match="but not in this study|far from") as caught:
        sv.next_runs(alloy, 2, distributions={"fe": stats.beta(2, 2)})
    assert "but not in this study" in str(caught[0].message)


def test_a_category_coded_as_flags_is_one_input():
    generator = np.random.default_rng(2)
    X = pd.get_dummies(generator.choice(["brass", "copper", "steel"], 150), dtype=float)
    X["load"] = np.linspace(0, 1, 150)
    model = plain().fit(X, X.copper + 2 * X.steel + 2 * X.load + 0.01 * np.sin(5 * X.load))
    table = sv.sobol_indices(model, samples=2048)
    assert table.input.tolist() == ["brass + copper + steel", "load"]
    assert table.total.tolist() == pytest.approx([2 / 3, 1 / 3], abs=0.02)
    effects = sv.main_effects(model, samples=64)[:3].set_index("input").effect
    assert effects.to_dict() == pytest.approx({"brass": -1, "copper": 0, "steel": 1}, abs=0.05)


def test_inputs_can_be_drawn_as_the_runs_are():
    generator = np.random.default_rng(3)
    X = pd.DataFrame({"rare": 1.0 * (np.arange(300) < 30), "skewed": generator.random(300) ** 3})
    model = plain().fit(X, X.rare + X.skewed + 0.01 * np.sin(5 * X.skewed))
    table = sv.sobol_indices(model, distributions="runs", samples=4096)
    assert table.total.tolist() == pytest.approx(X.var() / X.var().sum(), abs=0.025)


def test_an_optimisation_finds_the_best_that_can_be_run(tmp_path):
    def cost(X):
        return (X.speed - 0.3) ** 2 + 0.1 * (X.blades - 4.4) ** 2 - 0.1 * X.flap

    settings = {"nu": 2.5, "warping": None, "n_jobs": 1}
    sv.Optimizer(ROTOR, path := tmp_path / "s.json", kinds=WHOLE, settings=settings)
    for size in (14, 3, 3):
        batch = sv.Optimizer.open(path).ask(size)
        sv.Optimizer.open(path).tell(batch.index, cost(batch))
    search = sv.Optimizer(ROTOR, path, settings=settings)
    assert (search.history[["flap", "blades"]] % 1 == 0).all(axis=None)
    assert search.best.x == pytest.approx({"speed": 0.3, "flap": 1, "blades": 4}, abs=0.05)


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"kinds": {"heat": "integer"}}, "pass 'real', 'whole', 'log', or a list"),
        ({"kinds": "whole"}, "kinds is not a dictionary"),
        ({"kinds": {"fe+mn": 1}}, "no input 'mn'"),
        ({"kinds": {"fe+cr": -1}}, "pass their sum"),
        ({"kinds": {"fe+cr": 1, "cr+ni": 1}}, "named twice"),
        ({"kinds": {"fe+cr+ni": 100}}, "allow only 0 to 3"),
        ({"kinds": {"fe": "whole"}}, "Only some of"),
        ({"kinds": {"heat": "whole"}}, "No whole number"),
        ({"kinds": {"heat": [2, 3]}, "bounds": {"heat": (0, 1)}}, "No listed value"),
        ({"bounds": {"fe": 0.7, "cr": (0.5, 1)}}, "must be 1, but"),
        ({"kinds": {"fe+cr+ni": 1}, "distributions": {"fe": stats.beta(2, 2)}}, "none can have"),
        ({"distributions": {"fe": "runs"}}, "for all of them"),
    ],
)
def test_senseless_requests(alloy, request_, words):
    with pytest.raises(InputError, match=words):
        sv.next_runs(alloy, 3, **request_)
