"""Data as simulators really produce it."""

import itertools

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import EmulatorWarning, ScaledVecchia
from dask_svecchia.errors import InputError
from tests.fits import plain, runs
from tests.oracles import DenseGP, rmse, smooth


def notes(gp, output=0):
    return " ".join(gp.fits_[output].record.notes)


@pytest.mark.parametrize("apart", [0, 1e-11])
@pytest.mark.parametrize("nugget", [0, "estimate"])
def test_repeated_runs_are_merged(apart, nugget):
    X, y, T = runs()
    more = np.vstack([X, X[:30] + apart])
    gp = plain(nugget=nugget).fit(more, smooth(more))
    assert "Merged 30 repeated runs" in notes(gp)
    np.testing.assert_allclose(gp.predict(T), plain(nugget=nugget).fit(X, y).predict(T), atol=1e-4)


def test_repeats_that_disagree_need_a_nugget():
    X, y, _ = runs()
    X[200] = X[17]
    with pytest.raises(InputError, match=r'Rows 17 and 200 .* nugget="estimate"'):
        plain(nugget=0).fit(X, y)
    assert plain().fit(X, y).nugget_ > 0


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_failed_run_is_named(value, word):
    X, y, T = runs()
    frame = pd.DataFrame(X, columns=list("abc"))
    gp = plain().fit(frame, y)
    y[41], frame.loc[90, "b"], T[5, 2] = value, value, value
    with pytest.raises(InputError, match=f"Row 41 .* 'y', is {word}.*drop_failed"):
        plain().fit(X, y)
    with pytest.raises(InputError, match=f"Row 90 .* 'b', is {word}"):
        plain().fit(frame, smooth(X))
    with pytest.raises(InputError, match=f"Row 5 .* 'c', is {word}"):
        gp.predict(T)


def test_dropping_failed_runs_is_deleting_them_for_each_output():
    X, y, T = runs(400)
    Y = np.column_stack([y, np.exp(y)])
    Y[[3, 77], 0], Y[[5, 399], 1], X[100, 1] = np.nan, np.inf, np.nan
    together = plain(drop_failed=True, n_fit=200).fit(X, Y).predict(T, True)
    for k in range(2):
        good = np.isfinite(Y[:, k]) & np.isfinite(X).all(axis=1)
        alone = plain(n_fit=200).fit(X[good], Y[good, k]).predict(T, True)
        np.testing.assert_array_equal(np.array(together)[..., k], alone)


@pytest.mark.parametrize("make", [plain, ScaledVecchia], ids=["plain", "default"])
def test_nothing_varies(make):
    X, y, T = runs(200)

    def widened(x):
        return np.column_stack([x, np.full(len(x), 7.0), x[:, 0]])

    gp = make().fit(widened(X), np.column_stack([y, np.full(200, -2.5)]))
    mean, std = gp.predict(widened(T), True)
    assert rmse(mean[:, 0], smooth(T)) < 0.01
    assert np.isfinite(std).all()
    np.testing.assert_allclose(mean[:, 1], -2.5, rtol=1e-14)
    assert gp.relevance_[0, 3] == 0
    assert "cannot be learned: x3" in notes(gp)
    assert "x0 and x4 are identical" in notes(gp)
    assert "constant, at -2.5" in notes(gp, 1)


@pytest.mark.parametrize("settings", [{}, {"nugget": 0}, {"trend": "linear"}], ids=str)
def test_an_output_that_the_trend_explains_exactly(settings):
    X, _, T = runs(100)
    np.testing.assert_allclose(
        plain(**settings).fit(X, X @ [1, 2, 3]).predict(T), T @ [1, 2, 3], atol=1e-3
    )


@pytest.mark.parametrize("make", [plain, ScaledVecchia], ids=["plain", "default"])
def test_units_do_not_matter(make):
    X, y, T = runs()
    y = np.exp(y) + 0.01 * np.random.default_rng(1).standard_normal(300)
    scale, shift = np.array([1e-12, 1e9, 1.0]), np.array([0.0, -3e9, 1e5])
    before, after = make().fit(X, y), make().fit(X * scale + shift, y * 1e-20 + 1e-15)
    (mean, std), (new_mean, new_std) = (
        before.predict(T, True),
        after.predict(T * scale + shift, True),
    )
    np.testing.assert_allclose((new_mean - 1e-15) * 1e20, mean, atol=1e-6)
    np.testing.assert_allclose(new_std * 1e20, std, rtol=1e-4)
    np.testing.assert_allclose(after.ranges_ / scale, before.ranges_, rtol=1e-4)


