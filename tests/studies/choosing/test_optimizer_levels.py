"""An optimisation over the levels of a category, which are text."""

import json

import pandas as pd
import pytest

from dask_svecchia import Optimizer
from dask_svecchia.errors import InputError

LINE = {"t": (0, 1)}
QUICK = {"nu": 2.5, "warping": None, "m_fit": 10, "m_predict": 30, "n_jobs": 1, "effort": "quick"}
BEST_T = {"gold": 0.7, "lead": 0.5, "tin": 0.3}


def cost(X):
    return (X.t - X.metal.map(BEST_T)) ** 2 + 0.1 * (X.metal != "gold")


def advance(search, size, simulator=cost):
    batch = search.ask(size)
    search.tell(batch.index, simulator(batch))
    return batch


def test_text_does_as_numbering_the_levels_does(tmp_path):
    path, metals = tmp_path / "state.json", list(BEST_T)
    Optimizer(LINE, path, kinds={"metal": metals}, settings=QUICK)
    by_hand = Optimizer(
        LINE, kinds={"metal": [0, 1, 2]}, settings={**QUICK, "categorical": ["metal"]}
    )

    def named(X):
        return X.assign(metal=[metals[int(code)] for code in X.metal])

    for size in (12, 2):
        batch = advance(Optimizer.open(path), size)
        pd.testing.assert_frame_equal(
            batch, named(advance(by_hand, size, lambda X: cost(named(X))))
        )
    search = Optimizer(LINE, path, settings=QUICK)
    pd.testing.assert_frame_equal(search.history, named(by_hand.history))
    assert search.best.x == {"t": pytest.approx(0.7, abs=0.05), "metal": "gold"}
    query = pd.DataFrame({"metal": ["tin", "gold"], "t": 0.5})
    assert search.model().predict(query) == pytest.approx(cost(query), abs=0.01)


def test_runs_are_added_by_their_levels(tmp_path):
    search = Optimizer(LINE, kinds={"metal": ["tin", "gold"], "coats": [1, 2]})
    table = pd.DataFrame({"coats": [2, 1], "metal": ["gold", "tin"], "t": [0.7, 0.1]})
    table.to_csv(tmp_path / "runs.csv", index=False)
    for X in table, tmp_path / "runs.csv", [[0.7, "gold", 2], [0.1, "tin", 1]]:
        search.add(X, [1.0, 2.0])
    assert search.history.metal.tolist() == ["gold", "tin"] * 3
    assert search.best == (0, {"t": 0.7, "metal": "gold", "coats": 2}, 1.0)
    for wrong in "iron", 0:
        with pytest.raises(InputError, match=f"no level '{wrong}'; choose from 'tin', 'gold'"):
            search.add(table.assign(metal=wrong), [1.0, 2.0])
    assert list(search.ask(2)) == ["t", "metal", "coats"] and len(search.history) == 8


@pytest.mark.filterwarnings("ignore:The emulator of value does no better")
def test_a_level_that_was_never_run_is_tried_next(tmp_path):
    path, options = tmp_path / "state.json", {"settings": QUICK}
    advance(Optimizer(LINE, path, kinds={"metal": ["tin"]}, **options), 10)
    search = Optimizer(LINE, path, kinds={"metal": ["tin", "gold"]}, **options)
    batch = search.ask(2)
    assert batch.metal.tolist() == ["gold", "tin"]
    assert search.ask().metal.tolist() == ["tin"]
    search.tell(batch.index, cost(batch))
    search = Optimizer(LINE, path, kinds={"metal": ["gold"]}, **options)
    assert search.ask().metal.tolist() == ["gold"]


def test_levels_that_look_like_numbers_stay_text():
    search = Optimizer(LINE, kinds={"steel": ["304", "0316"]}, settings=QUICK)
    for size in (10, 1):
        advance(search, size, lambda X: (X.t - 0.4) ** 2 + (X.steel == "304"))
    search.add(pd.DataFrame({"t": [0.4], "steel": [316]}), [-1.0])
    assert {*search.history.steel} == {"304", "0316"} and search.best.x["steel"] == "0316"


def test_only_text_needs_the_later_format(tmp_path):
    for version, levels in (1, [0, 1]), (2, ["tin", "gold"]):
        Optimizer(LINE, path := tmp_path / f"{version}.json", kinds={"metal": levels}).ask()
        assert json.loads(path.read_text())["version"] == version
    with pytest.raises(InputError, match="with bounds"):
        Optimizer(LINE, path, kinds={"metal": [0, 1]})
