"""Categories in a classifier: names do not matter, and levels share what they have in common."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from dask_svecchia import ScaledVecchia, VecchiaClassifier
from dask_svecchia.errors import InputError

SMALL = {"knots": 120, "n_jobs": 1}


def drawn(rule, levels, n, seed=0, inputs=2):
    """Runs whose last column is the number of a level, and their labels."""
    generator = np.random.default_rng(seed)
    x, level = generator.random((n, inputs)), generator.integers(levels, size=n)
    return np.column_stack([x, level]), rule(*x.T, level)


def named(x, seed):
    names = np.random.default_rng(seed).permutation([f"alloy {k}" for k in range(30)])
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "alloy": names[x[:, 2].astype(int)]})


def renumbered(x):
    return np.column_stack([x[:, :2], (x[:, 2] * 7 % 30) ** 2])


def thresholds(a, b, level):
    return a > 0.2 + 0.02 * level


def wave(a, b, level=None):
    return a > 0.5 + 0.25 * np.sin(6 * b)


def test_names_and_numbers_of_levels_do_not_matter():
    (x, labels), (T, truth) = drawn(thresholds, 30, 600), drawn(thresholds, 30, 3000, 1)
    texts = VecchiaClassifier(**SMALL).fit(named(x, 0), labels).predict_proba(named(T, 0))
    numbers = VecchiaClassifier(**SMALL, categorical=[2]).fit(renumbered(x), labels)
    np.testing.assert_allclose(numbers.predict_proba(renumbered(T)), texts, atol=1e-3)
    # Who knew the form of the rule could only cut each level halfway between its two classes.
    own = [x[:, 2] == level for level in range(30)]
    ends = [(x[k & ~labels, 0].max(initial=0), x[k & labels, 0].min(initial=1)) for k in own]
    best = np.mean((T[:, 0] > np.mean(ends, axis=1)[T[:, 2].astype(int)]) != truth)
    assert np.mean(texts.argmax(axis=1) != truth) < 1.25 * best
    with pytest.raises(InputError, match="has no level '2'"):
        numbers.predict([[0.5, 0.5, 2]])


def test_nor_do_they_where_runs_fail():
    (x, failed), (T, truth) = drawn(thresholds, 30, 300), drawn(thresholds, 30, 1000, 1)
    y, plain = np.where(failed, np.nan, x[:, 1]), {"nu": 2.5, "warping": None, "drop_failed": True}
    y[np.unique(x[:, 2], return_index=True)[1]] = 0.5  # so that the model knows every level
    texts = ScaledVecchia(**plain, max_iter=1).fit(named(x, 1), y).predict_failure(named(T, 1))
    numbers = ScaledVecchia(**plain, max_iter=1, categorical=[2]).fit(renumbered(x), y)
    np.testing.assert_allclose(numbers.predict_failure(renumbered(T)), texts, atol=1e-3)
    assert np.mean((texts > 0.5) != truth) < 0.15


def test_a_fidelity_need_not_fail_in_its_order():
    def middle(a, b, level):
        return (level == 1) & (a > 0.5)

    (x, failed), (T, truth) = drawn(middle, 3, 150), drawn(middle, 3, 500, 1)
    model = ScaledVecchia(nu=2.5, warping=None, drop_failed=True, fidelity=2)
    model.fit(x, np.where(failed, np.nan, np.sin(3 * x[:, 0]) + x[:, 1] + 0.1 * x[:, 2]))
    assert np.mean((model.predict_failure(T) > 0.5) != truth) < 0.03


def test_like_levels_pool_their_runs():
    def families(a, b, level):
        return np.where(level % 2, wave(a, b), (a - 0.5) ** 2 + (b - 0.5) ** 2 > 0.12)

    (x, labels), (T, truth) = drawn(families, 20, 600), drawn(families, 20, 2000, 1)
    model = VecchiaClassifier(**SMALL, categorical=[2]).fit(x, labels)
    assert model.score(T, truth) > 0.965


def test_an_idle_category_costs_little():
    (x, labels), (T, truth) = drawn(wave, 12, 300), drawn(wave, 12, 2000, 1)
    model = VecchiaClassifier(**SMALL, categorical=[2]).fit(x, labels)
    without = VecchiaClassifier(**SMALL).fit(x[:, :2], labels).predict_proba(T[:, :2])
    assert log_loss(truth, model.predict_proba(T)) < log_loss(truth, without) + 0.01
    assert model.relevance_[2] < model.relevance_[:2].min() / 5


def test_unlike_levels_do_as_well_as_a_classifier_each():
    def unlike(a, b, c, level):
        return np.choose(level, [a > 0.5, (a - 0.5) ** 2 + (b - 0.5) ** 2 < 0.12, c > b])

    (x, labels), (T, truth) = drawn(unlike, 3, 450, 0, 3), drawn(unlike, 3, 2000, 1, 3)
    model, by_hand = VecchiaClassifier(**SMALL, categorical=[3]).fit(x, labels), np.empty(len(T))
    for level in range(3):
        own, asked = x[:, 3] == level, T[:, 3] == level
        alone = VecchiaClassifier(**SMALL).fit(x[own, :3], labels[own])
        by_hand[asked] = alone.predict_proba(T[asked, :3])[:, 1]
    assert log_loss(truth, model.predict_proba(T)) < log_loss(truth, by_hand) + 0.005


def test_categories_alone_and_a_level_with_one_run():
    generator = np.random.default_rng(0)
    X = pd.DataFrame({"metal": generator.choice([*"abc"], 330), "gas": [*"xy"] * 165, "lab": "k"})
    X.loc[0, "metal"] = "d"
    labels = (X.metal == "b") ^ (X.gas == "x")
    model = VecchiaClassifier(**SMALL).fit(X, labels)
    assert model.score(X[1:], labels[1:]) == 1 and model.relevance_[2] == 0
    assert model.categories_ == {"metal": (*"abcd",), "gas": ("x", "y"), "lab": ("k",)}


@pytest.mark.parametrize(("ripples", "shift"), [(12, 1), (40, 0)])
def test_neighbours_do_not_go_by_names_either(ripples, shift):
    def fine(a, b, level):
        return np.sin(ripples * a + shift * level) * np.sin(ripples * b) > 0

    (x, labels), (T, truth) = drawn(fine, 30, 2400), drawn(fine, 30, 500, 1)
    first, second = (
        VecchiaClassifier(n_fit=300, knots=40, n_jobs=1)
        .fit(named(x, seed), labels)
        .predict_proba(named(T, seed))
        for seed in range(2)
    )
    np.testing.assert_allclose(first, second, atol=1e-3)
    assert np.mean(first.argmax(axis=1) == truth) > 0.7
