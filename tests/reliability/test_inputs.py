"""Inputs that are really results, and runs that do not fill their box."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks.league.formulas import growth, hill
from dask_svecchia import EmulatorWarning, ScaledVecchia, next_runs, sobol_indices
from dask_svecchia.fit.results_as_inputs import results_among
from dask_svecchia.surrogate import evidence
from tests.fits import plain

U = np.random.default_rng(0).random((400, 3))


def test_results_among_the_inputs_are_named_and_get_no_good_verdict():
    table = pd.DataFrame({"heat": np.log(growth(U)) ** 2, "a": U[:, 0], "b": U[:, 1], "c": U[:, 2]})
    table["kelvin"] = 1.8 * hill(U) + 273
    with pytest.warns(EmulatorWarning, match=r"kelvin \(a near-copy of y\), heat\. .*--inputs"):
        gp = plain().fit(table, hill(U))
    assert evidence.held_out(gp.as_surrogate())[0].verdict.accuracy.grade != "good"
    assert (
        evidence.held_out(plain().fit(U, hill(U)).as_surrogate())[0].verdict.accuracy.grade
        == "good"
    )


def test_true_inputs_are_not_taken_for_results():
    generator = np.random.default_rng(1)
    correlated = generator.multivariate_normal(np.zeros(3), 0.3 * np.eye(3) + 0.7, 400)
    mixture = np.column_stack([U[:, :2] / 2, 1 - U[:, :2].sum(axis=1) / 2])
    for X in (U, 10 ** (4 * U), np.round(5 * U), correlated, mixture, generator.random((60, 40))):
        assert results_among(X, X[:, 0] + 0.1 * np.sin(X[:, 1])) == ([], [])
    assert results_among(U, U[:, 0]) == ([], [])
    assert results_among(correlated, np.exp(correlated[:, 0])) == ([], [])


def holed():
    u = np.random.default_rng(0).random((500, 2))
    return u[np.linalg.norm(u - 0.5, axis=1) > 0.25], [0.5, 0.5]


def simplex():
    return np.random.default_rng(0).dirichlet(np.ones(4), 300), [0.6, 0.6, 0.5, 0.5]


def outliers():
    return np.vstack([U[:200, :2], [[6, 0.5], [0.5, 7], [5, 6]]]), [3, 3]


@pytest.mark.parametrize("design", [holed, simplex, outliers])
def test_queries_far_from_every_run_are_flagged(design):
    X, query = design()
    gp = pickle.loads(pickle.dumps(plain().fit(X[20:], hill(X[20:]))))
    assert gp.outside([query]).all()
    assert not gp.outside(X[20:]).any()
    assert gp.outside(X[:20]).mean() <= 0.1
    with pytest.warns(EmulatorWarning, match="far from every run"):
        gp.predict([query])
    assert pickle.loads(pickle.dumps(gp)).outside([query]).all()


def test_studies_say_when_they_leave_the_runs():
    X, _ = simplex()
    gp = plain().fit(X, hill(X))
    with pytest.warns(EmulatorWarning, match="far from every run"):
        sobol_indices(gp, samples=256, kinds="real")
    with pytest.warns(EmulatorWarning, match="far from every run"):
        next_runs(gp, 5, kinds="real")


@pytest.mark.parametrize("inputs", [1, 2, 5, 20])
def test_a_full_box_has_no_far_queries(inputs):
    X, T = np.split(np.random.default_rng(inputs).random((2300, inputs)), [300])
    gp = plain(max_iter=3).fit(X, np.sin(3 * X).sum(axis=1))
    assert gp.outside(np.clip(T, *gp.bounds_.T)).mean() < 0.005


def test_a_mean_in_a_long_tail_is_flagged_and_named_in_the_verdict():
    gp = ScaledVecchia(n_jobs=1, warping="log", nu=1.5).fit(U, np.exp(np.sin(6 * U).sum(axis=1)))
    T = np.vstack([0.05 + 0.9 * U[:100, ::-1], [[9, 9, 9]]])
    with pytest.warns(EmulatorWarning, match="outside the training box|1 of 101 .* long tail"):
        gp.predict(T)
    with pytest.warns(EmulatorWarning):
        laws, truth = gp.predict_marginals(T), np.exp(np.sin(6 * T).sum(axis=1))
        with_it = evidence.tested(gp.as_surrogate(), T, truth, None)[0]
    assert np.flatnonzero(laws.lopsided).tolist() == [100]
    without = evidence.tested(gp.as_surrogate(), T[:100], truth[:100], None)[0]
    assert with_it.share > 0.3
    assert (with_it.verdict.accuracy.grade, without.verdict.accuracy.grade) == ("poor", "good")
    assert "row 100 (counting from 0)" in with_it.verdict.accuracy.evidence
    assert f"RMSE of {without.rmse:.3g}" in with_it.verdict.accuracy.evidence
