"""The league's cases, its record of results, its workers and its report."""

import os
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from benchmarks.league import catalogue, entrants, report, runner
from benchmarks.league.cases import Noise, Recipe
from benchmarks.league.designs import DESIGNS
from benchmarks.league.equations import SYSTEMS, solve
from benchmarks.league.families import FAMILIES
from benchmarks.league.formulas import hill
from benchmarks.league.results import Fit, Results

STAND_IN = '''
"""Predicts the runs' mean with their deviation, and misbehaves on request."""
import os, types, warnings
import numpy as np
from statistics import NormalDist

class EmulatorWarning(UserWarning):
    pass

class ScaledVecchia:
    def __init__(self, n_jobs, random_state, trouble=None):
        self.trouble = trouble if random_state == 1 else None

    def fit(self, X, y):
        print("which is no answer")
        if self.trouble == "fail":
            raise ValueError("singular")
        if self.trouble == "warn":
            warnings.warn("look again", EmulatorWarning)
        if self.trouble == "exit":
            os._exit(3)
        if isinstance(self.trouble, int):
            os.kill(os.getpid(), self.trouble)
        self.X, self.centre, self.std = X, np.nan if self.trouble == "nan" else y.mean(), y.std()
        return self

    def predict_marginals(self, T, noise=True):
        if (T > self.X.max(axis=0)).any():
            warnings.warn("outside the box", EmulatorWarning)
        mean, half = np.full(len(T), self.centre), lambda p: NormalDist().inv_cdf((1 + p) / 2)
        return types.SimpleNamespace(
            mean=mean,
            crps=lambda y: abs(y - mean),
            interval=lambda p: (mean - half(p) * self.std, mean + half(p) * self.std),
        )

    def summary(self):
        return types.SimpleNamespace(outputs={"y": {"held_out": {"rmse": self.std}}})
'''

CASE = Recipe(hill, 2, 40).case("hill", "test")


@pytest.fixture(scope="module")
def league():
    return list(catalogue.cases())


@pytest.fixture
def checkout(tmp_path):
    (package := tmp_path / "checkout" / "dask_svecchia").mkdir(parents=True)
    (package / "__init__.py").write_text(STAND_IN)
    return package.parent


def enter(name, checkout):
    return entrants.enter([name], checkout.parent / "code", checkout)[0]


def test_the_cases_cover_the_stated_ranges(league):
    generated = [case for case in league if case.family in FAMILIES]
    runs, inputs = np.array([case.data.X.shape for case in generated]).T
    assert len(generated) >= 200 and len({case.name for case in league}) == len(league)
    assert (runs.min(), runs.max(), inputs.min(), inputs.max()) == (30, 10_000, 1, 50)
    assert {case.design for case in generated} == set(DESIGNS)
    assert {case.noise for case in generated} == {"none", "even", "varying", "relative"}
    offsets = [case.data.y.mean() / case.data.y.std() for case in generated]
    assert min(offsets) < -100 and max(offsets) > 100


def test_no_case_is_degenerate(league):
    for case in league:
        assert all(np.isfinite(array).all() for array in case.data), case.name
        assert len(np.unique(case.data.y)) > 5, case.name
        assert case.data.mean.std() > 1e-3 * abs(case.data.mean.mean()), case.name
        assert (case.noise == "none") == np.array_equal(case.data.new, case.data.mean), case.name


def test_a_case_depends_on_its_name_alone(league, monkeypatch):
    digests = {case.name: case.digest for case in league}
    assert len(set(digests.values())) == len(league)
    monkeypatch.setattr(catalogue, "_SIZES", {"new": (30, 2, 2)} | catalogue._SIZES)
    for case in reversed(catalogue.chosen(["*-h", "odds"])):
        assert case.digest == digests[case.name]


