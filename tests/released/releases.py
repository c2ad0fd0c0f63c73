"""Which stores each frozen release holds, and how they are read."""

import json
import zipfile
from functools import cache
from pathlib import Path

from tests.released import later_stores, stores

WRITERS = {"bfe6dfe": [stores], "d49b676": [stores, later_stores]}
READERS = stores.READERS | later_stores.READERS


def folder_of(commit):
    return Path(__file__).parent / commit


def holding(names):
    """The pairs of a commit and one of these names that it stored."""
    return [
        (commit, name)
        for commit, writers in WRITERS.items()
        for name in names
        if any(name in each.READERS for each in writers)
    ]


def unpacked(commit, name, folder):
    """The path of a fresh copy of one store."""
    with zipfile.ZipFile(folder_of(commit) / "stores.zip") as archive:
        archive.extractall(
            folder, [n for n in archive.namelist() if n.startswith(f"{name}/")] or [name]
        )
    return folder / name


@cache
def numbers(commit):
    """What the release itself read from each store."""
    return json.loads((folder_of(commit) / "numbers.json").read_text())


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def read(path):
    """What the store at `path` holds, as JSON values."""
    return plain(READERS[path.name](path))
