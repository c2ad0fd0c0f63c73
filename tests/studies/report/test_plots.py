"""What each plot draws, read back from the axis."""

import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from dask_svecchia.errors import InputError
from dask_svecchia.studies import plots


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_few_predictions_are_dots(ax):
    assert plots.plot_predictions([1, 2, 4], [1.5, 2, 3], ax=ax) is ax
    assert ax.collections[0].get_offsets().tolist() == [[1, 1.5], [2, 2], [4, 3]]
    assert ax.get_xlim() == ax.get_ylim()


def test_a_million_predictions_make_a_small_picture_that_keeps_an_outlier(ax):
    actual = np.random.default_rng(0).random(1_000_000)
    predicted = actual.copy()
    actual[0], predicted[0] = 0.1, 0.9
    counts = plots.plot_predictions(actual, predicted, ax=ax).collections[0].get_array()
    assert counts.sum() == 1_000_000
    assert np.tril(counts.filled(0), -2).sum() == 1  # rows are predicted values, from the bottom
    ax.figure.savefig(file := io.BytesIO(), format="svg")
    assert len(file.getvalue()) < 50_000


def test_far_errors_are_counted_in_the_end_bars(ax):
    heights, edges, _ = plots.plot_errors([-80, 0, 0, 1e9], ax=ax).patches[0].get_data()
    shares = heights * np.diff(edges)
    assert [shares[0], shares.max(), shares[-1]] == pytest.approx([0.25, 0.5, 0.25])


def test_coverage_of_errors_twice_as_large_as_predicted(ax):
    z = 2 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    levels, excess = plots.plot_coverage(z, ax=ax).lines[-1].get_data()
    expected = 2 * stats.norm.cdf(stats.norm.ppf(0.5 + levels / 200), scale=2) - 1
    assert excess + levels == pytest.approx(100 * expected, abs=0.02)


def test_relevance_shows_the_largest_first_and_says_what_is_left_out(ax):
    plots.plot_relevance(["a", "b", "c", "d"], [1, 4, 0, 2], most=3, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "d", "a"]
    assert [bar.get_width() for bar in ax.patches] == [4, 2, 1]
    assert "3 of 4" in ax.get_xlabel()


def test_scores_skip_failed_folds(ax):
    plots.plot_scores({"a": [1, np.nan, 3], "b": [np.nan]}, ax=ax)
    assert [list(line.get_xdata()) for line in ax.lines] == [[1, 3], [2, 2]]


@pytest.mark.parametrize(
    "draw",
    [
        lambda name, ax: plots.plot_relevance([name], [1.0], ax=ax),
        lambda name, ax: plots.plot_main_effect([0, 1], [0, 1], name, ax=ax),
        lambda name, ax: plots.plot_scores({name: [1.0]}, name, ax=ax),
    ],
)
def test_names_are_never_mathtext(draw, ax):
    draw(r"$\cost_$", ax).figure.savefig(io.BytesIO())  # as mathtext, it could not be drawn
    assert r"$\cost_$" in [ax.get_xlabel(), *(label.get_text() for label in ax.get_yticklabels())]


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda ax: plots.plot_predictions([1, 2], [[1], [2]], ax=ax), "predicted has shape"),
        (lambda ax: plots.plot_errors([], ax=ax), "standardized has shape"),
        (lambda ax: plots.plot_coverage([np.nan], ax=ax), "NaN"),
        (lambda ax: plots.plot_relevance(["a"], [1, 2], ax=ax), "1 inputs, 2 relevances"),
        (lambda ax: plots.plot_scores({}, ax=ax), "empty"),
    ],
)
def test_bad_input_is_named(draw, words, ax):
    with pytest.raises(InputError, match=words):
        draw(ax)


def test_pyplot_is_used_only_without_an_axis():
    script = """
import sys, matplotlib
from dask_svecchia.studies import plots
from dask_svecchia.studies.report.page import picture
size = matplotlib.rcParams["font.size"] = 17
picture(plots.plot_errors, [0.0, 1.0])
assert "matplotlib.pyplot" not in sys.modules and matplotlib.rcParams["font.size"] == size
matplotlib.use("agg")
assert plots.plot_errors([0.0]).figure.number == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
