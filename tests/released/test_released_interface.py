"""A program written against a release keeps working."""

import json

import pytest

from tests.released.interface import interface

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")


def still_takes(old, new):
    """Whether every call that suited the `old` arguments means the same to the `new` ones."""
    placed = [each for each in old if each[1] != "KEYWORD_ONLY"]
    added = [each for each in new if each not in old]
    optional = all(default or kind.startswith("VAR_") for _, kind, default in added)
    return new[: len(placed)] == placed and all(each in new for each in old) and optional


def test_every_released_name_argument_and_flag_is_still_there(release, stored):
    old, new = json.loads((release / "interface.json").read_text()), interface(stored)
    assert not old.keys() - new.keys()
    assert not [name for name in old if not still_takes(old[name], new[name])]


def test_a_break_would_be_noticed():
    x, y = ["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "0"]
    seed = ["seed", "KEYWORD_ONLY", "0"]
    assert still_takes([x, seed], [x, y, seed])
    breaks = [x], [y, x, seed], [x, [*seed[:2], "1"]], [x, seed, ["z", "KEYWORD_ONLY", None]]
    assert not any(still_takes([x, seed], new) for new in breaks)
