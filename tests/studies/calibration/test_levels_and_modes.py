"""A parameter that is text, or whose draws lie in separate ranges, is told by level or by mode."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.studies.calibration.checks import pressed
from dask_svecchia.studies.calibration.identifiability import identifiability
from dask_svecchia.studies.calibration.modes import modes_of
from tests.cli.conftest import shell  # noqa: F401
from tests.fits import plain

SHIFTS = {"<b>tin": 0.0, "gold$": 0.1, "=zinc": 0.6}
SEEN = {"value": [0.53], "std": [0.05]}


@pytest.fixture(scope="module")
def alloy():
    X = sv.latin_hypercube({"a": (0, 1)}, 45, kinds={"metal": [*SHIFTS]})
    return plain(nu=np.inf, m_predict=45).fit(X, (X.a + X.metal.map(SHIFTS)).rename("y"))


@pytest.fixture(scope="module")
def prior(line):
    """a and b are uniform from 0 to 1."""
    seen, box = {"t": [0.5], "value": 0.7, "std": 1}, dict.fromkeys("ab", (0, 1))
    return sv.history_match(line, seen, bounds=box, particles=100).prior


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::RuntimeWarning")
def test_each_level_has_its_probability(alloy):
    found = sv.calibrate(alloy, SEEN, bounds={"a": 0.5})
    odds = stats.norm.pdf(0.53, 0.5 + np.array([*SHIFTS.values()]), 0.05)
    levels = found.levels().set_index("level").chance
    assert levels[[*SHIFTS]].tolist() == pytest.approx(odds / odds.sum(), abs=0.04)
    assert (
        found.summary().loc["metal", "levels"].startswith(f"<b>tin: {levels['<b>tin']:.0%}; gold$")
    )
    assert "=zinc" in repr(found) and "&lt;b&gt;tin" in found._repr_html_() and not found.warnings
    theirs = pytest.importorskip("arviz").summary(found.to_arviz(), kind="stats", round_to="none")
    assert [theirs["mean"][f"metal[{name}]"] for name in levels.index] == pytest.approx([*levels])


@pytest.mark.parametrize("command", ["calibrate --draws 200", "match"])
def test_both_commands_report_the_levels(shell, alloy, command):  # noqa: F811
    alloy.save("alloy.zarr")
    pd.DataFrame(SEEN).to_csv("seen.csv", index=False)
    line = f"{command} alloy.zarr seen.csv --out out --particles 200 --n-jobs 1 --json"
    levels = {row["level"]: row["chance"] for row in json.loads(shell(line).stdout)["levels"]}
    assert levels.keys() == SHIFTS.keys() and sum(levels.values()) == pytest.approx(1)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert f'&lt;b&gt;tin</td><td class="text">{levels["<b>tin"]:.0%}<' in page
    assert ">nan" not in page and "'=zinc" in Path("out/levels.csv").read_text()


def test_both_ends_of_an_angle_are_given_apart_and_press_on_nothing():
    X = pd.DataFrame({"angle": np.linspace(0, 360, 40)})
    turned = np.radians(X.angle)
    model = plain(nu=np.inf).fit(X, pd.DataFrame({"c": np.cos(turned), "s": np.sin(turned)}))
    seen = {"output": ["c", "s"], "value": [1.0, 0.05], "std": 0.1}
    found = sv.calibrate(model, seen)
    low, high = found.modes().itertuples()
    assert low.chance == pytest.approx(stats.norm.cdf(0.5), abs=0.05) and not found.warnings
    assert low.high < 20 and high.low > 340
    assert "mode 2" in repr(found) and f"{found.summary()['mean'].iloc[0]:.4g}" not in repr(found)
    assert "For an angle they are one mode" in identifiability(found.prior, found.theta)[1]


@pytest.mark.parametrize(
    ("draw", "count"),
    [
        (lambda g: g.random(2000), 1),
        (lambda g: 10 ** g.uniform(-6, 0, 2000), 1),
        (lambda g: 0.5 + 1e-3 * g.standard_t(2, 2000), 1),
        (lambda g: np.repeat(g.random(200), 10), 1),
        (lambda g: g.normal(g.choice([0.4, 0.5], 2000), 0.02), 2),
        (lambda g: g.normal(np.where(g.random(2000) < 0.02, 0.9, 0.2), 0.01), 2),
        (lambda g: g.normal(g.choice([0.1, 0.101, 0.9], 2000), 1e-4), 3),
    ],
)
def test_modes_are_counted_at_any_scale(prior, draw, count):
    for seed in range(5):
        assert len(modes_of(prior, draw(np.random.default_rng(seed))[:, None], 0)) == count


def test_each_mode_is_judged_against_the_bounds_by_itself(prior):
    generator = np.random.default_rng(0)
    noise, first = generator.normal(0, 0.02, 2000), generator.random(2000) < 0.8

    def pressing(one, other, explained=True):
        return pressed(prior, np.c_[np.where(first, one, other), 0.5 + noise], explained)

    assert not pressing(0.1 + noise, 0.9 + noise) and not pressing(abs(noise), 1 - abs(noise))
    assert pressing(0.3 + noise, 1 - abs(noise)) == {"a": "its upper bound, 1"}
    assert "lower bound" in pressing(abs(noise), 1 - abs(noise), explained=False)["a"]
