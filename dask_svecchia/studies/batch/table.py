"""The predictions of every species of a batch as one table."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.storage.writers import write_predictions
from dask_svecchia.surrogate.outputs import PredictionFormat

Stored = tuple[Path, PredictionFormat]


def write_side_by_side(stores: Mapping[str, Stored], rows: int, path: Path) -> None:
    """Columns are called SPECIES_OUTPUT_mean and SPECIES_OUTPUT_std."""
    names = [f"{name}_{label}" for name, (_, form) in stores.items() for label in form.labels]
    parts = spans(rows, piece_rows(2 * len(names)))
    chunks = [Deferred(at.stop - at.start, _rows, ([*stores.values()], at)) for at in parts]
    write_predictions(chunks, names, path, overwrite=True)


def _rows(stores: Sequence[Stored], rows: slice) -> dict[str, Floats]:
    return {
        key: np.hstack([form.read(store, key, rows) for store, form in stores])
        for key in ("mean", "std")
    }
