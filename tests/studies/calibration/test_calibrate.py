"""Posteriors against closed forms, and what a user is told of them."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import EmulatorWarning, InputError, StoreError, silenced
from dask_svecchia.progress import shown_on
from dask_svecchia.studies.sampling import population, stages
from tests.fits import plain

QUICK = {"particles": 200, "draws": 200}
BOX = dict.fromkeys("ab", (0, 1))


def closed_form(A, y, std, centre=0.0, width=np.inf):
    covariance = np.linalg.inv(A.T @ A / std**2 + np.eye(A.shape[1]) / width**2)
    return covariance @ (A.T @ y / std**2 + centre / width**2), covariance


def assert_agrees(draws, mean, covariance):
    deviations = np.sqrt(np.diag(covariance))
    assert (abs(draws.mean().to_numpy() - mean) < 0.1 * deviations).all()
    assert draws.std().to_numpy() == pytest.approx(deviations, rel=0.1)


@pytest.mark.filterwarnings("error")
def test_a_line_has_its_closed_form_evidence_and_predictions(line, seen):
    found = sv.calibrate(line, seen, distributions=dict.fromkeys("ab", stats.norm(0.5, 0.08)))
    A = np.c_[np.ones(4), seen.t]
    mean, covariance = closed_form(A, seen.value, 0.02, 0.5, 0.08)
    assert_agrees(found.draws, mean, covariance)
    evidence = stats.multivariate_normal(A @ [0.5, 0.5], 0.08**2 * A @ A.T + 0.02**2 * np.eye(4))
    assert found.log_evidence == pytest.approx(evidence.logpdf(seen.value), abs=0.3)
    summary = found.summary()
    assert (summary.ess > 1000).all() and found.emulator_share < 0.05
    assert summary.high.to_numpy() == pytest.approx(mean + 1.645 * summary["std"], abs=0.005)
    predicted, std = found.predict(pd.DataFrame({"t": [0.2, 0.7]}), return_std=True)
    B = np.array([[1, 0.2], [1, 0.7]])
    assert predicted == pytest.approx(B @ mean, abs=0.003)
    assert std == pytest.approx(np.sqrt(np.diag(B @ covariance @ B.T)), rel=0.15)
    assert np.array_equal(found.predict([0.2, 0.7]), predicted)


def test_listed_values_get_their_weights_and_a_fixed_one_stays(line, seen):
    values = np.array([0.57, 0.6, 0.64])
    found = sv.calibrate(line, seen, bounds={"a": 0.4}, kinds={"b": values.tolist()})
    odds = stats.norm.pdf(seen.value, 0.4 + np.outer(values, seen.t), 0.02).prod(axis=1)
    shares = [np.mean(found.draws.b == value) for value in values]
    assert shares == pytest.approx(odds / odds.sum(), abs=0.04)
    assert (found.draws.a == 0.4).all() and found.summary().loc["a", "std"] == 0


def test_models_share_parameters_by_name(line, seen):
    X = sv.latin_hypercube({"c": (0, 1), "b": (0, 1)}, 20)
    other = plain(nu=np.inf).fit(X, (X.c - X.b).rename("y"))
    row = pd.DataFrame({"output": ["other:y"], "value": -0.1, "std": 0.02})
    table = pd.concat([seen.assign(output="line:y"), row])
    found = sv.calibrate({"line": line, "other": other}, table)
    A = np.r_[np.c_[np.ones(4), seen.t, np.zeros(4)], [[0, -1, 1]]]
    assert_agrees(found.draws[["a", "b", "c"]], *closed_form(A, table.value, 0.02))
    assert found.predict({"t": 0.5})["other"] == pytest.approx(-0.1, abs=0.01)


def test_a_curve_with_gaps(curves):
    x = curves.basis_.mean.x
    value = (0.3 + 0.5 * x**2).where(abs(x - 0.5) > 0.22)
    with pytest.warns(EmulatorWarning, match="Row 0 .* masked"):
        found = sv.calibrate(curves, xr.Dataset({"value": value, "std": 0.03}))
    kept = value.notnull().to_numpy() & (x.to_numpy() > 0)
    A = np.c_[np.ones(21), x**2][kept]
    assert_agrees(found.draws, *closed_form(A, value.to_numpy()[kept], 0.03))
    assert found.predict().height_mean.sel(x=0.5).item() == pytest.approx(0.425, abs=0.003)


def test_an_estimated_discrepancy_resolves_a_conflict_and_predicts_reality(line):
    def reality(t):
        return 0.4 + 0.4 * t + 0.1 * np.sin(7 * t)

    t, between = np.linspace(0.05, 0.95, 10), np.array([0.2, 0.7])
    table = {"t": t, "value": reality(t), "std": 0.005}
    with pytest.warns(EmulatorWarning, match="No values of the parameters explain"):
        sure = sv.calibrate(line, table, **QUICK)
    found = sv.calibrate(line, table, discrepancy="estimate", **QUICK)
    assert not found.conflicts and found.draws.b.std() > 5 * sure.draws.b.std()
    assert 0.05 < found.discrepancy["std of y"].median() < 0.3
    mean, std = found.predict(between, return_std=True)
    assert mean == pytest.approx(reality(between), abs=0.01) and (std < 0.02).all()
    assert abs(found.predict(between, discrepancy=False) - reality(between)).max() > 0.05


def test_a_conflict_names_its_row(line):
    t = np.linspace(0.1, 0.9, 9)
    table = {"t": t, "value": 0.4 + 0.5 * t + 0.2 * (t == 0.5), "std": 0.02}
    with pytest.warns(EmulatorWarning, match=r"row 4 \(y at t=0.5\) is 8.9 deviations too high"):
        assert sv.calibrate(line, table, **QUICK).conflicts == [4]


def test_pressing_on_a_bound_is_told_from_lying_near_one(line, seen):
    with pytest.warns(EmulatorWarning, match="b on its upper bound, 0.55"):
        sv.calibrate(line, seen, bounds={"b": (0, 0.55)}, **QUICK)
    assert not sv.calibrate(line, seen, bounds={"b": (0, 0.75)}, **QUICK).warnings


def test_a_poor_emulator_is_blamed_and_its_next_runs_help(rough):
    t = np.array([0.2, 0.6])
    table = {"t": t, "value": np.sin(5 * t + 0.5) + 1, "std": 0.01}
    with pytest.warns(EmulatorWarning, match="emulator's error makes up"):
        first = sv.calibrate(rough, table, **QUICK)
    new = first.next_runs(12)
    assert list(new) == ["a", "t"] and {*new.t} == {*t} and new.a.nunique() == 12
    better = first.observed.members[0].model.update(new, np.sin(5 * new.t + new.a) + 2 * new.a)
    second = sv.calibrate(better, table, **QUICK)
    perfect = 0.01 / np.linalg.norm(np.cos(5 * t + 0.5) + 2)
    assert second.draws.a.std() == pytest.approx(perfect, rel=0.15)
    assert first.draws.a.std() > 2 * perfect and "emulator" not in second.warnings


def test_the_posterior_keeps_away_from_failures():
    X = sv.latin_hypercube(BOX, 80)
    model = plain(drop_failed=True).fit(X, (2 * X.a).where(X.b < 0.6).rename("y"))
    table = {"value": [1.0], "std": 0.04}
    assert np.mean(sv.calibrate(model, table, **QUICK).draws.b > 0.75) < 0.05
    assert sv.history_match(model, table, particles=200).sample(20).b.max() < 0.7


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(stages, "MOST_STAGES", 1), (population.Mover, "_judge", lambda *_: None)],
)
def test_a_sampler_that_gives_up_or_sticks_says_so(line, seen, monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    with pytest.warns(EmulatorWarning) as said:
        assert not sv.calibrate(line, seen, **QUICK).converged
    assert "has not converged" in str(said[0].message)


def test_a_killed_run_resumes_to_the_same_draws(line, seen, tmp_path, monkeypatch):
    step, calls = stages.Run.step, []

    def counted(self, state, *rest):
        calls.append(state.stages)
        if len(calls) == fatal:
            raise KeyboardInterrupt
        return step(self, state, *rest)

    monkeypatch.setattr(stages.Run, "step", counted)
    fatal = 0
    whole = sv.calibrate(line, seen, **QUICK).draws
    total = len(calls)
    for fatal in (2, total):
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            sv.calibrate(line, seen, out=tmp_path / str(fatal), **QUICK)
        assert sv.calibrate(line, seen, out=tmp_path / str(fatal), **QUICK).draws.equals(whole)
        assert len(calls) == total + 1
    with pytest.raises(StoreError, match="change in the observations"):
        sv.calibrate(line, seen.assign(std=0.03), out=tmp_path / "2", **QUICK)
    (tmp_path / "2" / "particles.npz").write_bytes(b"PK")
    with pytest.raises(StoreError, match="damaged"):
        sv.calibrate(line, seen, out=tmp_path / "2", **QUICK)


@pytest.mark.parametrize("guided", [False, True])
def test_drawing_shows_progress_and_repeats_no_move(line, seen, tmp_path, monkeypatch, guided):
    monkeypatch.setattr(population, "COSTLY", 0 if guided else np.inf)
    monkeypatch.setattr(stages, "AT_THE_END", 1e-9)  # so that it takes many moves
    monkeypatch.setattr(population, "_MOST_PLAIN", 4)
    monkeypatch.setattr(population, "_MOST_GUIDED", 4)
    monkeypatch.setattr(population, "_PATIENCE", 2)
    monkeypatch.setattr(population, "_memory", lambda *_: 0.3)
    judge, steps = population.Mover._judge, []

    def counted(*arguments):
        if fatal and "moved" in steps:
            raise KeyboardInterrupt
        steps.extend(["moved"] * bool(steps))
        return judge(*arguments)

    def display(label, total):
        steps.extend([total] * (label == "Drawing"))
        return nullcontext(lambda: shown.append(label))

    monkeypatch.setattr(population.Mover, "_judge", counted)
    request = {"particles": 100, "draws": 100, "out": tmp_path}
    with shown_on(display), silenced():
        fatal, shown = False, []
        whole = sv.calibrate(line, seen, **request | {"out": None}).draws
        assert steps == [100] + ["moved"] * 8 and shown.count("Drawing") == 100
        fatal, kills = True, 0
        for _ in range(8):  # each try is killed after one move
            steps.clear()
            try:
                found = sv.calibrate(line, seen, **request).draws
            except KeyboardInterrupt:
                kills += 1
    assert kills == 7 and found.equals(whole) and not (tmp_path / "moves.npz").exists()


@pytest.mark.slow
def test_workers_never_change_the_draws(line, seen, executor, monkeypatch):
    monkeypatch.setattr("dask_svecchia.studies.sampling.target._TASK_WORK", 2000)
    here, there = (
        sv.calibrate(line, seen, discrepancy="estimate", executor=each, **QUICK)
        for each in (sv.Executor(), executor)
    )
    assert here.draws.equals(there.draws)
    assert np.array_equal(here.predict([0.5]), there.predict([0.5], executor=executor))
    runs = [sv.history_match(line, seen, particles=200, executor=e) for e in (None, executor)]
    assert runs[0].sample(60).equals(runs[1].sample(60, executor=executor))


@pytest.mark.slow
def test_arviz_agrees_on_the_diagnostics(line, seen):
    arviz = pytest.importorskip("arviz")
    found = sv.calibrate(line, seen, particles=200)
    theirs, ours = arviz.summary(found.to_arviz(), round_to="none"), found.summary()
    assert theirs["mean"].to_numpy() == pytest.approx(ours["mean"].to_numpy())
    assert theirs.ess_bulk.to_numpy() == pytest.approx(ours.ess.to_numpy(), rel=0.1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"bounds": {"t": (0, 1)}}, "'t' is a control"),
        ({"bounds": {"z": 1}}, "no input 'z'"),
        ({"bounds": {"a": 0.1, "b": 0.2}}, "Every parameter is held fixed"),
        ({"bounds": [(0, 1)]}, "each of the 2 parameters"),
        ({"discrepancy": 0.1}, "column called discrepancy"),
        ({"draws": 0}, "draws"),
        ({"covariance": np.eye(3)}, "each of the 4 observations"),
        ({"covariance": np.eye(4)}, "Row 0 .* not the root"),
        ({"covariance": np.full((4, 4), 0.02**2)}, "not positive definite"),
    ],
)
def test_bad_requests_name_their_cause(line, seen, settings, cause):
    with pytest.raises(InputError, match=cause):
        sv.calibrate(line, seen, **settings)


def test_a_simulators_noise_is_not_said_to_need_more_runs():
    X = sv.latin_hypercube(BOX, 300)
    y = X.a + X.b / 10 + np.random.default_rng(0).normal(0, 0.05, len(X))
    model = sv.ScaledVecchia(effort="quick", warping=None, n_jobs=1).fit(X, y)
    with pytest.warns(EmulatorWarning, match="noise in the simulator"):
        noisy = sv.calibrate(model, {"value": [0.5], "std": 0.002}, bounds={"b": 0.5}, **QUICK)
    assert noisy.draws.a.std() == pytest.approx(0.05, rel=0.25)
