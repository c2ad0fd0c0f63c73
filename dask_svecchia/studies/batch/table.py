"""The predictions of every species of a batch as one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.storage import schema
from dask_svecchia.storage.chunks import read_array
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.storage.writers import write_predictions


def write_side_by_side(stores: Mapping[str, Path], rows: int, path: Path) -> None:
    """Columns are called SPECIES_OUTPUT_mean and SPECIES_OUTPUT_std."""
    outputs = {name: read_array(store, schema.OUTPUT).tolist() for name, store in stores.items()}
    names = [f"{name}_{output}" for name, each in outputs.items() for output in each]
    chunks = [
        _SpeciesChunk([*stores.values()], span) for span in spans(rows, piece_rows(2 * len(names)))
    ]
    write_predictions(chunks, names, path, overwrite=True)


@dataclass(frozen=True)
class _SpeciesChunk:
    stores: Sequence[Path]
    rows: slice

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start)

    def load(self) -> dict[str, Floats]:
        names = {key: schema.PREDICTIONS[key].name for key in ("mean", "std")}
        return {
            key: np.hstack([read_array(store, name, self.rows) for store in self.stores])
            for key, name in names.items()
        }
