"""The runs of a species: from its hst*.dat file, or else from the stand-in simulator."""

from dataclasses import replace
from pathlib import Path

from dask_svecchia import open_runs
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.simulators import DRAG, SPECIES, simulate
from dask_svecchia.storage.runs import Dataset, ShelvedPiece
from dask_svecchia.storage.shelf import Shelf
from dask_svecchia.storage.tables import column_names
from dask_svecchia.storage.writers import write_runs

INPUTS, OUTPUTS = DRAG["O"].inputs, DRAG["O"].outputs


def real_runs(folder: Path, species: str, most: int, shelf: Shelf) -> Dataset:
    """The first `most` runs of a file. Without the usual names, its columns go by position."""
    path = folder / f"hst{species}.dat"
    if not path.is_file():
        raise InputError(f"There is no {path}; check --data, or choose other --species.")
    if {name.lower() for name in INPUTS + OUTPUTS} <= set(map(str.lower, column_names(path))):
        runs = open_runs(path, inputs=INPUTS, outputs=OUTPUTS, shelf=shelf)
    elif len((runs := open_runs(path, shelf=shelf)).inputs) != len(INPUTS):
        raise InputError(
            f"{path} has {len(runs.inputs) + 1} columns; it needs {', '.join(INPUTS + OUTPUTS)}."
        )
    pieces = []
    for piece in runs.pieces:
        if most >= piece.size:
            pieces.append(piece)
        elif most > 0:
            pieces.append(ShelvedPiece.of(piece.load().take(slice(most)), shelf))
        most -= piece.size
    return replace(runs, inputs=INPUTS, outputs=OUTPUTS, pieces=tuple(pieces), named=True)


def stand_in_runs(folder: Path, species: str, count: int, executor: Executor) -> Dataset:
    """Runs on a design of the species' own, which are simulated once and kept in `folder`."""
    path = folder / f"stand-in-{species}-{count}.zarr"
    if not path.exists():
        write_runs(simulate(DRAG[species], count, SPECIES.index(species)), path, executor=executor)
    return open_runs(path)