def test_some_inputs_are_idle():
    u, idle = np.random.default_rng(0).random((1, 6)), []
    for name in "abcdefghijkl":
        function = catalogue.generated(name, FAMILIES["oscillatory"], 30, 6, 6).function
        idle.append(np.isclose(function(u + 0.1 * np.eye(6)), function(u), 0, 1e-12).sum())
    assert min(idle) == 0 < max(idle) < 6


@pytest.mark.parametrize("kind", ["even", "varying", "relative"])
def test_noise_leaves_the_mean_response_alone(kind):
    generator = np.random.default_rng(0)
    u, normals = generator.random((100_000, 1)), generator.standard_normal(100_000)
    noisy = Noise(kind, 0.5).added(np.full(len(u), 2.0), u, 1.0, normals)
    assert noisy.mean() == pytest.approx(2, abs=0.01) and noisy.std() > 0.3


def test_cases_are_chosen_by_pattern_and_the_short_part_has_every_family(league, tmp_path):
    short = catalogue.chosen([], tmp_path, short=True)
    assert {case.name for case in short} == set(catalogue.SHORT)
    assert {case.family for case in short} == {case.family for case in league} | {"real"}
    assert [case.name for case in catalogue.chosen(["wave-*"])] == ["wave-40", "wave-60"]
    assert {case.design for case in catalogue.chosen(["grid"])} == {"grid"}
    with pytest.raises(LookupError, match="--data"):
        catalogue.chosen(["odds", "hubble"])


@pytest.mark.parametrize("name", SYSTEMS)
def test_equations_are_solved_as_scipy_solves_them(name):
    system = SYSTEMS[name]
    low, high = np.array(system.ranges).T
    rows = np.vstack([high, np.random.default_rng(0).uniform(low, high, (3, 5))])
    for (end, a, b, *rates), found in zip(rows, solve(system, rows), strict=True):
        solution = solve_ivp(
            lambda t, y, *r: system.slope(*y, *r),
            (0, end),
            [a, b],
            args=rates,
            rtol=1e-9,
            atol=1e-11,
        )
        assert found == pytest.approx(solution.y[1, -1], abs=2e-5)


