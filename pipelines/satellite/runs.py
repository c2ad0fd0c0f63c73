"""The runs of a species: from its hst*.dat file, or else from the stand-in simulator."""

from pathlib import Path

import xarray as xr

from dask_svecchia import Dataset, Executor, SvecchiaError, open_runs, write_runs
from dask_svecchia.simulators import DRAG, SPECIES, simulate

INPUTS, OUTPUTS = DRAG["O"].inputs, DRAG["O"].outputs


def real_runs(folder: Path, species: str, most: int, kept: Path) -> Dataset:
    """The first `most` runs of a file, as a store in `kept`.

    Without the usual names, its columns go by position.
    """
    path = folder / f"hst{species}.dat"
    if not path.is_file():
        raise SvecchiaError(f"There is no {path}; check --data, or choose other --species.")
    try:
        runs = open_runs(path, inputs=INPUTS, outputs=OUTPUTS).load()
    except SvecchiaError:
        runs = open_runs(path).load()
    if (found := runs.x.shape[1]) != len(INPUTS):
        raise SvecchiaError(
            f"{path} has {found + 1} columns; it needs {', '.join(INPUTS + OUTPUTS)}."
        )
    arrays = {"x": (("run", "input"), runs.x[:most]), "y": (("run", "output"), runs.y[:most])}
    labelled = xr.Dataset(arrays, {"input": list(INPUTS), "output": list(OUTPUTS)})
    write_runs(labelled, store := kept / f"{path.stem}.zarr")
    return open_runs(store)


def stand_in_runs(folder: Path, species: str, count: int, executor: Executor) -> Dataset:
    """Runs on a design of the species' own, which are simulated once and kept in `folder`."""
    path = folder / f"stand-in-{species}-{count}.zarr"
    if not path.exists():
        write_runs(simulate(DRAG[species], count, SPECIES.index(species)), path, executor=executor)
    return open_runs(path)
