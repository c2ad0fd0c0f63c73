"""Very many runs get a network for each region, where that is the better trend."""

from itertools import count

import numpy as np
import pytest

import dask_svecchia as sv
from dask_svecchia.errors import silenced
from dask_svecchia.fit.checkpoint import KeptStage
from dask_svecchia.fit.learning import regional, screening, search
from dask_svecchia.fit.learning.learners import Networks, RegionalNetworks
from dask_svecchia.fit.learning.regional import divided, joined, rows_of
from dask_svecchia.model.codec import decode, encode
from dask_svecchia.model.terms.learned import Features, Learned
from dask_svecchia.model.terms.network import Network

U = np.random.default_rng(0).random((4000, 3))
DIVISION = divided(U, np.array([2.0, 1.0, 0.0]), 7)


def network(seed, size=1.0):
    generator, shapes = np.random.default_rng(seed), [(4, 8), (8, 8), (8, 8), (8, 1)]
    layers = tuple(generator.normal(0, 0.5, shape).astype(np.float32) for shape in shapes)
    return Network(np.full(3, 0.5), np.ones(3), float(seed), size, layers)


def test_regions_are_alike_in_size_and_cut_only_what_matters():
    own = [*rows_of(DIVISION, U, np.arange(4000), 0.5)]
    assert [*map(len, own)] == pytest.approx([4000 / 7] * 7, abs=3)
    assert len(np.unique(np.concatenate(own))) >= 3994  # a run may lie on a border
    assert all(np.ptp(U[rows, 2]) > 0.95 > np.ptp(U[rows, 0]) for rows in own)
    assert divided(U, np.zeros(3), 7) is None


def test_each_network_counts_just_where_it_was_trained():
    total = np.zeros(4000)
    for k, rows in enumerate(rows_of(DIVISION, U, np.arange(4000))):
        weight = joined(DIVISION, (network(i == k, 0.0) for i in count()))(U)
        assert not np.delete(weight, rows).any() and np.mean(weight[rows] > 0) > 0.99
        total += weight
    np.testing.assert_allclose(total, 1, rtol=1e-12)


def test_the_gradient_is_that_of_the_values_across_borders_too():
    member = decode(encode(joined(DIVISION, map(network, count()))))
    slopes = [(member(U + step) - member(U - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(member.gradient(U), np.transpose(slopes), rtol=1e-5, atol=1e-5)
    assert member(U[:1]) == member(U)[0] and member.facts() == {"regions": 7}


def creased(x):
    waves = abs(np.sin(5 * x[:, 0] + 3 * x[:, 1] ** 2)) + abs(np.cos(7 * x[:, 1] - 2 * x[:, 0]))
    return waves * (1 + 0.2 * np.sin(3 * x[:, 2:]).sum(axis=1))


@pytest.fixture
def fit(monkeypatch):
    """With the sizes of a million runs shrunk to suit 12,000, and networks as the learner."""
    monkeypatch.setattr(regional, "FEWEST_RUNS", 10_000)
    monkeypatch.setattr(regional, "_COUNT", 73)
    monkeypatch.setattr(regional, "_WORK", 6e5)
    monkeypatch.setattr(regional, "_WIDTH", 24)
    monkeypatch.setattr(Networks, "_WIDTHS", (24,) * 6)
    monkeypatch.setattr(Networks, "_WORK", (1.6e6 * Networks._SHARE,) * 6)

    def learner(problem, plain, *_):
        return [(Networks(Features(plain.model.parameters, True), problem.extent.size, 1, 1), 0.5)]

    def fitted(x, y, executor=None, **more):
        model = sv.ScaledVecchia(n_fit=300, m_fit=10, m_predict=20, n_jobs=1, **more)
        with silenced():
            return model.fit(x, y, executor=executor)

    monkeypatch.setattr(search, "most_promising", learner)
    return fitted


X, T = np.split(np.random.default_rng(1).random((13_000, 6)), [12_000])


def regions(model):
    learned = model.fits_[0].process.model.term(Learned)
    return learned and learned.facts()["learned_trend"].get("regions")


@pytest.mark.slow
def test_a_rough_simulator_gets_the_same_regions_wherever_the_fit_runs(
    fit, cluster_executor, tmp_path, monkeypatch
):
    model = fit(X, creased(X))
    mean, std = model.predict(T, return_std=True)
    assert regions(model) == 8 and "each of 8 regions" in " ".join(
        model.summary().details().split()
    )
    assert 0.92 < np.mean(abs(mean - creased(T)) < 1.96 * std) < 0.98

    kept, write = [], KeptStage.write

    def interrupted(stage, entries):
        write(stage, entries)
        if stage.path and stage.path.stem.endswith("region"):
            kept.append(stage.path.stem)
            if len(kept) == 4:
                raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(KeptStage, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fit(X, creased(X), cell_size=4000, work_dir=tmp_path)
    resumed = fit(X, creased(X), cluster_executor, cell_size=4000, work_dir=tmp_path)
    resumed.save(tmp_path / "model")
    np.testing.assert_array_equal(sv.load(tmp_path / "model").predict(T), mean)

    monkeypatch.setattr(regional, "FEWEST_RUNS", 10**6)
    assert np.std(mean - creased(T)) < 1.1 * np.std(fit(X, creased(X)).predict(T) - creased(T))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["noise", "grid"])
def test_noise_and_grids_keep_networks_of_all_the_runs(fit, case, monkeypatch):
    found = []
    monkeypatch.setattr(search, "regional", lambda *given: found.append(regional.regional(*given)))
    x = X.round(1) if case == "grid" else X
    fit(x, creased(x) + np.random.default_rng(2).normal(0, 0.3 * (case == "noise"), len(x)))
    assert found == [None]


@pytest.mark.slow
@pytest.mark.parametrize(("behind", "tried"), [(1.5, True), (10.0, False)])
def test_regions_are_tried_where_one_network_would_lose(fit, behind, tried, monkeypatch):
    """So more runs, which sharpen the process, do not cost it its trend."""
    learners = []
    monkeypatch.setattr(search, "most_promising", screening.most_promising)
    monkeypatch.setattr(screening._Screening, "rungs", lambda *_: iter([(behind, 1.0, False)]))
    monkeypatch.setattr(search, "regional", lambda _, each, *__: learners.append(type(each)))
    model = fit(X, creased(X))
    assert learners == [RegionalNetworks] * tried
    assert not model.fits_[0].process.model.term(Learned)  # as no regions were found
