import numpy as np
import pytest
from numpy.testing import assert_allclose

from dask_svecchia.simulators import DRAG, REGIMES, SPECIES, Trajectory, trajectory


@pytest.mark.parametrize("regime", REGIMES)
def test_a_day_stays_inside_the_training_box(regime):
    day = trajectory(regime)
    lower, upper = DRAG["O"].bounds.T
    assert_allclose(day.time, 10 * np.arange(8641))
    assert ((lower <= day.x) & (day.x <= upper)).all()
    assert_allclose(day.mole_fractions.sum(axis=1), 1)
    assert np.ptp(day.weights, axis=0).max() > 0.02


def test_a_quiet_day_is_richer_in_helium():
    quiet, active = (trajectory(r).mole_fractions[:, SPECIES.index("He")] for r in REGIMES)
    assert (quiet > active).all()


def test_species_mix_by_mass():
    equal_oxygens = Trajectory(np.zeros(1), np.zeros((1, 8)), np.array([[0.5, 0.5, 0, 0, 0, 0]]))
    assert_allclose(equal_oxygens.weights, [[1 / 3, 2 / 3, 0, 0, 0, 0]])


@pytest.mark.parametrize("regime", REGIMES)
def test_composition_follows_the_barometric_law(regime):
    # The log of a ratio of densities is a constant less the difference in mass times g h / (R T).
    day = trajectory(regime)
    log = dict(zip(SPECIES, np.log(day.mole_fractions).T, strict=True))
    slope, _ = np.polyfit(log["He"] - log["O"], log["O"] - log["O2"], 1)
    assert slope == pytest.approx((32 - 16) / (16 - 4), rel=1e-3)


@pytest.mark.parametrize("regime", REGIMES)
def test_drag_does_not_jump_where_the_yaw_wraps_round(regime):
    day = trajectory(regime)
    drag = (day.weights * np.column_stack([DRAG[s](day.x) for s in SPECIES])).sum(axis=1)
    wraps = np.flatnonzero(np.abs(np.diff(day.x[:, 5])) > 6)
    assert len(wraps) == 15
    # Drag peaks sharply where the flow runs along the tube, but a jump would be a lone large step.
    steps = np.abs(np.diff(drag))
    assert (steps[wraps] < np.maximum(steps[wraps - 1], steps[wraps + 1])).all()


def test_only_the_active_day_has_a_storm():
    # Each row is one orbit, whose mean is free of the cycle of day and night.
    quiet, active = (trajectory(r).x[: 15 * 573, 2].reshape(15, 573).mean(axis=1) for r in REGIMES)
    assert np.ptp(quiet) < 1e-6
    assert active.max() > active[0] + 300