def test_entrants_are_read_from_their_names():
    assert entrants.parse("plain") == ("tree", {"warping": None, "nu": 2.5})
    assert entrants.parse("main~2") == ("main~2", {})
    assert entrants.parse("v1:effort=quick,m_fit=9") == ("v1", {"effort": "quick", "m_fit": 9})
    with pytest.raises(entrants.EntrantError, match="effort=quick"):
        entrants.parse("nu==2")


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_commit_enters_with_its_own_code(checkout):
    git = ["git", "-C", checkout, "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for command in ("init -q", "add .", "commit -q --no-gpg-sign -m first"):
        subprocess.run([*git, *command.split()], check=True)
    (checkout / "dask_svecchia" / "__init__.py").write_text("edited = True")
    assert (enter("HEAD", checkout).code / "dask_svecchia/__init__.py").read_text() == STAND_IN
    with pytest.raises(entrants.EntrantError, match="history"):
        enter("missing", checkout)


def test_resuming_redoes_nothing_and_ignores_stale_or_torn_results(checkout, tmp_path):
    path, tree = tmp_path / "results.jsonl", enter("tree", checkout)
    fits = [Fit(CASE, tree, seed) for seed in range(3)]
    for fit in fits:
        Results(path).add(fit, {"error": 0.5})
    assert not Results(path).missing([Fit(CASE, enter("tree", checkout), 0), *fits])

    path.write_bytes(path.read_bytes()[:-9])
    assert Results(path).missing(fits) == fits[2:]
    Results(path).add(fits[2], {"error": 0.25})
    assert Results(path).table(fits)["error"].tolist() == [0.5, 0.5, 0.25]

    other_settings = enter("plain", checkout)
    (checkout / "dask_svecchia" / "more.py").write_text("")
    stale = [
        Fit(Recipe(hill, 2, 41).case("hill", "test"), tree, 0),
        Fit(CASE, other_settings, 0),
        Fit(CASE, enter("tree", checkout), 0),
    ]
    assert Results(path).missing(stale) == stale and Results(path).table(stale).empty


def test_workers_run_the_entrants_code_and_no_trouble_stops_them(checkout, tmp_path):
    troubles = ("warn", "fail", "nan", "exit")
    fits = [Fit(CASE, enter(f"trouble={each}", checkout), k) for each in troubles for k in (1, 2)]
    results = Results(tmp_path / "results.jsonl")
    assert len(list(runner.run(fits, results, 2))) == len(fits) and not results.missing(fits)

    table = report.prepared(results.table(fits))
    troubled, calm = (table[table["seed"] == seed] for seed in (1, 2))
    miss = CASE.data.mean - CASE.data.y.mean()
    assert np.allclose(calm["error"], np.sqrt(np.mean(miss**2)) / CASE.data.mean.std())
    assert np.allclose(calm["cover 50"], np.mean(abs(miss) < 0.67449 * CASE.data.y.std()))
    assert troubled["warned"].tolist() == [True, False, False, False] and not calm["warned"].any()
    assert troubled["error"].tolist()[1:] == [report.WORST] * 3
    assert "ValueError: singular" in report.report(results.table(fits), "trouble=fail")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_killed_worker_is_no_failure_of_its_fit(checkout, tmp_path):
    entrant = enter(f"trouble={int(signal.SIGTERM)}", checkout)
    fits, path = [Fit(CASE, entrant, seed) for seed in range(2)], tmp_path / "results.jsonl"
    with pytest.raises(runner.Stopped):
        list(runner.run(fits, Results(path), 1))
    assert Results(path).missing(fits) == fits[1:]


def test_code_from_elsewhere_is_refused(tmp_path):
    fit = Fit(CASE, entrants.Entrant("empty", tmp_path, {}), 0)
    with pytest.raises(entrants.EntrantError, match="imported"):
        list(runner.run([fit], Results(tmp_path / "results.jsonl"), 1))


def planted():
    """Every error is 0.01, but for one bad seed and for a case that all fit to rounding."""
    rows = [
        {"case": case, "entrant": entrant, "seed": seed, "error": 0.01}
        for case in ("a", "bad", "c", "exact")
        for entrant in entrants.USUAL
        for seed in range(3)
    ]
    labels = {"family": "f", "design": "grid", "noise": "none", "runs": 30, "inputs": 2}
    table = pd.DataFrame(rows).assign(**labels, crps=0.01, warned=False, **{"cover within": 0.95})
    own = table["entrant"] == "tree"
    table.loc[table["case"] == "exact", "error"] = np.where(own, 1e-6, 1e-12)[
        table["case"] == "exact"
    ]
    bad = own & (table["case"] == "bad") & (table["seed"] == 1)
    table.loc[bad, ["error", "cover within"]] = 40.96, 0.5
    return table


def test_the_report_ranks_a_planted_bad_case_first():
    blocks = report.report(planted(), "tree").split("\n\n")
    for block in blocks[1:6]:
        title, _, first, *_ = block.splitlines()
        assert title.startswith("Worst cases") and first.startswith("bad")
    assert blocks[-1].startswith("8 of 12 fits have exactly the figures of d49b676")


def test_ratios_are_geometric_and_tiny_errors_count_as_equal():
    fits = report.prepared(planted())
    beside = report.overall(fits, "tree").loc["plain"]
    assert beside["error"] == pytest.approx(2) and beside["over 10x"] == 1  # 4096 is 2 to the 12th
    assert report.seed_spread(fits)["over 10x, %"].tolist() == [25, 0, 0, 0]


def test_entrants_are_compared_on_the_cases_that_both_have():
    table = planted().query("not (entrant == 'plain' and case == 'bad')")
    beside = report.overall(report.prepared(table), "tree").loc["plain"]
    assert (beside["cases"], beside["error"]) == (3, 1)
    assert "Coverage" in report.report(table.query("entrant == 'plain' and seed == 0"), "plain")
