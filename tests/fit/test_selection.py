"""The rule that selects among models, its record, and the points at which it probes them."""

import numpy as np
import pytest

from dask_svecchia.fit.probes import probes
from dask_svecchia.fit.selection import (
    Candidate,
    Witnesses,
    central,
    flattery,
    hear,
    select,
    trials_of,
)


def witnesses(error, stated=None, probed=0.0):
    score = np.log(error * np.sqrt(2 * np.pi * np.e))
    return Witnesses(error, error if stated is None else stated, score, np.full(9, probed))


def test_closer_held_out_runs_do_not_excuse_wildness_between_them():
    plain = witnesses(0.02)
    assert hear(plain, witnesses(0.002)).accepted
    for wild in witnesses(0.002, 5.0), witnesses(0.002, probed=1.0), witnesses(0.002, np.nan):
        assert not hear(plain, wild).accepted
    assert hear(witnesses(0.02, np.inf), plain).accepted


def test_a_departure_that_the_references_error_explains_costs_nothing():
    assert hear(witnesses(0.5), witnesses(1e-6, probed=1.0)).accepted


def test_the_record_has_the_way_to_the_winner_and_the_best_of_each_other_change():
    plain = Candidate("plain", witnesses(1.0))
    first = Candidate("worse", witnesses(2.0), "inputs", "", plain)
    second = Candidate("best", witnesses(0.1), "output", "", first)
    others = [Candidate("", witnesses(e), "linear", "", second) for e in (0.5, 0.2)]
    pool = [plain, first, second, *others, Candidate("", witnesses(0.9), "output", "", plain)]
    assert select(pool).model == "best"
    assert [(t.name, t.accepted, round(t.rmse_ratio, 9)) for t in trials_of(second, pool)] == [
        ("inputs", True, 2.0),
        ("output", True, 0.05),
        ("linear", False, 2.0),
    ]


def test_a_lone_leader_needs_many_runs_to_win_against_rivals_that_agree():
    plain = Candidate("plain", witnesses(1.0))
    rivals = [Candidate("rival", witnesses(0.95, probed=p), "", "", plain) for p in (0.1, -0.1)]
    lone = Candidate("lone", witnesses(0.7, probed=2.0), "", "", plain)
    wild = Candidate("wild", witnesses(np.inf, probed=np.nan), "", "", plain)
    pool = [plain, *rivals, lone, wild]
    assert select(pool) is lone
    assert central(pool, 30) is rivals[0]
    assert central(pool, 1000) is lone
    assert central([wild], 30) is wild


def test_among_candidates_that_predict_alike_the_least_risk_wins():
    pool = [Candidate(k, witnesses(1 - k / 10, probed=k * 1e-3)) for k in range(3)]
    assert central(pool, 30).model == 2


@pytest.mark.parametrize(("runs", "terms"), [(400, 10), (60, 30)])
def test_flattery_is_what_parameters_gain_by_chance(runs, terms):
    """Regress pure noise: the error of new runs, over that of the same ones."""
    generator = np.random.default_rng(0)
    basis = np.linalg.qr(generator.standard_normal((runs, terms)))[0]
    y, new = generator.standard_normal((2, 4000, runs))
    fitted = y @ basis @ basis.T
    ratio = np.std(new - fitted) / np.std(y - fitted)
    assert flattery(terms, runs) - 1 == pytest.approx(ratio - 1, rel=0.08)


def test_probes_follow_the_design_and_fill_its_gaps():
    generator = np.random.default_rng(0)
    u = generator.random((500, 6))
    tied, decades, grid = u[:, 0] + u[:, 1] / 50, 10 ** (-6 * u[:, 2]), np.floor(3 * u[:, 3]) / 2
    x = np.column_stack([u[:, 0], tied, decades, grid, np.floor(5 * u[:, 4]), 7 * (u[:, 5] > 0.5)])
    found = probes(x, [5])
    np.testing.assert_allclose(found, probes(generator.permutation(x), [5]))
    assert ((x.min(axis=0) <= found) & (found <= x.max(axis=0))).all()
    assert abs(found[:, 1] - found[:, 0]).max() < 0.1
    assert np.log10(np.median(found[:, 2])) == pytest.approx(-3, abs=0.3)
    assert len(set(found[:, 3])) == len(found)
    assert (set(found[:, 4]), set(found[:, 5])) == ({0, 1, 2, 3, 4}, {0, 7})
