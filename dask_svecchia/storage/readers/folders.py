"""Folders of Parquet files, whose subfolders such as `mach=0.8` hold columns too."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Paths, Place, expand_paths
from dask_svecchia.storage.readers.combine import stack
from dask_svecchia.storage.readers.formats import PARQUET, format_of, is_zarr, open_table
from dask_svecchia.storage.readers.names import fold
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import (
    Column,
    FilePart,
    Pick,
    Table,
    convert_block,
    describe,
)

_NULL = "__HIVE_DEFAULT_PARTITION__"


def open_all(paths: Paths, options: Options, file_column: str | None = None) -> Table:
    """The files and folders that `paths` name, as one table.

    A key is a column if it lies inside a folder that was named, or differs between the files.
    A `file_column` holds the name of each run's file, without its ending.
    """
    found = [(file, top) for top in expand_paths(paths) for file in _members(top)]
    keys = [_keys(file.name) if _keyed(file) else {} for file, _ in found]
    inside = {key for file, top in found for key in _keys(file.name).keys() - _keys(top.name)}
    tables = []
    for (file, _), own in zip(found, keys, strict=True):
        told = {k: v for k, v in own.items() if k in inside or any(o.get(k, v) != v for o in keys)}
        tables.append(_with_keys(open_table(file, options), told))
    if file_column is not None:
        names = _names([top for _, top in found])
        tables = [_with_name(*each, file_column) for each in zip(tables, names, strict=True)]
    return stack(tables)


def _names(places: Sequence[Place]) -> list[str]:
    """Each one's name without its ending; or, if they share that, its path where they differ."""
    paths = [PurePosixPath(place.name.replace("\\", "/").removesuffix(".gz")) for place in places]
    if len({path.stem for path in paths}) == len({*paths}):
        return [path.stem for path in paths]
    alike = [len({*each}) == 1 for each in zip(*(path.parts for path in paths), strict=False)]
    shared = [*alike, False].index(False)
    return ["/".join(path.parts[shared:]) for path in paths]


def _with_name(table: Table, name: str, column: str) -> Table:
    if any(fold(each.name) == fold(column) for each in table.columns):
        raise InputError(
            f"{table.source} already has a column {column!r}; choose another file_column "
            "(--file-column)."
        )
    table = _with_keys(table, {column: name})
    first = Column(column, "category", worded=True, added=True)
    return replace(table, columns=(first, *table.columns[1:]), windows=None)


def _members(place: Place) -> list[Place]:
    """The Parquet files of a folder. Anything else stands for itself."""
    if place.is_file() or is_zarr(place):
        return [place]
    if any((place / name).exists() for name in ("_delta_log", ".hoodie")):
        raise InputError(
            f"{place} keeps old versions of its rows beside the current ones; export it to plain "
            "Parquet, or read it with its own library and pass the frame."
        )

    def holds_rows(file: Place) -> bool:
        parts = PurePosixPath(file.name.removeprefix(place.name)).parts
        if any(part.startswith(("_", ".")) and "=" not in part for part in parts):
            return False  # a writer's records, checksums or unfinished work
        suffix = PurePosixPath(file.name).suffix.lower()
        return suffix in (".parquet", ".parq", ".pq") or (not suffix and format_of(file) is PARQUET)

    return list(filter(holds_rows, place.files())) or [place]


def _keyed(file: Place) -> bool:
    return bool(_keys(file.name)) and format_of(file) is PARQUET


def _keys(name: str) -> dict[str, str]:
    name = unquote(name) if name.startswith(("http://", "https://")) else name
    pairs = (part.partition("=") for part in re.split(r"[/\\]", name)[:-1])
    return {unquote(k): "" if v == _NULL else unquote(v) for k, sign, v in pairs if k and sign}


def _with_keys(table: Table, keys: Mapping[str, str]) -> Table:
    """`table` behind a column for each key that it lacks, so that its last column stays last."""
    own = {column.name for column in table.columns}
    added = [(name, np.array([value], object)) for name, value in keys.items() if name not in own]
    if not added:
        return table

    def parts(picks: Sequence[Pick]) -> list[FilePart]:
        assert table.parts
        keyed = partial(_behind_keys, table.source, added)
        return [p._replace(blocks=partial(keyed, p.blocks)) for p in table.parts(picks)]

    columns = (*(describe(name, value) for name, value in added), *table.columns)
    blocks = partial(_behind_keys, table.source, added, table.blocks)
    return replace(table, columns=columns, blocks=blocks, parts=parts if table.parts else None)


def _behind_keys(
    source: str,
    added: Sequence[tuple[str, NDArray[Any]]],
    blocks: Callable[[Sequence[Pick]], Iterator[Floats]],
    picks: Sequence[Pick],
) -> Iterator[Floats]:
    is_key = np.array([pick.position < len(added) for pick in picks])
    chosen = [(*added[i], coded) for i, coded in picks if i < len(added)]
    values = convert_block(source, 0, chosen) if chosen else np.empty((1, 0))
    for part in blocks([Pick(i - len(added), coded) for i, coded in picks if i >= len(added)]):
        block = np.empty((len(part), len(picks)))
        block[:, is_key], block[:, ~is_key] = values, part
        yield block
