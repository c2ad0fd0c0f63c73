"""Levels that look the same are one, and those that nearly do get a warning."""

import numpy as np
import pandas as pd
import pytest

from dask_svecchia.errors import InputError
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.datasets import open_runs
from dask_svecchia.storage.memory import as_runs, runs_like
from dask_svecchia.storage.queries import as_queries

COMPOSED, DECOMPOSED = "b\xe9ton", "be\u0301ton"


@pytest.fixture(params=["frame", "csv", "parquet"])
def given(request, tmp_path):
    """Makes a table with some levels, as arguments for runs."""

    def given(levels):
        frame = pd.DataFrame({"kind": levels * 2, "y": np.linspace(0, 1, 2 * len(levels)) + 0.1})
        if request.param == "frame":
            return frame[["kind"]], frame.y
        getattr(frame, f"to_{request.param}")(tmp_path / "data", index=False)
        return tmp_path / "data", None

    return given


def test_unicode_forms_and_spaces_are_one_level(given):
    spellings = [DECOMPOSED, COMPOSED, "mild\xa0steel", "mild  steel", "\u200bmild steel"]
    runs = as_runs(*given(spellings))
    assert runs.categories[0].levels == (COMPOSED, "mild steel") and not runs.cautions
    assert runs.load().x[:5, 0].tolist() == [0, 0, 1, 1, 1]
    queries = as_queries(given(spellings)[0], ["kind"], by_name=True, categories=runs.categories)
    assert queries.load().x[:5, 0].tolist() == [0, 0, 1, 1, 1]


def test_a_level_that_is_spelled_one_way_keeps_its_spelling(given):
    runs = as_runs(*given([DECOMPOSED, "mild\xa0steel"]))
    assert runs.categories[0].levels == (DECOMPOSED, "mild\xa0steel")
    more = runs_like(runs, *given(["mild steel", COMPOSED]), None)
    assert more.categories[0].levels == runs.categories[0].levels
    assert more.load().x[:2, 0].tolist() == [1, 0]


def test_a_stored_model_keeps_two_spellings_apart(given):
    stored = [Category(0, (DECOMPOSED, COMPOSED, "tin"))]
    queries = as_queries(
        given([COMPOSED, DECOMPOSED])[0], ["kind"], by_name=True, categories=stored
    )
    assert queries.load().x[:2, 0].tolist() == [1, 0]


def test_levels_that_differ_in_case_are_kept_apart_with_a_warning(given):
    runs = as_runs(*given(["Tin", "tin", "TIN", "gold"]))
    assert len(runs.categories[0].levels) == 4
    assert "letter case or form: 'TIN', 'Tin', 'tin'." in runs.cautions[0]
    old = as_runs(*given(["tin", "gold"]))
    assert "'tin', 'Tin'" in runs_like(old, *given(["Tin", "gold"]), None).cautions[0]


def test_groups_are_matched_as_levels_are(tmp_path):
    frame = pd.DataFrame({"site": [COMPOSED, DECOMPOSED, "x"], "a": [0.1, 0.2, 0.3], "y": 0.5})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    first, second, third = open_runs(tmp_path / "runs.csv", group="site").load().group
    assert first == second != third


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame.to_numpy(str)])
def test_levels_that_begin_with_numbers_are_told_of_categorical(form):
    X = form(pd.DataFrame({"kind": ["5 glass", "10 glass"] * 3, "a": np.arange(6.0)}))
    with pytest.raises(InputError, match=r"categorical=\["):
        as_runs(X, np.arange(6.0))
    assert as_runs(X, np.arange(6.0), categorical=[0]).categories[0].levels == (
        "10 glass",
        "5 glass",
    )
