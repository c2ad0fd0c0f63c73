"""Arguments that each name a data set of their own, as `cv` and `batch` take them."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from dask_svecchia.cli.console import Console
from dask_svecchia.cli.fields import OutputOptions
from dask_svecchia.cli.placement import Site
from dask_svecchia.cli.reading import Reading
from dask_svecchia.errors import InputError


def check_sources(
    data: Sequence[str], reading: Reading, written: Iterable[Path], also: Sequence[str] = ()
) -> None:
    """Refuse files that are missing, or that writing these paths would change."""
    from dask_svecchia.storage.atomic import check_destination

    if len(data) > 1 and "outputs_from" in reading.given:
        raise InputError("--outputs-from is for one data set; join each with 'svecchia ingest'.")
    sources = reading.sources([*(_split(argument)[1] for argument in data), *also])
    for path in written:
        check_destination(path, "page", overwrite=True, sources=sources)


def open_sources(
    data: Sequence[str],
    reading: Reading,
    site: Site,
    console: Console,
    fields: Sequence[OutputOptions],
) -> dict[str, Any]:
    """The runs of each FILE or NAME=FILE, by name, with any fields."""
    if fields[0].paths and len(fields) != len(data):
        raise InputError(
            f"There are {len(data)} data sets and {len(fields)} of --fields; give one for each."
        )
    pairs = zip(named_sources(data), cycle(fields))
    return {name: own.open([path], reading, site, console).data for (name, path), own in pairs}


def named_sources(data: Sequence[str]) -> list[tuple[str, str]]:
    """The name and file of each FILE or NAME=FILE."""
    from dask_svecchia.studies.resuming.sources import check_names, name_of

    pairs = [(name or name_of(path), path) for name, path in map(_split, data)]
    check_names([name for name, _ in pairs])
    return pairs


def _split(argument: str) -> tuple[str, str]:
    name, sign, path = argument.partition("=")
    plain = not sign or "/" in name or Path(argument).exists()
    return ("", argument) if plain else (name, path)
