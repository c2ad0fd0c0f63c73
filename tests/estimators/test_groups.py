"""Rows that belong together are held out together."""

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import EmulatorWarning, FieldEmulator, ScaledVecchia, load, score
from dask_svecchia.errors import InputError
from tests import oracles

FIXED = {"nu": 2.5, "nugget": 1e-4, "ranges": [0.7] * 3, "variance": 1.0, "trend": "zero"}


def histories(count, steps, seed=0):
    """Simulations at several times, each with an offset that its inputs do not explain."""
    generator = np.random.default_rng(seed)
    groups = np.repeat(np.arange(count), steps)
    X = np.column_stack([generator.random((count, 2))[groups], generator.random(len(groups))])
    y = np.sin(3 * X[:, 2] * (1 + X[:, 0])) + X[:, 1] + generator.normal(0, 0.1, count)[groups]
    return X, y, groups


@pytest.mark.parametrize("cell_size", [None, 20])
def test_held_out_runs_equal_a_dense_process_without_their_group(cell_size):
    X, y, groups = histories(8, 10)
    gp = ScaledVecchia(**FIXED, cell_size=cell_size).fit(X, y, groups=groups)
    held = gp.fits_[0].held_out
    assert sorted(held.row) == list(range(80))
    covariance = oracles.matern(2.5, np.sqrt(oracles.squares(X, X)) / 0.7) + 1e-4 * np.eye(80)
    for row, mean in zip(held.row, gp.fits_[0].held_out_marginals.mean, strict=True):
        rest = groups != groups[row]
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, row])
        assert mean == pytest.approx(weights @ y[rest], abs=1e-7)


def test_intervals_hold_on_new_groups_only_if_groups_are_given():
    (X, y, groups), (T, truth, _) = histories(60, 10), histories(1000, 1, seed=1)
    settings = {"nu": 2.5, "warping": None, "m_predict": 40}
    blind, told = (
        score(ScaledVecchia(**settings).fit(X, y, groups=g).predict_marginals(T), truth)["coverage"]
        for g in (None, groups)
    )
    assert blind < 0.8 and 0.9 < told < 0.99


def test_a_saved_model_keeps_its_groups_for_an_update(tmp_path):
    X, y, groups = histories(9, 10)
    labels = np.char.add("run ", groups.astype(str))
    ScaledVecchia(**FIXED).fit(X[:60], y[:60], groups=labels[:60]).save(tmp_path / "model.zarr")
    gp = load(tmp_path / "model.zarr")
    with pytest.raises(InputError, match="have groups"):
        gp.update(X[60:], y[60:])
    gp.update(X[60:], y[60:], groups=labels[60:])
    whole = ScaledVecchia(**FIXED).fit(X, y, groups=labels)
    added, expected = (each.summary().outputs["y"]["held_out"] for each in (gp, whole))
    assert added == pytest.approx(expected)


def test_groups_cannot_begin_with_an_update():
    X, y, groups = histories(6, 5)
    with pytest.raises(InputError, match="have no groups"):
        ScaledVecchia(**FIXED).fit(X[:20], y[:20]).update(X[20:], y[20:], groups=groups[20:])


def test_a_likelihood_that_follows_each_groups_quirks_is_smoothed():
    (X, y, groups), (T, truth, _) = histories(100, 10, seed=24), histories(1000, 1, seed=1)
    gp = ScaledVecchia(nu=3.5, warping=None, m_predict=60).fit(X, y, groups=groups)
    process = gp.fits_[0].process
    unsmoothed = gp.fits_[0].parameters.output.inverse(process.changed(jitter=0.0).predict(T).mean)
    assert oracles.rmse(gp.predict(T), truth) < 0.9 * oracles.rmse(unsmoothed, truth)


def test_low_rank_survives_a_group_that_holds_every_knot():
    X, y, groups = histories(4, 10)
    gp = ScaledVecchia(**FIXED, method="lowrank", m_predict=1).fit(X, y, groups=groups)
    held = gp.fits_[0].held_out_marginals.mean
    assert np.count_nonzero(abs(held) < 1e-12) == 10  # the prior's mean, for want of a knot


def test_fields_are_held_out_by_group_too():
    X, y, groups = histories(8, 5)
    fields = FieldEmulator(emulator=ScaledVecchia(**FIXED)).fit(
        X, np.outer(y, [1, 2]), groups=groups
    )
    kept = fields.model_.fits_[0].process.cells.dataset.load().group
    np.testing.assert_array_equal(kept, groups)


def test_a_dominant_group_cannot_be_held_out():
    X, y, _ = histories(8, 5)
    with pytest.warns(EmulatorWarning, match="One group holds most"):
        gp = ScaledVecchia(**FIXED).fit(X, y, groups=np.arange(40) == 7)
    single = ScaledVecchia(**FIXED).fit(X, y)
    np.testing.assert_array_equal(gp.predict(X[:5] / 2, True), single.predict(X[:5] / 2, True))


def test_an_id_or_the_output_among_a_frames_inputs_is_pointed_out():
    X, y, groups = histories(8, 5)
    frame, gp = pd.DataFrame({"a": X[:, 0], "time": X[:, 2]}), ScaledVecchia(**FIXED)
    with pytest.warns(EmulatorWarning, match="'run_id' looks like an id.*pass it as groups"):
        gp.fit(frame.assign(run_id=groups), y)
    with pytest.warns(EmulatorWarning, match="output lift is also an input"):
        gp.fit(frame.assign(lift=y), pd.Series(y, name="lift"))
