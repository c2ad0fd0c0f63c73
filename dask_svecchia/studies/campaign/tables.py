"""A campaign's runs as a table: the inputs, the outputs and a status."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.tables import write_batches
from dask_svecchia.studies.campaign.register import TABLE, Register
from dask_svecchia.studies.campaign.results import STATUS

MOST_COLUMNS = 2000
"""If the outputs have more cells than this, the table leaves the fields to the store."""


def write_runs_table(register: Register) -> None:
    """Of the runs that have ended. Any that are waiting are left out."""
    names = _names(register)
    with replacing(register.folder / TABLE, "table") as file:
        write_batches(file, names, _batches(register))


def runs_frame(register: Register) -> pd.DataFrame:
    """The same, indexed by each run's number."""
    names, parts = _names(register), [*_batches(register)]
    columns = [np.concatenate(each) for each in zip(*parts, strict=True)] or [np.empty(0)] * len(
        names
    )
    index = pd.Index(np.flatnonzero(register.status), name="run")
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index)


def _cells(register: Register) -> list[int]:
    if (layout := register.layout) is None or layout.width <= MOST_COLUMNS:
        return list(range(layout.width if layout else 0))
    return [layout.spans[each.name].start for each in layout.quantities if not each.axes]


def _names(register: Register) -> list[str]:
    labels = register.layout.labels if register.layout else []
    return [*register.columns.names, *(labels[k] for k in _cells(register)), STATUS]


def _batches(register: Register) -> Iterator[list[NDArray[Any]]]:
    cells, words = _cells(register), np.array(register.statuses, object)
    for span in register.spans():
        if len(rows := span.start + np.flatnonzero(register.status[span])):
            y = register.y(rows)[:, cells] if cells else np.empty((len(rows), 0))
            yield [
                *register.columns.given(register.x[rows]).values(),
                *y.T,
                words[register.status[rows]],
            ]