@pytest.mark.parametrize("nugget", [0, "estimate"])
def test_a_grid_with_idle_inputs_is_as_good_as_the_dense_process(nugget):
    levels = [np.linspace(0, 1, k) for k in (8, 8, 6, 6)]
    X, T = np.array(list(itertools.product(*levels))), runs(d=4)[2]
    gp = plain(nugget=nugget, m_predict=64).fit(X, smooth(X[:, :2]))
    mean, std = gp.predict(T, True)
    distinct = np.unique(X[:, :2], axis=0)
    given = {"ranges": gp.ranges_[:2], "variance": gp.variance_, "nugget": 1e-13}
    dense = DenseGP(distinct, smooth(distinct), nu=2.5, **given).predict(T[:, :2])[0]
    assert gp.relevance_[2:].tolist() == [0, 0]
    assert rmse(mean, smooth(T[:, :2])) < min(2e-3, 1.2 * rmse(dense, smooth(T[:, :2])))
    assert np.all(std > 0)


def test_very_close_runs_give_finite_answers():
    X = np.concatenate([np.linspace(0, 1, 50), 0.5 + np.arange(1, 300) * 2e-7])[:, None]
    T = np.linspace(0, 1, 333)[:, None]
    for nu in (3.5, np.inf):
        mean, std = (
            plain(nu=nu, nugget=0, m_predict=140).fit(X, np.sin(4 * X[:, 0])).predict(T, True)
        )
        assert rmse(mean, np.sin(4 * T[:, 0])) < 1e-3
        assert np.all(std > 0)


def test_a_sorted_file_is_sampled_throughout():
    X, y, _ = runs(8000)
    order = np.argsort(X[:, 0])
    gp = plain(n_fit=200).fit(X[order], y[order])
    assert gp.fits_[0].held_out.x[:, 0].mean() == pytest.approx(0.5, abs=0.03)
    np.testing.assert_allclose(gp.relevance_, plain(n_fit=200).fit(X, y).relevance_, rtol=0.5)


@pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")
@pytest.mark.parametrize("n", [2, 3, 8, 30])
def test_small_sizes(n):
    X = np.linspace(0, 1, n)[:, None]
    gp = ScaledVecchia(nugget=0).fit(X, np.exp(X[:, 0]))
    np.testing.assert_allclose(gp.predict(X), np.exp(X[:, 0]), atol=1e-5)
    for rows in (0, 1):
        T, path = X[:rows], gp.predict_joint(X[:rows])
        found = *gp.predict(T, True), gp.predict(T, grouped=True), path.mean, path.std
        assert [array.shape for array in found] == [(rows,)] * 5
        assert path.sample(4).shape == (rows, 4)
        assert gp.predict_gradient(T).shape == (rows, 1)


def test_a_few_active_inputs_are_found_among_dozens():
    X, _, T = runs(600, 40)
    gp = plain(m_fit=30).fit(X, smooth(X[:, [7, 31]]))
    assert set(np.argsort(gp.relevance_)[-2:]) == {7, 31}
    assert rmse(gp.predict(T), smooth(T[:, [7, 31]])) < 1e-3


def test_select_drops_inputs_with_long_ranges():
    X, _, _ = runs()
    y = smooth(X[:, :2]) + 0.01 * X[:, 2]
    assert plain().fit(X, y).relevance_[2] > 0
    assert plain(select=30).fit(X, y).relevance_[2] == 0


def test_it_warns_when_it_explains_nothing():
    X, _, _ = runs(d=6)
    with pytest.warns(EmulatorWarning, match="no better than the mean"):
        plain().fit(X, np.random.default_rng(1).standard_normal(300))


def test_it_warns_when_it_has_not_converged():
    X, y, _ = runs()
    with pytest.warns(
        EmulatorWarning, match="did not converge: it used the steps that max_iter allows"
    ):
        assert not plain(max_iter=1).fit(X, y).converged_


@pytest.mark.parametrize("warping", [None, "inputs+output+linear", "inputs+log"])
def test_extrapolation_is_finite_wider_and_counted(warping):
    X, y, T = runs()
    gp = plain(warping=warping, calibration="local").fit(X, np.exp(y))
    far = np.vstack([T[:2], T[2:4] + 1.5, T[4:6] - 1.5, [[1e300, -1e300, 0.5]]])
    with pytest.warns(EmulatorWarning, match="5 of 7 queries lie outside"):
        mean, std = gp.predict(far, True)
    assert np.isfinite([mean, std]).all()
    assert std[2:].min() > 3 * std[:2].max()
    assert gp.outside(far).tolist() == [False] * 2 + [True] * 5


def test_query_columns_are_matched_by_name():
    X, y, T = runs()
    gp = plain().fit(pd.DataFrame(X, columns=list("abc")), y)
    frame = pd.DataFrame(T, columns=list("abc")).assign(label="text")
    np.testing.assert_array_equal(gp.predict(frame[["c", "label", "a", "b"]]), gp.predict(T))
    with pytest.raises(InputError, match="'b'"):
        gp.predict(frame.drop(columns="b"))
