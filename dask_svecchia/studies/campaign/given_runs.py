"""Tables that a plan names: a design to run, and runs that were made before."""

import hashlib
import os
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.names import fold
from dask_svecchia.storage.whole_tables import columns_in, read_frame
from dask_svecchia.studies.campaign.inputs import InputColumns
from dask_svecchia.studies.campaign.keys import Keys
from dask_svecchia.studies.campaign.register import DONE, Register, ledger_of
from dask_svecchia.studies.campaign.results import STATUS, Quantity, ResultLayout
from dask_svecchia.studies.campaign.simulators.base import GIVEN


class EarlierRuns(NamedTuple):
    """A run that failed has a cause, or values that are not finite."""

    x: Floats
    y: Floats
    layout: ResultLayout
    causes: Mapping[int, str]


def checksum(*arrays: Floats) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(np.nan_to_num(array)).data)
    return total.hexdigest()[:20]


def read_design(keys: Keys, columns: InputColumns | None) -> tuple[InputColumns, Floats]:
    """Without `columns`, every column of the table is an input, but for ids."""

    def read(given: Any) -> tuple[InputColumns, Floats]:
        table = _table(keys, given)
        if columns is not None:
            return columns, columns.coded(_rows(read_frame(table, columns.names, columns.levels)))
        kinds = {name: kind for name, kind in _kinds(table).items() if kind and name != STATUS}
        frame = _rows(read_frame(table, [*kinds], [n for n in kinds if kinds[n] == "text"]))
        return (own := InputColumns.of_table(frame)), own.coded(frame)

    return keys.get("design", read)


def read_earlier(keys: Keys, columns: InputColumns, outputs: Collection[str]) -> EarlierRuns:
    """From a table, or from the folder of another campaign."""

    def read(given: Any) -> EarlierRuns:
        table = _table(keys, given)
        if not isinstance(table, pd.DataFrame) and ledger_of(table).path.exists():
            return _of_campaign(Register.stored(ledger_of(table)), columns)
        kinds, taken = _kinds(table), {*map(fold, (*columns.names, *GIVEN, STATUS))}
        numbers = [name for name in kinds if kinds[name] == "number" and fold(name) not in taken]
        names = [
            n for n in numbers if not outputs or n.partition("[")[0] in outputs or n in outputs
        ]
        if not names:
            raise InputError("it has no column of outputs; to have its rows run, use design.")
        told = [STATUS] * (kinds.get(STATUS) == "text")
        frame = _rows(read_frame(table, [*columns.names, *names, *told], [*columns.levels, *told]))
        y, layout = frame[names].to_numpy(float), ResultLayout(tuple(map(Quantity, names)))
        lacking = np.flatnonzero(~np.isfinite(y).all(axis=1)).tolist() if told else []
        causes = {k: cause for k in lacking if (cause := frame[STATUS][k]) and cause != "done"}
        return EarlierRuns(columns.coded(frame), y, layout, causes)

    return keys.get("start", read)


def _of_campaign(register: Register, columns: InputColumns) -> EarlierRuns:
    if register.layout is None:
        raise InputError("no run of that campaign has succeeded; leave it out.")
    rows = np.flatnonzero(register.status)
    frame = read_frame(register.columns.frame(register.x[rows]), columns.names, columns.levels)
    status = register.status[rows]
    causes = {k: register.statuses[status[k]] for k in np.flatnonzero(status > DONE).tolist()}
    return EarlierRuns(columns.coded(frame), register.y(rows), register.layout, causes)


def _table(keys: Keys, given: Any) -> Any:
    if isinstance(given, str | os.PathLike):
        return keys.file(given)
    try:
        return pd.DataFrame(given).rename(columns=str)
    except (TypeError, ValueError):
        raise InputError(f"it is {given!r:.60}; give a file or a DataFrame.") from None


def _kinds(table: Any) -> dict[str, str]:
    """By column, "number", "text", or nothing for one that is no data."""
    if isinstance(table, pd.DataFrame):
        return {n: "number" if t.kind in "biuf" else "text" for n, t in table.dtypes.items()}
    words = {"number": "number", "counter": "number", "category": "text", "text": "text"}
    return {each.name: words.get(each.kind, "") for each in columns_in(table)}


def _rows(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.empty:
        raise InputError("it has no runs; give it a row for each, under the inputs' names.")
    return frame
