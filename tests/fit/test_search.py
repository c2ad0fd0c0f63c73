"""Kinds of simulator on which one greedy path from one start goes badly wrong."""

import numpy as np
import pytest
from scipy.stats import qmc

from benchmarks.league.catalogue import chosen
from dask_svecchia import EmulatorWarning, ScaledVecchia, load
from dask_svecchia.fit import stages
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap, Warp
from dask_svecchia.simulators import borehole

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.EmulatorWarning")


def design(runs, inputs, seed=0):
    return qmc.LatinHypercube(inputs, seed=seed).random(runs)


def error(gp, f, T):
    return np.sqrt(np.mean((gp.predict(T) - f(T)) ** 2)) / f(T).std()


def fitted(f, X, **settings):
    return ScaledVecchia(n_jobs=1, **settings).fit(X, f(X))


def odds(u):
    return u[:, 0] / (u[:, 0] + (1 - u[:, 0]) * np.exp(-4 * u[:, 1] * (0.2 + u[:, 2])))


def conversion(u):
    return 1 - (1 - u[:, 0]) * np.exp(-(0.5 + 2.5 * u[:, 1]) * u[:, 2])


def adsorption(u):
    return 5 * u[:, 0] * u[:, 1] / (1 + 5 * u[:, 0] * u[:, 1] + u[:, 2])


@pytest.mark.parametrize("f", [odds, conversion, adsorption])
@pytest.mark.parametrize("effort", ["quick", "standard"])
def test_no_transform_runs_wild(f, effort):
    X, T = design(300, 3), design(2000, 3, 1)
    gp = fitted(f, X, effort=effort)
    assert error(gp, f, T) < error(fitted(f, X, warping=None, nu=2.5), f, T)
    assert abs(gp.predict(T) - 0.5).max() < 0.6


def test_only_noise_carries_a_mean_far_from_its_median():
    output = OutputMap(0.0, 1.0, 0.0, 1.0, Warp(np.r_[10.0], np.r_[0.0], margin=2 / 3))
    location, scale = np.full(3, 0.6), np.array([0.01, 0.2, 1.0])
    exact, quiet, noisy = (
        Marginals(location, scale, each) for each in (output, output.tamed(0), output.tamed(0.2))
    )
    assert exact.mean[2] > 1000 * exact.quantile(0.5)[2]
    assert (quiet.mean < 1.15 * quiet.quantile(0.5)).all()
    assert quiet.mean[0] == exact.mean[0]
    assert noisy.mean[1] == exact.mean[1]
    np.testing.assert_array_equal(quiet.interval(), exact.interval())

    def mean(step):
        return Marginals(location + 2 * step, scale + step, quiet.output).mean

    slopes = quiet.mean_gradient(np.full((3, 1), 2.0), np.ones((3, 1)))[:, 0]
    np.testing.assert_allclose(slopes, (mean(1e-7) - mean(-1e-7)) / 2e-7, rtol=1e-5)


def test_queries_just_outside_the_runs_box_are_not_much_worse():
    ratios = []
    for seed in range(3):
        X, T = borehole.design(300, seed), borehole.uniform(4000, 9)
        errors = fitted(borehole, X).predict(T) - borehole(T)
        inside = ((X.min(axis=0) <= T) & (X.max(axis=0) >= T)).all(axis=1)
        ratios.append(np.sqrt(np.mean(errors[~inside] ** 2) / np.mean(errors[inside] ** 2)))
    assert max(ratios) < 10


@pytest.mark.parametrize(("rate", "runs", "inputs"), [(40, 100, 2), (60, 300, 2), (35, 120, 5)])
def test_a_wave_is_not_taken_for_noise(rate, runs, inputs):
    def wave(u):
        return (1 + u[:, 0]) * np.sin(rate * u[:, -1])

    assert error(fitted(wave, design(runs, inputs)), wave, design(1000, inputs, 1)) < 0.01


def test_the_search_of_few_runs_hardly_depends_on_the_seed():
    def powers(u):
        return 3 - np.prod((0.4 + 1.6 * u) ** [2, 1, -1, 0.5], axis=1)

    X, T = design(80, 4), design(500, 4, 1)
    errors = [error(fitted(powers, X, random_state=seed), powers, T) for seed in range(3)]
    assert max(errors) < min(2 * min(errors), 1e-4)


def window(u):
    return (1 + u[:, 3]) * (abs(u[:, :3] - 0.5) < 0.3).all(axis=1)


def saw(u):
    return 3.3 * u[:, 0] % 1 + u[:, 1] * (2.6 * u[:, 1] % 1)


