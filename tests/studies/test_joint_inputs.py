"""Inputs over decades, correlated, in a table of draws, or under linear constraints."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.drawing import sobol

QUICK = {"nu": 2.5, "warping": None, "m_fit": 10, "m_predict": 30, "n_jobs": 1, "effort": "quick"}
CUBE = dict.fromkeys("abc", (0, 1))


def test_bounds_over_decades_are_taken_in_the_logarithm():
    bounds = {"k": (1e-6, 1), "r": (100, 50_000)}
    runs = sv.latin_hypercube(bounds, 6)
    assert sorted(np.floor(np.log10(runs.k))) == [-6, -5, -4, -3, -2, -1]
    assert sorted((runs.r - 100) * 6 // 49_900) == [0, 1, 2, 3, 4, 5]
    assert "logarithmic scale: k." in runs.attrs["notes"][0]
    declared = sv.latin_hypercube(bounds, 100, kinds={"k": "real", "r": "log"})
    assert declared.median().tolist() == pytest.approx([0.5, 5e6**0.5], rel=0.05)
    with pytest.raises(InputError, match="'a' reaches 0, which has no logarithm"):
        sv.latin_hypercube(CUBE, 5, kinds={"a": "log"})


def test_the_runs_decide_which_inputs_lie_over_decades():
    runs = sv.latin_hypercube({"k": (1e-6, 1), "u": (0, 1), "n": (1, 1e4)}, 200)
    runs.loc[0, "u"], runs["n"] = 1e-7, runs.n.round()
    domain = Domain.of(sv.ScaledVecchia(**QUICK).fit(runs, runs.u).as_surrogate())
    x = domain(sobol(3, 1024, (0,)))
    assert np.median(x, axis=0) == pytest.approx([1e-3, 0.5, 70], rel=0.1)
    assert (x[:, 2] == x[:, 2].round()).all()


def test_rank_correlations_leave_each_law_as_it_is():
    laws = {"load": stats.gumbel_r(), "wind": stats.weibull_min(2)}
    tied = {("load", "wind"): 0.5, ("k", "wind"): -0.7}
    runs = sv.latin_hypercube({"k": (1e-4, 1)}, 20_000, distributions=laws, correlation=tied)
    expected = [[1, 0, -0.7], [0, 1, 0.5], [-0.7, 0.5, 1]]
    np.testing.assert_allclose(runs.corr("spearman"), expected, atol=0.015)
    for name, law in {**laws, "k": stats.loguniform(1e-4, 1)}.items():
        assert stats.kstest(runs[name], law.cdf).statistic < 0.01


@pytest.mark.parametrize(
    ("correlation", "words"),
    [
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "correlations of a, b, c; weaken"),
        ({("a", "b"): 0.8, ("b", "c"): 0.8, ("d", "c"): 0.1}, "of a, b, c;.*that of a and c too"),
        ({("a", "b"): 1}, "strictly between"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
        ({("a", "e"): 0.5}, "'e' is fixed"),
        ({("a", "z"): 0.5}, "no input 'z'"),
        ({"a": 0.5}, "pairs of names"),
    ],
)
def test_correlations_that_no_law_has(correlation, words):
    with pytest.raises(InputError, match=words):
        sv.latin_hypercube({**CUBE, "d": (0, 1), "e": 2}, 5, correlation=correlation)


def test_a_table_gives_its_own_rows():
    angle = np.linspace(0, 6, 50)
    table = pd.DataFrame({"x": np.cos(angle), "y": np.sin(angle), "held": 3.0})
    table["metal"] = np.where(angle < 2, "tin", "gold")
    runs = sv.latin_hypercube({"t": (0, 1)}, 50, distributions=[table, {"w": stats.norm()}])
    found, given = (each[list(table)].sort_values("x", ignore_index=True) for each in (runs, table))
    pd.testing.assert_frame_equal(found, given, check_dtype=False)
    with pytest.raises(InputError, match="'x' is given twice"):
        sv.latin_hypercube({"x": (0, 1)}, 5, distributions=table)
    with pytest.raises(InputError, match="Row 7 of the table of draws has nan for 'y'"):
        sv.latin_hypercube({}, 5, distributions=table.assign(y=table.y.mask(table.index == 7)))


def test_a_misspelt_column_of_draws_is_named():
    runs = sv.latin_hypercube(CUBE, 30)
    model = sv.ScaledVecchia(**QUICK).fit(runs, runs.a)
    with pytest.warns(EmulatorWarning, match="no inputs, and are left out: 'bb'"):
        sv.next_runs(model, 2, distributions=runs.rename(columns={"b": "bb"}))
    with pytest.raises(InputError, match="no column that is an input"):
        sv.next_runs(model, 2, distributions=pd.DataFrame(runs.to_numpy()))


def test_smoothed_draws_keep_their_modes_and_levels_and_have_a_density():
    generator = np.random.default_rng(0)
    side = generator.random(3000) < 0.3
    table = pd.DataFrame({"x": generator.normal(6 * side, 0.5), "flag": 1.0 * side})
    smooth = Domain.given({}, table).smoothed()
    x = smooth(sobol(2, 4096, (0,)))
    assert stats.ks_2samp(x[:, 0], table.x).statistic < 0.02
    assert np.mean(x[:, 1] == (x[:, 0] > 3)) > 0.995
    density = np.exp(smooth.log_density(np.array([[0.2, 0], [6.3, 1], [0.2, 0.5], [20, 1]])))
    expected = [0.7 * stats.norm.pdf(0.2, 0, 0.5), 0.3 * stats.norm.pdf(0.3, 0, 0.5), 0, 0]
    assert density == pytest.approx(expected, rel=0.1)


def test_the_density_of_laws_and_their_copula():
    class Quantiles:
        ppf = stats.norm(1, 2).ppf

    laws = {"a": stats.norm(), "b": Quantiles(), "n": stats.poisson(3)}
    domain = Domain.given({"k": (1e-3, 10)}, laws).correlated({("a", "b"): 0.6})
    x, r = np.array([[0.5, 0.3, 2.0, 4], [0.01, -1, 0, 2]]), 2 * np.sin(np.pi / 10)
    expected = stats.multivariate_normal([0, 1], [[1, 2 * r], [2 * r, 4]]).logpdf(x[:, 1:3])
    expected += stats.loguniform(1e-3, 10).logpdf(x[:, 0]) + stats.poisson(3).logpmf(x[:, 3])
    assert domain.log_density(x) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("inputs", [3, 9])
def test_designs_are_uniform_under_an_inequality(inputs):
    """Of nine inputs, 1 point in 362,880 obeys it."""
    names = [f"x{i}" for i in range(inputs)]
    limit = {" + ".join(names): (None, 1)}
    x = sv.latin_hypercube(dict.fromkeys(names, (0, 1)), 1000, constraints=limit).to_numpy()
    assert x.min() >= 0 and x.sum(axis=1).max() <= 1
    assert stats.kstest(x.sum(axis=1) ** inputs, "uniform").statistic < 0.07
    assert stats.kstest(x[:, 0], stats.beta(1, inputs).cdf).statistic < 0.07


def test_equations_and_whole_numbers_hold_exactly():
    bounds = {"wall width": (0, 1), "b": (0, 1), "n": (0, 9), "m": (0, 9), "p": (0, 9)}
    limits = {"2*wall width - b/2": 1.6, "n + 2*m": 9, "p + n": (None, 4)}
    kinds = dict.fromkeys("nmp", "whole")
    runs = sv.latin_hypercube(bounds, 200, kinds=kinds, constraints=limits)
    np.testing.assert_allclose(2 * runs["wall width"] - runs.b / 2, 1.6, rtol=1e-14)
    assert runs["wall width"].max() <= 1 and runs.b.max() == pytest.approx(0.8, abs=0.03)
    allowed = {(1, 4, 0), (1, 4, 1), (1, 4, 2), (1, 4, 3), (3, 3, 0), (3, 3, 1)}
    assert {*map(tuple, runs[["n", "m", "p"]].to_numpy())} == allowed


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ({"a + b": (3, None)}, r"No inputs have a \+ b at least 3: the bounds allow only 0 to 2"),
        ({"a - b": (0.5, None), "b": (0.7, None)}, "before it allow only 0 to 0.5"),
        ({"a * b": (None, 1)}, "not a sum of inputs"),
        ({"a + len(b)": (None, 1)}, "not a sum of inputs"),
        ({"a + z": (None, 1)}, "no input 'z'"),
        ({"a + metal": (None, 1)}, "'metal' is a category"),
        ({"a + b": (1, 0)}, "put the lower first"),
        ({"a + b": (None, None)}, r"pass \(low, high\)"),
    ],
)
def test_constraints_that_cannot_be_used(constraints, words):
    with pytest.raises(InputError, match=words):
        sv.latin_hypercube(CUBE, 5, kinds={"metal": ["tin", "gold"]}, constraints=constraints)
