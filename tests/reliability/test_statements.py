"""A fit says only what is true of mean responses, tails, verdicts, wild runs and fidelities."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import integrate, stats

import dask_svecchia as sv
from benchmarks import statements
from benchmarks.statements import CASES, cheap, facts_of, fitted, points, surface
from dask_svecchia.cli import main
from dask_svecchia.fit.tails import fit_tails
from dask_svecchia.fit.variance_correction import fit_correction
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.tails import Tails
from dask_svecchia.model.transforms import OutputMap
from dask_svecchia.model.variance_correction import Moments
from dask_svecchia.summary.verdict import percent

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("noise", "seed"), [("exponential", 1), pytest.param("lognormal", 0, marks=slow)]
)
def test_the_mean_response_is_the_mean_and_not_the_median(noise, seed):
    found = statements.skewed_noise(noise, seed)
    assert 0.85 < found["mean / truth"] < 1.2 and 0.85 < found["effects / truth"] < 1.2
    assert found["covered"] > 0.9 and found["its miss, in deviations"] < 2


@slow
@pytest.mark.parametrize("case", ["noise: steep", "noise: window"])
def test_the_mean_response_is_covered_under_an_even_noise(case):
    assert CASES[case](0)["covered"] > 0.9


def test_noise_does_not_lower_the_grade():
    found = CASES["noise: 1,000 runs"](0)
    assert found["called good"] and 0.5 < found["graded / real"] < 2.5


@pytest.mark.parametrize("tails", [Tails(0.6), Tails(0.9, 0.8)])
def test_a_law_with_tails_is_johnsons(tails):
    shape = stats.johnsonsu(-np.arctanh(tails.skew) / tails.weight, 1 / tails.weight)
    scale = 3 / shape.std()
    truth = stats.johnsonsu(*shape.args, loc=2 - scale * shape.mean(), scale=scale)
    y = np.array([-9.0, 1.0, 2.5, 20.0])
    law = Marginals(np.full(4, 2.0), np.full(4, 3.0), OutputMap(0.0, 1.0, 0.0, 1.0), tails=tails)
    np.testing.assert_allclose(law.quantile(0.995), truth.ppf(0.995))
    np.testing.assert_allclose(law.log_density(y), truth.logpdf(y))
    np.testing.assert_allclose(law.standardized(y), stats.norm.ppf(truth.cdf(y)))
    below = integrate.quad(lambda t: truth.cdf(t) ** 2, -np.inf, 2.5)[0]
    above = integrate.quad(lambda t: truth.sf(t) ** 2, 2.5, np.inf)[0]
    assert law.crps(y)[2] == pytest.approx(below + above, rel=1e-3)
    assert stats.kstest(law.sample(2000).ravel(), truth.cdf).pvalue > 0.01


def test_tails_are_heavy_only_where_errors_call_for_them():
    generator = np.random.default_rng(0)
    assert fit_tails(generator.standard_normal(4000), noisy=0.0).weight < 0.35
    errors = generator.standard_t(4, 24_000) / np.sqrt(2)
    reach = fit_tails(errors[:4000], noisy=1.0)(stats.norm.ppf(0.995))
    assert np.mean(abs(errors[4000:]) < 2.576) < 0.983 < np.mean(abs(errors[4000:]) < reach)


def test_coverage_is_from_runs_that_did_not_set_it():
    """Odd runs err three times as much, which the correction from the even ones cannot know."""
    n = 1000
    errors = np.random.default_rng(0).standard_normal(n) * np.tile([1, 3], n // 2)
    zeros, ones = np.zeros(n), np.ones(n)
    moments = Moments(zeros, ones, zeros, zeros, np.ones((n, 4)), np.full((n, 1), 0.5), zeros)
    found = fit_correction("global", moments, errors, np.arange(n))
    assert [each.factor for each in found.halves] == pytest.approx([9, 1], rel=0.2)
    assert found.whole.factor == pytest.approx(5, rel=0.2)


def test_a_headline_agrees_with_its_figures_and_names_the_worst_run():
    X = points(np.random.default_rng(0), 60)
    y = surface(X) + 40.0 * (X.index == 7)
    facts = facts_of(fitted(X, y, nu=2.5, warping=None, calibration="global"))
    accuracy, held = facts["verdict"]["accuracy"], facts["held_out"]
    assert accuracy["grade"] == "poor" and "row 7 " in accuracy["evidence"]
    assert percent(held["rmse"] / held["output_std"]) in accuracy["evidence"]


@pytest.mark.parametrize(
    "case", ["wild: 9.7", *(pytest.param(f"wild: {n}", marks=slow) for n in (4731.7, "twenty"))]
)
def test_wild_runs_are_named_and_dropped_on_request(case):
    found = CASES[case](1)
    assert found["named"] and not found["called good"] and found["rmse once dropped"] < 1e-4


@pytest.mark.parametrize(
    ("runs", "count", "size"), [(6000, 1, 0.3), (6000, 1, 1e6), (6000, 100, 20.0), (70_000, 3, 1.0)]
)
def test_wild_runs_are_named_among_many(runs, count, size):
    """They may be among those that the parameters are estimated from, or not."""
    generator = np.random.default_rng(count)
    y = np.array(surface(X := points(generator, runs)))
    wild = np.sort(generator.choice(runs, count, replace=False))
    y[wild] += size * generator.uniform(1, 2, count) * generator.choice([1, 1, -1], count)
    gp = sv.ScaledVecchia(effort="quick", n_jobs=1).fit(X, y)
    assert gp.fits_[0].record.outliers == tuple(wild)


def test_a_real_peak_is_not_dropped():
    assert CASES["wild: a real peak"](0)["runs dropped"] == 0


def test_wild_runs_and_the_best_fidelity_in_the_shell(tmp_path):
    generator = np.random.default_rng(0)
    X, G = points(generator, 80), points(generator, 10)
    runs = pd.concat([X.assign(mesh=0.1, y=cheap(X)), G.assign(mesh=0.01, y=surface(G))])
    runs.iloc[5, -1] += 47.3
    runs.to_csv(tmp_path / "runs.csv", index=False)
    words = "--fidelity mesh --best-fidelity 0.01 --outliers drop --effort quick --json"
    files = [str(tmp_path / name) for name in ("runs.csv", "model.zarr")]
    result = CliRunner().invoke(main, ["fit", *files, *words.split()])
    fidelity = json.loads(result.stdout)["outputs"]["y"]["fidelity"]
    assert fidelity["lower"]["outliers"] == [5]
    model, T = sv.load(files[1]), points(generator, 200)
    assert np.std(model.predict(T) - surface(T)) < 0.01 and "0.01" in str(model.summary())


def test_named_inputs_draw_no_alarm(tmp_path):
    X = points(np.random.default_rng(0), 100)
    X.assign(c=X.a**2 + X.b, y=surface(X)).to_csv(tmp_path / "runs.csv", index=False)
    gp = sv.ScaledVecchia(effort="quick", n_jobs=1)
    assert "like results" in facts_of(gp.fit(sv.open_runs(tmp_path / "runs.csv")))["doubts"][0]
    named = sv.open_runs(tmp_path / "runs.csv", inputs=["a", "b", "c"])
    assert not facts_of(gp.fit(named))["doubts"]


def test_a_wave_of_our_own_draws_no_alarm():
    X = points(np.random.default_rng(0), 100)
    gp = fitted(X, X.b - X.a**2, effort="quick")
    wave = sv.history_match(gp, pd.DataFrame({"value": [0.1], "std": [0.003]})).sample(80)
    assert not facts_of(fitted(wave, surface(wave), effort="quick"))["doubts"]


def test_the_best_fidelity_is_doubted_if_it_has_the_most_runs():
    assert CASES["fidelity: 4mm, 1mm"](0)["order doubted"]
    named = CASES["fidelity: 1mm named"](0)
    assert not named["order doubted"] and named["rmse"] < 1e-3


@pytest.mark.parametrize("case", ["a < 0.35", "category"])
def test_queries_far_from_the_good_runs_are_covered_and_flagged(case):
    found = CASES[f"fidelity: {case}"](0)
    assert found["covered"] > 0.9 and found["flagged"] > 0.9


@pytest.mark.parametrize("case", ["two good runs", "curved link"])
def test_a_doubtful_link_is_covered(case):
    assert CASES[f"fidelity: {case}"](0)["covered"] > 0.9


def test_the_units_of_a_cheap_level_do_not_matter():
    assert CASES["fidelity: other units"](0)["rmse"] < 1e-4