@pytest.mark.parametrize(("f", "inputs", "trees"), [(window, 4, 0.16), (saw, 2, 0.2)])
def test_jumps_are_found_as_well_as_boosted_trees_find_them(f, inputs, trees, tmp_path):
    gp, T = fitted(f, design(1000, inputs)), design(2000, inputs, 1)
    assert error(gp, f, T) < trees
    gp.save(tmp_path / "model")
    np.testing.assert_array_equal(load(tmp_path / "model").predict(T), gp.predict(T))


def test_a_process_does_not_follow_the_noise_that_a_trend_leaves():
    def mean(u):
        return np.sin(9 * u).sum(axis=1)

    X = design(500, 8)
    y = mean(X) + 0.1 * np.random.default_rng(0).standard_normal(len(X))
    gp = ScaledVecchia(n_jobs=1, warping="inputs", nu=1.5).fit(X, y)
    assert gp.fits_[0].process.model.added_nugget > 0
    assert gp.summary().outputs["y"]["noise_std"] > 0.03
    assert np.std(gp.predict(X) - mean(X)) < 0.07


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("waves-j", 0.05),  # the likeliest short start leads nowhere
        ("ishigami-grid-300", 0.05),  # on a grid, neighbours and all the runs part between levels
        ("saturating-l", 0.15),  # far from one-at-a-time runs, caution must not skew a warped mean
        ("ridge-b", 0.01),  # the likeliest of 30 runs, with which its rivals disagree
    ],
)
def test_hard_cases_of_the_league(name, most):
    X, y, T, _, truth = chosen([name])[0].data
    mean = ScaledVecchia(n_jobs=1).fit(X, y).predict_marginals(T).mean
    assert np.sqrt(np.mean((mean - truth) ** 2)) < most * truth.std()


def test_a_map_with_nearly_as_many_parameters_as_runs_is_warned_of():
    X = np.random.default_rng(0).random((60, 10))
    with pytest.warns(EmulatorWarning, match="parameters for 60 runs"):
        ScaledVecchia(n_jobs=1, warping="linear").fit(X, np.sin(4 * X).sum(axis=1))


def test_codes_are_predicted_at_their_levels_and_not_between():
    heights = np.array([0.62, 1.0, 0.6, 0.8, 0.0, 0.1])

    def f(x):
        return np.sin(3 * x[:, 0] + 2 * heights[x[:, 1].astype(int)])

    X, T = (
        np.column_stack([u[:, 0], u[:, 1] * 6 // 1]) for u in (design(90, 2), design(300, 2, 1))
    )
    assert error(fitted(f, X), f, T) < 1e-3


def test_runs_in_a_rougher_region_call_for_a_refit_and_get_a_new_search(tmp_path):
    def f(u):
        return (
            np.sin(3 * u[:, 1])
            + u[:, 0]
            + abs(u[:, 0] - 0.9) * (u[:, 0] > 0.85) * 30 * (u[:, 0] - 0.85)
        )

    X, T = design(400, 2), design(1000, 2, 1)
    calm = X[:, 0] < 0.85
    fitted(f, X[calm][:250]).save(tmp_path / "model")
    gp = load(tmp_path / "model").update(X[calm][250:], f(X[calm][250:]))
    assert not gp.summary().outputs["y"]["outgrown"]
    for rows in np.array_split(X[~calm], 2):
        with pytest.warns(EmulatorWarning, match="added runs are unlike.*refit=True"):
            gp.update(rows, f(rows))
    assert "--refit" in gp.summary().outputs["y"]["next"]
    gp = load(tmp_path / "model").update(
        rest := np.vstack([X[calm][250:], X[~calm]]), f(rest), refit=True
    )
    assert not gp.summary().outputs["y"]["outgrown"]
    assert error(gp, f, T) < 2 * error(fitted(f, X), f, T)


def test_many_runs_are_raced_on_few_and_a_faint_input_still_shows(monkeypatch):
    def f(x):  # the third input is faint, and the fourth idle
        return np.sin(3 * x[:, 0]) * np.exp(x[:, 1]) + 1e-3 * x[:, 2]

    found, search = [], stages.search
    monkeypatch.setattr(stages, "search", lambda *a: found.append(search(*a)) or found[0])
    X, T = np.split(np.random.default_rng(0).random((4500, 4)), [4000])
    gp = fitted(f, X, effort="quick")
    assert gp.summary().outputs["y"]["estimated_from"] == found[0][2]
    assert np.std(gp.predict(T) - f(T)) < 1e-5
