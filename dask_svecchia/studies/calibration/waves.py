"""The record of a match's waves, from which a later command goes on."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import stats

from dask_svecchia.errors import InputError, StoreError, silenced
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.places import Place
from dask_svecchia.studies.calibration.checkpoint import WAVES
from dask_svecchia.studies.calibration.implausibility import Wave
from dask_svecchia.studies.calibration.members import Models, members_of
from dask_svecchia.studies.calibration.prior import Beliefs
from dask_svecchia.studies.calibration.table import Sheet
from dask_svecchia.studies.domain.request import laws_and_tables

Entry = dict[str, Any]
"""One wave: where its models are, and all else by value."""


def write(folder: str, earlier: list[Entry], wave: Wave, paths: Mapping[str, str]) -> None:
    """Models are recorded by their path from `folder`, so that a study can be moved as a whole."""
    observed, (bounds, distributions, kinds, correlation, constraints) = wave.observed, wave.beliefs
    laws, tables = laws_and_tables(distributions)
    pairs = list(correlation.items()) if isinstance(correlation, Mapping) else correlation
    if isinstance(laws, Mapping):
        laws = {
            n: law if isinstance(law, str) else [law.dist.name, *law.args]
            for n, law in laws.items()
        }
    table = observed.table.assign(
        value=observed.value, std=observed.std, discrepancy=observed.discrepancy
    )
    entry = {
        "models": dict(paths),
        "fingerprints": wave.fingerprint[0],
        "rows": table.index.tolist(),
        "observations": table.to_dict("list"),
        "beliefs": [bounds, laws, kinds],
        "ties": [[each.to_dict("list") for each in tables], pairs, constraints],
        "rule": [wave.threshold, wave.rank, wave.noise],
    }
    start = os.path.realpath(folder)
    entries = [
        _moved(each, lambda path: os.path.relpath(os.path.realpath(path), start))
        for each in [*earlier, entry]
    ]
    with replacing(Path(folder, WAVES), "page") as file:
        file.write_text(json.dumps(entries, default=str))


def read(
    folder: str, load: Callable[[Mapping[str, str]], Models]
) -> tuple[list[Entry], list[Wave]]:
    """The waves of a finished match, the first first."""
    path = Path(folder, WAVES)
    if not path.is_file():
        raise StoreError(f"{folder} holds no finished wave; pass the --out of 'svecchia match'.")
    try:
        stored = json.loads(path.read_bytes())
        entries = [
            _moved(each, lambda name: os.path.realpath(Path(folder, name))) for each in stored
        ]
        return entries, [_wave(each, load(each["models"]), folder) for each in entries]
    except (InputError, StoreError):
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise StoreError(f"{path} is damaged; run that wave's command again.") from None


def _moved(entry: Entry, move: Callable[[str], str]) -> Entry:
    models = entry["models"].items()
    return entry | {"models": {n: p if Place.of(p).remote else move(p) for n, p in models}}


def _wave(entry: Entry, models: Models, folder: str) -> Wave:
    if [member.fingerprint for member in members_of(models)] != entry["fingerprints"]:
        raise InputError(
            f"{', '.join(entry['models'].values())} has changed since the wave in {folder}. Give "
            "each wave's model a path of its own; or, if this one now holds all the runs, leave "
            "out --after."
        )
    bounds, laws, kinds = entry["beliefs"]
    if isinstance(laws, dict):
        laws = {name: law if isinstance(law, str) else _law(*law) for name, law in laws.items()}
    tables, correlation, constraints = entry.get("ties", [[], None, None])
    if isinstance(correlation, list):
        correlation = {tuple(pair): rho for pair, rho in correlation}
    beliefs = Beliefs(bounds, [laws, *map(pd.DataFrame, tables)], kinds, correlation, constraints)
    sheet = Sheet(pd.DataFrame(entry["observations"], entry["rows"]), {})
    with silenced():  # said at the time
        return Wave.of(models, sheet, beliefs, *entry["rule"])


def _law(name: str, *arguments: float) -> Any:
    family = getattr(stats, name)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(name)
    return family(*arguments)
