import numpy as np
import pandas as pd
import pytest

from dask_svecchia import load
from dask_svecchia.errors import InputError
from dask_svecchia.storage.model import reads_from
from tests.fits import plain, runs
from tests.oracles import rmse, smooth

X, Y, T = runs(900)


@pytest.mark.parametrize("cell_size", [None, 100])
def test_with_parameters_kept_it_is_the_model_of_all_the_runs(cell_size, tmp_path):
    plain(cell_size=cell_size, nugget=1e-6, n_fit=500).fit(X[:300], Y[:300]).save(tmp_path / "m")
    gp = load(tmp_path / "m")
    given = {"ranges": gp.ranges_, "variance": gp.variance_, "nugget": 1e-6, "n_fit": 500}
    gp.update(X[300:], Y[300:])
    np.testing.assert_array_equal(gp.ranges_, given["ranges"])
    np.testing.assert_allclose(
        gp.predict(T, True), plain(**given).fit(X, Y).predict(T, True), rtol=1e-6
    )


@pytest.mark.parametrize("warping", [None, "inputs+output+linear", "log"])
def test_refitting_follows_runs_beyond_the_old_box(warping):
    near = X[:, 0] < 0.4
    gp = plain(warping=warping).fit(X[near], np.exp(Y[near]))
    before = gp.ranges_
    gp.update(X[~near], np.exp(Y[~near]), refit=True)
    fresh = plain(warping=warping).fit(X, np.exp(Y))
    assert not np.allclose(gp.ranges_, before)
    np.testing.assert_array_equal(gp.bounds_, fresh.bounds_)
    truth = np.exp(smooth(T))
    assert rmse(gp.predict(T), truth) < 2 * rmse(fresh.predict(T), truth)


def test_an_input_that_begins_to_vary_is_learned():
    flat = X[:100] * [1, 1, 0]
    gp = plain().fit(flat, smooth(flat)).update(X[100:], Y[100:])
    assert rmse(gp.predict(T), smooth(T)) < 2e-3


def test_another_trend_needs_another_fit():
    gp = plain().fit(X[:100], Y[:100]).set_params(trend="linear")
    with pytest.raises(InputError, match="trend was changed"):
        gp.update(X[100:], Y[100:], refit=True)


@pytest.mark.parametrize("refit", [False, True])
def test_an_idle_input_wakes_when_its_range_grows(refit):
    narrow = X[:200] * [1, 1, 0.01]
    gp = plain().fit(narrow, smooth(narrow * [1, 1, 0]))
    assert gp.relevance_[2] == 0
    gp.update(X[200:], smooth(X[200:]), refit=refit)
    assert rmse(gp.predict(T), smooth(T)) < 0.01


def test_new_outputs_must_suit_a_fixed_logarithm():
    gp = plain(warping="log").fit(X[:200], np.exp(Y[:200]))
    with pytest.raises(InputError, match="must be positive"):
        gp.update(X[200:202], [0.0, 1.0])


def test_columns_are_matched_by_name_and_a_failure_changes_nothing():
    frame = pd.DataFrame(X, columns=list("abc")).assign(u=Y, v=-Y)
    old, new = frame[:500], frame[500:]
    gp, twin = (plain().fit(old[list("abc")], old[list("uv")]) for _ in range(2))
    with pytest.raises(InputError, match="outputs"):
        gp.update(new[list("abc")], new[["u", "a"]])
    with pytest.raises(InputError, match="both the old and new"):
        gp.update(new[list("abc")], new[list("uv")], noise=0.1)
    gp.update(new[list("cab")], new[list("vu")])
    twin.update(X[500:], new[list("uv")].to_numpy())
    np.testing.assert_array_equal(gp.predict(T), twin.predict(T))


def test_a_model_of_many_cells_may_be_saved_over_the_store_it_reads(tmp_path):
    plain(cell_size=100).fit(X[:300], Y[:300]).save(tmp_path / "m")
    gp = load(tmp_path / "m")
    expected = gp.predict(T)
    assert reads_from(gp.as_surrogate().runs, tmp_path / "m")
    assert not reads_from(gp.as_surrogate().runs, tmp_path / "other")
    gp.save(tmp_path / "m")
    np.testing.assert_array_equal(gp.predict(T), expected)
