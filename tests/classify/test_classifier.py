"""The classifier against dense algebra, sampling, and scikit-learn's Laplace process."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from dask_svecchia.classify.estimation import Hyperparameters, conditioned, gradient
from dask_svecchia.classify.labels import Labelled
from dask_svecchia.classify.link import Link
from dask_svecchia.classify.surface import LatentPrior
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.classifier import VecchiaClassifier
from dask_svecchia.model.transforms import InputMap

SMALL = {"n_fit": 300, "knots": 40, "n_jobs": 1}


def bowl(x):
    return x[:, 1] - 0.3 - 2 * (x[:, 0] - 0.5) ** 2


def drawn(chance, n, inputs=2, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.random((n, inputs))
    return x, generator.random(n) < chance(x)


def prior_of(scales, variance):
    return LatentPrior(InputMap(np.zeros(2), np.ones(2), np.array(scales, float)), variance)


def dense(a, b, scales, variance):
    r = cdist(a * scales, b * scales)
    return variance * ((1 + r + 2 * r**2 / 5 + r**3 / 15) * np.exp(-r) + 1) + 4


def test_with_every_run_a_knot_it_gives_the_exact_posterior():
    """Draws from the prior, weighted by the likelihood."""
    (x, labels), T = drawn(lambda x: x[:, 0], 8), np.random.default_rng(1).random((6, 2))
    points = np.vstack([x, T])
    root = np.linalg.cholesky(dense(points, points, [8, 5], 3.0))
    latent = np.random.default_rng(2).standard_normal((400_000, 14)) @ root.T
    weights = ndtr(np.where(labels, 1, -1) * latent[:, :8]).prod(axis=1)
    estimate = Hyperparameters(prior_of([8, 5], 3.0), Link())
    surface, sites = conditioned(Labelled(x, labels, np.arange(8)), estimate, 8)
    exact = np.average(ndtr(latent[:, 8:]), axis=0, weights=weights)
    np.testing.assert_allclose(ndtr(surface.score(T)), exact, atol=0.01)
    # A held-out score is the dense process's, with the other runs' sites as noisy data.
    prior = dense(x, x, [8, 5], 3.0)
    kriging = np.linalg.solve(prior[1:, 1:] + np.diag(1 / sites.precision[1:]), prior[1:, 0])
    mean, variance = (
        kriging @ (sites.shift / sites.precision)[1:],
        prior[0, 0] - kriging @ prior[1:, 0],
    )
    assert sites.score[0] == pytest.approx(mean / np.sqrt(1 + variance), abs=1e-3)


def test_the_gradient_is_that_of_the_sites_likelihood():
    x, labels = drawn(lambda x: expit(6 * bowl(x)), 40)
    logs = np.log([3.0, 2.0, 5.0])
    estimate = Hyperparameters(prior_of(np.exp(logs[:2]), 5.0), Link())
    surface, sites = conditioned(Labelled(x, labels, np.arange(40)), estimate, 6)
    basis = surface.basis

    def parts(logs):
        pairs = ((x, basis.knots), (basis.knots, basis.knots), (x, x))
        cross, inner, whole = (dense(*p, np.exp(logs[:2]), np.exp(logs[2])) for p in pairs)
        low_rank = cross @ np.linalg.solve(inner, cross.T)
        return low_rank, np.diag(whole - low_rank)

    def likelihood(moved):
        low_rank, rest = parts(moved)
        covariance = low_rank + np.diag(1 / sites.precision + rest - parts(logs)[1])
        values = sites.shift / sites.precision
        return (
            -(np.linalg.slogdet(covariance)[1] + values @ np.linalg.solve(covariance, values)) / 2
        )

    slopes = [
        (likelihood(logs + step) - likelihood(logs - step)) / 2e-5 for step in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(gradient(surface, sites, basis.features(x), x), slopes, rtol=1e-4)


def test_it_is_no_worse_than_a_dense_laplace_process():
    (x, labels), (T, truth) = (drawn(lambda x: expit(12 * bowl(x)), n, 3, n) for n in (200, 3000))
    laplace = GaussianProcessClassifier(ConstantKernel(10) * Matern([1] * 3, nu=2.5))
    laplace.fit(x, labels)
    model = VecchiaClassifier(n_jobs=1).fit(x, labels)
    ours, theirs = (log_loss(truth, each.predict_proba(T)) for each in (model, laplace))
    assert ours < theirs + 0.005
    assert model.relevance_[2] < model.relevance_[:2].min() / 2
    assert model.held_out_["auc"] == pytest.approx(roc_auc_score(truth, bowl(T)), abs=0.05)


def test_stray_labels_do_not_blur_a_sharp_boundary():
    (x, labels), T = (
        drawn(lambda x: 0.05 + 0.95 * (bowl(x) > 0), 3000),
        drawn(bowl, 3000, seed=1)[0],
    )
    chances = VecchiaClassifier(**SMALL | {"n_fit": 600}).fit(x, labels).predict_proba(T)[:, 1]
    assert chances[bowl(T) > 0.05].min() > 0.95
    assert chances[bowl(T) < -0.05] == pytest.approx(0.05, abs=0.035)


def test_a_soft_boundary_is_not_taken_for_stray_labels():
    generator = np.random.default_rng(0)
    x = generator.random((120_000, 4))
    margin = ((x[:, :2] - 0.3) ** 2).sum(axis=1) + 0.1 * np.sin(6 * x[:, 2]) - 0.25
    truth = 1 / (1 + np.exp(-15 * margin))
    labels = generator.random(len(x)) < truth
    model = VecchiaClassifier(n_jobs=1).fit(x[:100_000], labels[:100_000])
    certain = x[100_000:][truth[100_000:] > 0.998]
    assert model.predict_proba(certain)[:, 1].mean() > 0.99


def test_a_rare_class_keeps_its_true_odds():
    def corner(x):
        return 0.003 + 0.997 * (x.sum(axis=1) > 1.85)

    (x, labels), T = drawn(corner, 10_000), drawn(corner, 5000, seed=1)[0]
    chances = VecchiaClassifier(**SMALL).fit(x, labels).predict_proba(T)[:, 1]
    assert chances[T.sum(axis=1) > 1.9].min() > 0.8
    assert chances[T.sum(axis=1) < 1.7].mean() == pytest.approx(0.003, abs=0.003)


def test_labels_that_owe_nothing_to_the_inputs_get_their_rate():
    x, labels = drawn(lambda x: 0.2, 1000, 4)
    chances = VecchiaClassifier(**SMALL).fit(x, labels).predict_proba(x)[:, 1]
    assert chances == pytest.approx(labels.mean(), abs=0.03)


def checkers(x):
    return np.sin(40 * x[:, 0]) * np.sin(40 * x[:, 1]) > 0


@pytest.fixture(scope="module")
def fine():
    x, labels = drawn(checkers, 6000)
    return x, labels, VecchiaClassifier(**SMALL, cell_size=2500).fit(x, labels)


def test_neighbours_resolve_what_the_knots_cannot(fine):
    x, labels, model = fine
    T = drawn(checkers, 1000, seed=1)[0]
    nearest = labels[cdist(T, x).argmin(axis=1)]
    assert model.score(T, checkers(T)) >= np.mean(nearest == checkers(T))
    chances = model.predict_proba(T)
    assert model.held_out_["log_loss"] == pytest.approx(log_loss(checkers(T), chances), abs=0.04)
    np.testing.assert_array_equal(model.predict_proba(T[:37][::-1]), chances[:37][::-1])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(T), chances)


@pytest.mark.slow
def test_workers_and_chunks_change_nothing(fine, executor, tmp_path):
    x, labels, expected = fine
    lazy = da.from_array(x, chunks=(700, 2)), da.from_array(1.0 * labels, chunks=900)
    model = VecchiaClassifier(**SMALL, cell_size=2500, work_dir=tmp_path)
    found = model.fit(*lazy, executor=executor).predict_proba(lazy[0][:500], executor=executor)
    np.testing.assert_array_equal(found, expected.predict_proba(x[:500], executor=executor))


def test_units_names_and_decades():
    u, labels = drawn(lambda x: bowl(x) > 0, 150)
    X = pd.DataFrame({"rate": 10 ** (6 * u[:, 0] - 9), "heat": 1e8 + 3 * u[:, 1], "mode": 7})
    model = VecchiaClassifier(**SMALL).fit(X, np.where(labels, "up", "down"))
    assert model.classes_.tolist() == ["down", "up"] and model.relevance_[2] == 0
    expected = VecchiaClassifier(**SMALL).fit(u, labels).predict_proba(u)
    np.testing.assert_allclose(
        model.predict_proba(X[["mode", "heat", "rate"]]), expected, atol=0.02
    )


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ([0] * 6, "only one class"),
        ([0] * 5 + [1], "class 1 has only 1 sample.*add runs"),
        ([0, 1, 2] * 2, "Only binary"),
        ([0, 1, np.nan] * 2, "Row 2 .* NaN"),
        ([0, 1] * 2, "4 rows but X has 6"),
        (pd.Series([0, 1] * 3, range(5, -1, -1)), "different orders"),
    ],
)
def test_senseless_labels(labels, words):
    with pytest.raises(InputError, match=words):
        VecchiaClassifier().fit(pd.DataFrame(np.eye(6)), labels)


@pytest.mark.slow
@parametrize_with_checks([VecchiaClassifier(n_jobs=1)])
def test_scikit_learn_accepts_it(estimator, check):
    check(estimator)
