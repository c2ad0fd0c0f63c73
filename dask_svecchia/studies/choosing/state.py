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
from dask_svecchia.storage.readers.objects import as_floats
from dask_svecchia.storage.runs import Dataset

VERSION = 1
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
    except FileNotFoundError:
        raise StoreError(f"There is no optimisation at {path}; check the path.") from None
    except (IsADirectoryError, ValueError, KeyError, TypeError):
        raise StoreError(
            f"{path} does not hold an optimisation, or is damaged; choose another path."
        ) from None
    return state


def history_of(state: dict[str, Any]) -> pd.DataFrame:
    runs = state["runs"]
    frame = pd.DataFrame([run["x"] for run in runs], columns=list(state["bounds"]), dtype=float)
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
