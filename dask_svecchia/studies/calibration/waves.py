"""The record of a match's waves, from which a later match goes on."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dask_svecchia.errors import InputError, StoreError, silenced
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.places import Place, local_path
from dask_svecchia.studies.calibration.beliefs import as_json, from_json
from dask_svecchia.studies.calibration.checkpoint import WAVES
from dask_svecchia.studies.calibration.implausibility import Wave
from dask_svecchia.studies.calibration.members import Member, Saved, members_of
from dask_svecchia.studies.calibration.table import Sheet
from dask_svecchia.surrogate.surrogate import Surrogate

Entry = dict[str, Any]
"""One wave: where its models are, and all else by value."""


def write_waves(folder: Path, waves: Sequence[Wave], overwrite: bool) -> None:
    """Models are recorded by their path from `folder`, so that a study can be moved as a whole.

    One that was passed in memory is saved there.
    """
    entries = []
    for number, wave in enumerate(waves, 1):
        observed = wave.observed
        table = observed.table.assign(
            value=observed.value, std=observed.std, discrepancy=observed.discrepancy
        )
        models = {
            member.name: _path_of(member, folder / f"wave{number}-model{i}.zarr", overwrite)
            for i, member in enumerate(observed.members, 1)
        }
        entries.append(
            {
                "models": models,
                "fingerprints": wave.fingerprint[0],
                "rows": table.index.tolist(),
                "observations": table.to_dict("list"),
                "beliefs": as_json(wave.beliefs),
                "rule": [wave.threshold, wave.rank, wave.noise],
            }
        )
    with replacing(folder / WAVES, "page") as file:
        file.write_text(json.dumps(entries, default=str))


def read_waves(folder: str | Path, load: Callable[[str], Surrogate]) -> list[Wave]:
    """The waves of a finished match, the first first."""
    if not has_waves(folder):
        raise StoreError(f"{folder} holds no finished wave; pass the --out of 'svecchia match'.")
    path = local_path(folder) / WAVES
    try:
        return [_wave(entry, load, path.parent) for entry in json.loads(path.read_bytes())]
    except (InputError, StoreError):
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise StoreError(f"{path} is damaged; run that wave's command again.") from None


def has_waves(folder: str | Path) -> bool:
    """Whether a match has finished in this folder."""
    return (local_path(folder) / WAVES).is_file()


def _path_of(member: Member, spare: Path, overwrite: bool) -> str:
    if member.path is None:
        member.model.save(spare, overwrite=overwrite)
        return spare.name
    if Place.of(member.path).remote:
        return member.path
    return os.path.relpath(member.path, os.path.realpath(spare.parent))


def _wave(entry: Entry, load: Callable[[str], Surrogate], folder: Path) -> Wave:
    paths = {
        name: path if Place.of(path).remote else os.path.realpath(folder / path)
        for name, path in entry["models"].items()
    }
    models = {name: Saved.at(path, load) for name, path in paths.items()}
    if [member.fingerprint for member in members_of(models)] != entry["fingerprints"]:
        raise InputError(
            f"{', '.join(paths.values())} has changed since the wave in {folder}. Give "
            "each wave's model a path of its own; or, if this one now holds all the runs, leave "
            "out --after."
        )
    sheet = Sheet(pd.DataFrame(entry["observations"], entry["rows"]), {})
    with silenced():  # said at the time
        return Wave.of(models, sheet, from_json(entry["beliefs"]), *entry["rule"])
