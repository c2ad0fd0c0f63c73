"""The state of an optimisation, as plain JSON values."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.fit.settings import Settings
from dask_svecchia.storage.category import Category, label_of, listed
from dask_svecchia.storage.readers.names import position
from dask_svecchia.storage.readers.objects import as_floats
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.studies.choosing.aims import sorted_constraints
from dask_svecchia.studies.domain import Domain

VERSION = 2
"""Only a state with text levels, objectives or constraints is of this version. Others are of 1,
which any release reads."""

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


def objectives_of(state: dict[str, Any]) -> dict[str, str]:
    return state.get("objectives") or {"value": "max" if state["maximize"] else "min"}


def constraints_of(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those on outputs, and those on inputs."""
    return sorted_constraints(state.get("constraints"), [*state["bounds"]], [*objectives_of(state)])


def outputs_of(state: dict[str, Any]) -> list[str]:
    """What is told of each run."""
    return [*objectives_of(state) | constraints_of(state)[0]]


def domain_of(state: dict[str, Any]) -> Domain:
    domain = Domain.given(numeric_bounds(state), kinds=state.get("kinds"))
    return domain.constrained(constraints_of(state)[1])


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
    names = outputs_of(state)
    values = [np.broadcast_to(np.array(run["value"], float), len(names)) for run in runs]
    frame[names] = np.reshape(values, (len(runs), len(names)))
    frame["status"] = [run["status"] for run in runs]
    return frame.rename_axis("id")


def results_of(values: Any, count: int, names: Sequence[str]) -> list[dict[str, Any]]:
    """A run has failed if any of its outputs is not finite."""
    if isinstance(values, pd.Series) and len(names) > 1:
        values = values.to_dict()
    if isinstance(values, Mapping) or (isinstance(values, pd.DataFrame) and values.shape[1] > 1):
        values = _by_output(values, names)
    numbers = as_floats(values, "values")
    if len(names) > 1 and np.atleast_2d(numbers).shape[1:] != (len(names),):
        if numbers.size != count or np.isfinite(numbers).any():
            raise InputError(
                f"Each run needs {listed(names)}; pass a DataFrame or a dictionary with those "
                "names, or NaN for a run that failed."
            )
        numbers = np.full((count, len(names)), np.nan)
    if len(rows := numbers.reshape(-1, len(names)).tolist()) != count:
        raise InputError(f"There are {len(rows)} values for {count} runs; pass one for each.")
    return [
        {"status": DONE, "value": row if len(names) > 1 else row[0]}
        if all(map(math.isfinite, row))
        else {"status": FAILED, "value": None}
        for row in rows
    ]


def _by_output(table: Any, names: Sequence[str]) -> Any:
    """The columns of these names. Any others are left out."""
    keys = list(table)
    try:
        found = [keys[position([*map(str, keys)], name, "output")] for name in names]
    except InputError:
        raise InputError(
            f"Each run needs {listed(names)}, but the values have {listed(map(str, keys))}; check "
            "the names, or those of the objectives and constraints."
        ) from None
    columns = [as_floats(table[key], "values").ravel() for key in found]
    if len({*map(len, columns)}) > 1:
        raise InputError(
            "The outputs have unequal numbers of values; pass one of each for each run."
        )
    return np.column_stack(columns)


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
    """Names in another order differ too, since unnamed columns go by position."""
    ordered = key in ("bounds", "objectives", "constraints") and stored == wanted
    return stored != wanted or (ordered and list(stored) != list(wanted))
