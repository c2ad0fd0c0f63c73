"""The members of a learned trend, against formulas written out in full."""

import numpy as np
import pytest
from numpy.polynomial import Legendre

from dask_svecchia.fit.learning.expansion import grow, rescued
from dask_svecchia.fit.learning.network import Recipe, train
from dask_svecchia.model.terms.expansion import Expansion

U, T = np.split(np.random.default_rng(0).random((1600, 4)), [600])


def wave(u):
    return np.sin(3 * u[:, 0] + u[:, 1]) * u[:, 2]


@pytest.fixture(scope="module")
def network():
    shards = [lambda u=u: (u, wave(u)) for u in np.split(U, 2)]
    return train(shards, np.arange(4) < 3, Recipe(16, 64, 1500), np.random.default_rng(0))


def by_hand():
    inputs, degrees = np.array([0, 1, 2]), np.array([5, 2, 0])
    terms = np.pad([[-1, -1], [0, -1], [0, 1], [1, 2]], ((0, 0), (0, 2)), constant_values=-1)
    return Expansion(
        inputs, degrees, np.array([0, 0, 0.6]), np.array([1, 1, 0.4]), terms, 1.0 + np.arange(4)
    )


def test_a_network_learns_from_every_shard_and_not_from_unseen_inputs(network):
    assert np.std(network(T) - wave(T)) < 0.01 * np.std(wave(T))
    np.testing.assert_array_equal(network(T * [1, 1, 1, -9]), network(T))


def test_a_network_is_its_layers(network):
    units = np.column_stack([((T - network.centres) * network.scales)[:, :3], np.ones(len(T))])
    for layer in network.layers[:-1]:
        sums = units @ layer
        units = sums * (1 + sums / np.sqrt(sums**2 + 4)) / 2
        units[:, -1] = 1
    expected = network.offset + network.size * (units @ network.layers[-1])[:, 0]
    np.testing.assert_allclose(network(T), expected, atol=1e-12)


def test_an_expansion_is_its_terms_and_goes_on_straight():
    def curve(degree, u):
        inside, polynomial = np.clip(u, 0, 1), Legendre.basis(degree, domain=[0, 1])
        return polynomial(inside) + polynomial.deriv()(inside) * (u - inside)

    u = 1.4 * T - 0.2
    a, b, step = curve(5, u[:, 0]), curve(2, u[:, 1]), np.clip((0.6 - u[:, 2]) / 0.2, 0, 1)
    np.testing.assert_allclose(by_hand()(u), 1 + 2 * a + 3 * a * b + 4 * b * step, atol=1e-10)
    np.testing.assert_allclose(by_hand().variance(u), (4 * b) ** 2 * step * (1 - step), atol=1e-10)


@pytest.mark.parametrize("kind", ["network", "expansion"])
def test_gradients_and_independent_rows(kind, network):
    member, u = network if kind == "network" else by_hand(), 1.2 * T[:50] - 0.1
    slopes = [(member(u + step) - member(u - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(member.gradient(u), np.transpose(slopes), rtol=1e-6, atol=1e-6)
    for method in (member, member.gradient):
        np.testing.assert_array_equal(method(u[13:14]), method(u)[13:14])


def test_growing_finds_products_of_inputs_that_have_no_effect_alone():
    def twisted(u):
        return (u[:, 0] - 0.5) * (u[:, 3] - 0.5) + u[:, 1] ** 3

    found = grow(U, twisted(U), 50)
    np.testing.assert_allclose(found(T), twisted(T), atol=1e-9)
    assert 2 not in found.input


@pytest.mark.parametrize(
    "f",
    [
        lambda u: np.sin(np.pi * u[:, 0] * u[:, 1]) + u[:, 2],
        lambda u: np.sin(6 * u[:, 0] - 3) * (1 + 8 * (2 * u[:, 1] - 1) ** 6),  # steps can patch it
    ],
)
def test_growing_follows_a_smooth_interaction_to_high_degrees(f):
    found = grow(U[:300], f(U[:300]), 150)
    assert np.std(found(T) - f(T)) < 1e-6 * f(T).std()


def test_growing_finds_a_jump_within_the_gap_between_the_runs():
    def jump(u):
        return u[:, 0] + 2 * ((u[:, 1] > 0.3) & (u[:, 2] < 0.6))

    found = grow(U, jump(U), 50)
    wrong, unsure = abs(found(T) - jump(T)) > 1e-9, found.variance(T) > 0
    assert not (wrong & ~unsure).any()
    assert unsure.mean() < 0.02


def test_a_member_that_went_astray_is_refitted_to_its_own_runs_with_the_best_terms():
    def twisted(u):
        return u[:, 0] ** 3 * u[:, 1] - u[:, 2] * u[:, 3]

    runs = [(u, twisted(u)) for u in np.array_split(U, 3)]
    runs[1] = runs[1][0], runs[1][1] + 5
    members = [grow(*each, most) for each, most in zip(runs, (50, 2, 50), strict=True)]
    assert np.std(members[1](U) - twisted(U)) > 0.01
    found = rescued(members, runs)
    np.testing.assert_allclose(found[1](U), twisted(U) + 5, atol=1e-6)
    np.testing.assert_allclose(found[0](U), twisted(U), atol=1e-6)


def test_growing_finds_almost_nothing_in_noise_and_no_jump_in_a_smooth_function():
    assert len(grow(U, np.random.default_rng(1).standard_normal(len(U)), 200).terms) <= 3
    assert (grow(U, wave(U), 200).degree > 0).all()
