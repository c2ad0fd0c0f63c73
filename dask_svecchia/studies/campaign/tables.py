"""A campaign's runs as a table: the inputs, the outputs and a status."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.tables import write_batches
from dask_svecchia.studies.campaign.record import TABLE, Record
from dask_svecchia.studies.campaign.results import STATUS

MOST_COLUMNS = 2000
"""If the outputs have more cells than this, the table leaves the fields to the store."""


def write_runs_table(record: Record) -> None:
    """Of the runs that have ended. Any that are waiting are left out."""
    names = _names(record)
    with replacing(record.folder / TABLE, "table") as file:
        write_batches(file, names, _batches(record))


def runs_frame(record: Record) -> pd.DataFrame:
    """The same, indexed by each run's number."""
    names, parts = _names(record), [*_batches(record)]
    columns = [np.concatenate(each) for each in zip(*parts, strict=True)] or [np.empty(0)] * len(
        names
    )
    index = pd.Index(np.flatnonzero(record.status), name="run")
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index)


def _cells(record: Record) -> list[int]:
    if (layout := record.layout) is None or layout.width <= MOST_COLUMNS:
        return list(range(layout.width if layout else 0))
    return [layout.spans[each.name].start for each in layout.quantities if not each.axes]


def _names(record: Record) -> list[str]:
    labels = record.layout.labels if record.layout else []
    return [*record.columns.names, *(labels[k] for k in _cells(record)), STATUS]


def _batches(record: Record) -> Iterator[list[NDArray[Any]]]:
    cells, words = _cells(record), np.array(record.statuses, object)
    for span in record.spans():
        if len(rows := span.start + np.flatnonzero(record.status[span])):
            y = record.y(rows)[:, cells] if cells else np.empty((len(rows), 0))
            yield [*record.columns.given(record.x[rows]).values(), *y.T, words[record.status[rows]]]
