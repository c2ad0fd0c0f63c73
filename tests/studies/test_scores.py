"""Scores against their definitions."""

import numpy as np
import pytest
from scipy import integrate, stats

from dask_svecchia.errors import InputError
from dask_svecchia.studies import scores

MEAN, STD, Y = np.array([[1.0, 2.0, -4.0], [0.5, 0.1, 1.0], [1.2, 2.5, -8.0]])


def integrated_crps(mean, std, y):
    below = integrate.quad(lambda t: stats.norm.cdf(t, mean, std) ** 2, -30, y, points=[mean])
    above = integrate.quad(lambda t: stats.norm.sf(t, mean, std) ** 2, y, 30, points=[mean])
    return below[0] + above[0]


def test_each_score_follows_its_definition():
    laws, half = scores.normal(MEAN, STD), stats.norm.ppf(0.95) * STD
    expected = {
        "rmse": np.sqrt((0.2**2 + 0.5**2 + 4**2) / 3),
        "rmspe": np.sqrt(((100 / 6) ** 2 + 20**2 + 50**2) / 3),
        "coverage": 1 / 3,
        "interval_width": 2 * half.mean(),
        "interval_score": 2 * half.mean() + 20 * (0.5 - half[1] + 4 - half[2]) / 3,
        "log_score": -stats.norm.logpdf(Y, MEAN, STD).mean(),
        "crps": np.mean(list(map(integrated_crps, MEAN, STD, Y))),
    }
    assert scores.score(laws, Y, 0.9) == pytest.approx(expected)
    assert {
        "rmse": scores.rmse(MEAN, Y),
        "rmspe": scores.rmspe(MEAN, Y),
        "coverage": scores.coverage(laws, Y, 0.9),
        "interval_width": scores.interval_width(laws, 0.9),
        "interval_score": scores.interval_score(laws, Y, 0.9),
        "log_score": scores.log_score(laws, Y),
        "crps": scores.crps(laws, Y),
    } == pytest.approx(expected)


def test_a_percentage_of_zero_is_undefined():
    found = scores.score(scores.normal([0.1, 1.0], [1.0, 1.0]), [0.0, 1.0])
    assert [name for name, value in found.items() if np.isnan(value)] == ["rmspe"]


def test_the_energy_score_of_one_point_is_its_crps():
    samples = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 1.0, 0.5)[None]
    expected = integrated_crps(1.0, 0.5, 1.2)
    assert scores.energy_score(samples, [1.2]) == pytest.approx(expected, rel=1e-3)


def test_the_energy_score_of_two_paths():
    assert scores.energy_score([[3.0, -3.0], [4.0, 4.0]], [0.0, 0.0]) == pytest.approx(5 - 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: scores.rmse(MEAN, Y[:, None]), r"y has shape \(3, 1\)"),
        (lambda: scores.rmse([], []), r"mean has shape \(0,\)"),
        (lambda: scores.score(scores.normal(MEAN, STD), [1, np.nan, 2]), "y holds NaN"),
        (lambda: scores.normal(MEAN, -STD), "above 0"),
        (lambda: scores.energy_score(np.ones((3, 1)), Y), "at least 2"),
    ],
)
def test_mismatched_arguments_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()
