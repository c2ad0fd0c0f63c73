"""Each goal, against an answer that is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import EmulatorWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

SQUARE = {"a": [0, 1], "b": [0, 1]}
POINTS = pd.DataFrame(np.random.default_rng(0).random((4000, 2)), columns=["a", "b"])


def plan_of(function, goal, runs, inputs=SQUARE, **keys):
    simulator = {"function": function} | keys.pop("simulator", {})
    return {"inputs": inputs, "simulator": simulator, "goal": goal, "runs": runs} | keys


def error(model, truth, points=POINTS):
    y = truth(**points)
    return np.sqrt(np.mean((model.predict(points) - y) ** 2)) / np.std(y)


def test_accuracy_is_reached_with_a_larger_budget_and_keeps_out_of_a_crash(run):
    def hill(a, b):
        return np.where(a + b > 1.6, np.nan, np.sin(5 * a) + b * np.cos(4 * b))

    short = run(plan_of(lambda a, b: hill(a, b), {"accuracy": 0.01}, 16))
    assert short.stopped == "budget" and len(short.runs) == 16 and "raise runs" in short.verdict
    campaign = run(plan_of(lambda a, b: hill(a, b), {"accuracy": 0.01}, 200))
    pd.testing.assert_frame_equal(campaign.runs[:16], short.runs)
    assert campaign.reached and len(campaign.runs) < 100 and campaign.counts["failed"] < 12
    assert error(campaign.model, hill, POINTS.query("a + b < 1.5")) < 0.01
    last = campaign.progress.iloc[-1]
    assert last.runs == len(campaign.runs) and last.value <= 0.01 and last.tested >= 8
    assert "tests: 40" in campaign.verdict
    surer = run(plan_of(lambda a, b: hill(a, b), {"accuracy": 0.01, "tests": 40}, 200))
    pd.testing.assert_frame_equal(surer.runs[: len(campaign.runs)], campaign.runs)
    assert surer.reached and surer.progress.tested.iloc[-1] >= 40 and "tests:" not in surer.verdict


def test_runs_by_error_crowd_about_a_peak_and_beat_those_by_distance():
    def peak(a, b):
        return 1 / (1 + 150 * ((a - 0.3) ** 2 + (b - 0.6) ** 2))

    def fit(x):
        return sv.ScaledVecchia(effort="quick", nu=2.5, warping=None).fit(x, peak(**x))

    first = sv.latin_hypercube(SQUARE, 60)
    far, near = (sv.next_runs(fit(first), 25, by=by) for by in ("distance", "error"))
    assert peak(**near).mean() > 2 * peak(**far).mean()
    worse, better = (error(fit(pd.concat([first, each])), peak) for each in (far, near))
    assert better < 0.6 * worse


def test_a_goal_about_no_output_stops_at_the_first_runs(run):
    plan = plan_of(lambda a, b: {"lift": a}, {"optimize": {"lfit": "max"}}, 900, initial=800)
    with pytest.raises(InputError, match=r"goal\.optimize: .*lift"):
        run(plan)
    assert len(pd.read_csv("out/runs.csv")) < 200


@pytest.mark.slow
def test_noise_and_sameness_are_never_taken_for_accuracy(run):
    def noisy(a, b, seed):
        return a + b + np.random.default_rng(seed).normal(0, 0.1)

    with pytest.warns(EmulatorWarning, match="noise of y alone"):
        assert run(plan_of(noisy, {"accuracy": 0.05}, 60, batch=20), "noisy").stopped == "budget"
    with pytest.warns(EmulatorWarning, match="same in every run"):
        assert run(plan_of(lambda a, b: 0.0, {"accuracy": 0.05}, 40), "flat").stopped == "budget"


@pytest.mark.slow
def test_accuracy_of_a_curve_with_levels_while_runs_overlap(run):
    def curve(a, metal):
        return {"heat": np.exp(-np.multiply.outer(a + (metal == "tin"), np.linspace(0, 2, 9)))}

    inputs = {"a": [0, 1], "metal": {"values": ["tin", "gold"]}}
    campaign = run(plan_of(curve, {"accuracy": 0.02}, 80, inputs, overlap=True))
    points = pd.DataFrame({"a": POINTS.a[:200], "metal": ["tin", "gold"] * 100})
    truth = curve(points.a.to_numpy(), points.metal.to_numpy())["heat"]
    misses = campaign.model.predict(points).heat_mean.to_numpy() - truth
    assert campaign.reached and np.mean(misses**2) < 0.02**2 * truth.var(axis=0).mean()
    assert not campaign.runs.duplicated(["a", "metal"]).any()


@pytest.mark.slow
def test_few_possible_runs_are_each_made_once(run):
    inputs = {"n": {"bounds": [1, 7], "kind": "whole"}, "m": {"values": [1, 2, 5]}}
    campaign = run(plan_of(lambda n, m: float((n * n * m) % 7), {"accuracy": 1e-4}, 99, inputs))
    runs = campaign.runs
    assert len(runs.drop_duplicates()) == 21 and not runs.duplicated()[12:].any()
    found = np.sqrt(np.mean((campaign.model.predict(runs) - runs.y) ** 2)) / runs.y.std()
    assert campaign.stopped == ("goal" if found < 1e-4 else "stuck")


@pytest.mark.slow
def test_an_optimum_on_a_limit(run):
    goal = {"optimize": {"mass": "min"}, "constraints": {"strength": [0.25, None]}}
    campaign = run(plan_of(lambda a, b: {"mass": a + b, "strength": a * b}, goal, 60))
    best = pd.read_csv("out/best.csv").iloc[0]
    assert campaign.reached and best.strength >= 0.25 and 1 <= best.mass < 1.01
    assert campaign.progress.value.dropna().is_monotonic_decreasing


@pytest.mark.slow
def test_a_front(run):
    def costs(a, b):
        return {"p": a**2 + (b - 0.5) ** 2, "q": (a - 1) ** 2 + (b - 0.5) ** 2}

    front = run(plan_of(costs, {"optimize": {"p": "min", "q": "min"}}, 26, batch=8)).result
    assert len(front) > 10 and np.ptp(front.a) > 0.6 and np.median(abs(front.b - 0.5)) < 0.03


@pytest.mark.slow
def test_a_chance_to_its_precision(run):
    goal = {"exceedance": {"output": "load", "above": 20, "precision": 0.2}}
    inputs = dict.fromkeys("ab", "norm:0:1")
    campaign = run(plan_of(lambda a, b: {"load": np.exp(0.6 * a + 0.8 * b)}, goal, 90, inputs))
    assert campaign.reached
    assert campaign.result.probability == pytest.approx(stats.norm.sf(np.log(20)), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.5, 9], ids=["a ring", "nothing"])
def test_a_match_stops_by_itself(run, value):
    seen = {"output": ["r"], "value": [value], "std": [0.01]}
    campaign = run(plan_of(lambda a, b: {"r": np.hypot(a, b)}, {"match": seen}, 200, batch=20))
    if value > 2:
        assert campaign.stopped == "stuck" and "Nothing remains" in campaign.verdict
        return
    assert campaign.reached and "no longer shrinks" in campaign.verdict
    assert campaign.result.fraction == pytest.approx(np.pi / 4 * (0.53**2 - 0.47**2), rel=0.25)
    assert campaign.runs.r[40:].between(0.46, 0.54).all()
    assert campaign.model.as_surrogate().size == len(campaign.runs) < 200
