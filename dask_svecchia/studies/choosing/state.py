"""The state of an optimisation, as plain JSON values."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.fit.settings import Settings
from dask_svecchia.storage.category import Category, label_of, listed
from dask_svecchia.storage.readers.objects import as_floats
from dask_svecchia.storage.runs import Dataset

VERSION = 2
"""Only a state with text levels is of this version. Others are of 1, which any release reads."""

KIND = "svecchia optimization"
PENDING, DONE, FAILED = "pending", "done", "failed"


def read_state(path: Path) -> dict[str, Any]:
    try:
        state = json.loads(path.read_bytes())
        if state["kind"] != KIND:
            raise ValueError
        if state["version"] > VERSION:
            raise StoreError(f"{path} is in a newer format than this; upgrade dask-svecchia.")
        history_of(state)
        text_levels(state)
    except FileNotFoundError:
        raise StoreError(f"There is no optimisation at {path}; check the path.") from None
    except (IsADirectoryError, ValueError, KeyError, TypeError):
        raise StoreError(
            f"{path} does not hold an optimisation, or is damaged; choose another path."
        ) from None
    return state


def numeric_bounds(state: dict[str, Any]) -> dict[str, Any]:
    """The bounds of the inputs that are numbers. Those of text are None in the state."""
    return {name: ends for name, ends in dict(state["bounds"]).items() if ends is not None}


def text_levels(state: dict[str, Any]) -> dict[str, list[str]]:
    """The levels that may be asked for, of each input that is text."""
    return {name: state["kinds"][name] for name, ends in state["bounds"].items() if ends is None}


def rows_of(x: pd.DataFrame, state: dict[str, Any]) -> list[list[Any]]:
    """Points as the state keeps them, with each level spelled as it was listed."""
    texts = {
        name: [_level(cell, name, levels) for cell in x[name]]
        for name, levels in text_levels(state).items()
    }
    return x.assign(**texts)[list(state["bounds"])].to_numpy().tolist()


def _level(cell: Any, name: str, levels: list[str]) -> str:
    """A level such as "304" comes back from a table, or from a model, as a number."""
    if (label := label_of(cell)) in levels:
        return label
    for level in levels:
        if Category(0, (cell,)).find(level) is not None:
            return level
    raise InputError(
        f"{name!r} has no level {label!r}; choose from {listed(levels)}, or list it in kinds."
    )


def history_of(state: dict[str, Any]) -> pd.DataFrame:
    runs = state["runs"]
    frame = pd.DataFrame([run["x"] for run in runs], columns=list(state["bounds"]))
    frame = frame.astype(dict.fromkeys(numeric_bounds(state), float))
    frame["value"] = np.array([run["value"] for run in runs], float)
    frame["status"] = [run["status"] for run in runs]
    return frame.rename_axis("id")


def results_of(values: ArrayLike, count: int) -> list[dict[str, Any]]:
    numbers = as_floats(values, "values").ravel().tolist()
    if len(numbers) != count:
        raise InputError(f"There are {len(numbers)} values for {count} runs; pass one for each.")
    failed = {"status": FAILED, "value": None}
    return [{"status": DONE, "value": v} if math.isfinite(v) else failed for v in numbers]


def storable(settings: Mapping[str, Any], inputs: Sequence[str]) -> dict[str, Any]:
    """The settings as JSON gives them back, checked now and not after the first batch."""
    try:
        plain = json.loads(json.dumps(dict(settings)))
        Settings.checked(ScaledVecchia(**plain).get_params(), Dataset(tuple(inputs), (), ()))
    except TypeError as error:
        raise InputError(
            f"The settings cannot be used ({error}); pass arguments of ScaledVecchia that are "
            "numbers, text or None."
        ) from None
    return plain


def differ(key: str, stored: Any, wanted: Any) -> bool:
    """Bounds in another order differ too, since unnamed columns go by position."""
    return stored != wanted or (key == "bounds" and list(stored) != list(wanted))
