"""Regions against brute force, waves, and regions that are empty."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import dask_svecchia as sv
from dask_svecchia.errors import EmulatorWarning, InputError

BOX = dict.fromkeys("ab", (0, 1))
GRID = pd.DataFrame(np.random.default_rng(0).random((200_000, 2)), columns=["a", "b"])


def misfits(table, T):
    predicted = T[["a"]].to_numpy() + T[["b"]].to_numpy() * table.t.to_numpy()
    return np.sort(abs(predicted - table.value.to_numpy()) / table["std"].to_numpy(), axis=1)


@pytest.mark.parametrize("rank", [1, 2])
def test_the_share_and_the_runs_agree_with_brute_force(line, seen, rank):
    match = sv.history_match(line, seen, rank=rank, bounds=BOX)
    assert match.fraction == pytest.approx(np.mean(misfits(seen, GRID)[:, -rank] <= 3), rel=0.2)
    runs = match.sample(30)
    assert list(runs) == ["a", "b", "t"] and {*runs.t} == {*seen.t}
    assert match.implausibility(runs) == pytest.approx(misfits(seen, runs)[:, -rank], abs=0.02)
    assert match.implausibility(runs.to_numpy()).max() <= 3
    assert pdist(runs[["a", "b"]]).min() > 2 * pdist(match.points.sample(30, random_state=0)).min()


def test_implausibility_counts_the_emulator_and_the_discrepancy(rough):
    table = {"t": [0.3], "value": 1.5, "std": 0.05, "discrepancy": 0.1}
    T = pd.DataFrame({"a": [0.2, 0.5, 0.8], "t": 0.3})
    mean, std = rough.predict(T, True)
    right = abs(1.5 - mean) / np.sqrt(std**2 + 0.05**2 + 0.1**2)
    assert sv.history_match(rough, table, particles=100).implausibility(T) == pytest.approx(right)


def test_a_wave_keeps_out_what_the_last_ruled_out(line, seen):
    first = sv.history_match(line, seen[:1], 2, bounds=BOX, particles=200)
    second = sv.history_match(line, seen[3:], previous=first)
    both = np.maximum(1.5 * misfits(seen[:1], GRID), misfits(seen[3:], GRID))[:, 0]
    assert second.fraction == pytest.approx(np.mean(both <= 3), rel=0.2)
    assert second.implausibility(GRID[:50]) == pytest.approx(both[:50], rel=0.02, abs=0.02)


def test_more_runs_than_particles_are_all_distinct_and_plausible(line, seen):
    match = sv.history_match(line, seen, particles=100)
    runs = match.sample(300)
    assert not runs.duplicated(["a", "b"]).any() and match.implausibility(runs).max() <= 3


@pytest.mark.parametrize(
    ("t", "value", "rows", "words"),
    [
        ([0.2, 0.5, 0.5], [0.5, 0.5, 0.9], [1, 2], "Each could be matched alone"),
        ([0.2, 0.8], [1.15, 2.5], [1], "beyond every value tried"),
    ],
)
def test_an_empty_region_names_what_emptied_it(line, t, value, rows, words):
    with pytest.warns(EmulatorWarning, match=f"Nothing remains.*{words}"):
        match = sv.history_match(line, {"t": t, "value": value, "std": 0.02}, particles=200)
    assert (match.fraction, match.conflicts, len(match.points)) == (0, rows, 0)
    with pytest.raises(InputError, match="Nothing remains"):
        match.sample(5)


def test_many_observations_raise_the_rank_or_get_a_warning(curves):
    x = np.linspace(0.05, 1, 20)
    table = {"x": x, "value": 0.3 + 0.5 * x**2, "std": 0.05}
    assert sv.history_match(curves, table, particles=100).rank == 2
    with pytest.warns(EmulatorWarning, match="about 5% of the time"):
        sv.history_match(curves, table, rank=1, particles=100)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"threshold": 0}, "threshold"), ({"rank": 5}, "rank"), ({"previous": "w1"}, "previous")],
)
def test_bad_rules_are_refused(line, seen, settings, cause):
    with pytest.raises(InputError, match=cause):
        sv.history_match(line, seen, **settings)
