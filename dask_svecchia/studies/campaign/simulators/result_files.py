"""The results in a file that a program wrote, by name."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from dask_svecchia.errors import SvecchiaError
from dask_svecchia.studies.campaign.results import LONE, Choice, RunFailed

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|nan|inf(?:inity)?)"
_LONE = re.compile(rf"\s*({_NUMBER})\s*", re.IGNORECASE)
_ASSIGNED = re.compile(r"[ \t]*([^\W\d][\w. ]*)\t*[=:](.*)")
_LISTED = re.compile(rf"[ \t]*([^\W\d][\w.]*)[ \t,;]+({_NUMBER})\s*", re.IGNORECASE)
_ROW = re.compile(rf"\s*{_NUMBER}(?:[\s,;]+{_NUMBER})*[\s,;]*", re.IGNORECASE)
_BARE = re.compile(r"(?<=[\s:,\[])-?(nan|inf)(?=\s*[,\]}])")  # as C and Python print them


def read_results(path: Path, choice: Choice, printed: bool = False) -> Any:
    """In a form that `Choice.row` takes. What was `printed` may have other lines first."""
    if not path.exists():
        raise RunFailed(f"no results: {path.name} is missing")
    try:
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(512)
            if not head.strip():
                raise RunFailed(f"no results: {path.name} is empty")
            if b"\0" not in head and (found := _of_text(path, choice, printed)) is not None:
                return found
        return _of_any_format(path, choice)
    except (SvecchiaError, ValueError, OSError) as error:
        cause = re.split(r"[;:] ", str(error).replace(f"{path.parent}/", ""))[0]
        raise RunFailed(f"unreadable results in {path.name}: {cause}") from error


def _of_text(path: Path, choice: Choice, printed: bool) -> Any:
    """JSON, one number, or lines such as `stress = 3.2`. None for anything else."""
    text = path.read_bytes().decode("utf-8-sig", "replace").strip()
    if (found := _plain(text, path.suffix.lower() == ".json", printed)) is not None:
        return found
    lines = text.splitlines()
    listed = [_LISTED.fullmatch(line) for line in lines]
    values = _assigned(lines) or ({k[1]: _number(k[2]) for k in listed if k} if all(listed) else {})
    if choice.outputs and {*choice.outputs} <= values.keys():
        return values
    if len(lines) > 1 and all(_ROW.fullmatch(line) for line in lines[-2:]):
        return None  # a table, under a title that may look like a result
    if printed and (found := _plain(lines[-1].strip(), False, True)) is not None:
        return found
    return values or None


def _assigned(lines: list[str]) -> dict[str, Any]:
    """The last value of each name that has had a number. No earlier one stands in for a bad one."""
    values = dict[str, Any]()
    for line in filter(None, map(_ASSIGNED.fullmatch, lines)):
        name, lone = line[1].rstrip(), _LONE.fullmatch(line[2])
        if lone or name in values:
            values[name] = _number(lone[1]) if lone else "unreadable"
    return values


def _plain(text: str, is_json: bool, lenient: bool) -> Any:
    """One number, or JSON."""
    if lone := _LONE.fullmatch(text):
        return _number(lone[1])
    if not (is_json or text.startswith(("{", "["))):
        return None
    try:
        return _columns(json.loads(_BARE.sub(_spelled, text)))
    except ValueError:
        if is_json or not (lenient or text.startswith("[")):
            raise
    return None


def _spelled(word: re.Match[str]) -> str:
    return "NaN" if word[1] == "nan" else "Infinity"


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def _columns(content: Any) -> Any:
    """A list of records is a table."""
    if isinstance(content, list) and content and all(isinstance(row, dict) for row in content):
        return {name: [row.get(name) for row in content] for name in content[0]}
    return content


def _of_any_format(path: Path, choice: Choice) -> Any:
    from dask_svecchia.storage.places import Place
    from dask_svecchia.storage.readers.formats import format_of, open_labelled

    place = Place.of(path)
    if (dataset := open_labelled(place)) is not None:
        with dataset:
            return dataset.squeeze(drop=True).load()
    match format_of(place).reader:
        case "open_npy":
            return np.load(path, allow_pickle=False).squeeze()
        case "open_npz":
            with np.load(path, allow_pickle=False) as arrays:
                return {name: array.squeeze() for name, array in arrays.items()}
        case "open_mat":
            from scipy.io import loadmat

            return {k: v for k, v in loadmat(path, simplify_cells=True).items() if k[:2] != "__"}
        case "open_hdf5":
            return _of_hdf5(path)
    return _of_table(path, choice)


def _of_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and name[0] != "#":
            found[name.replace("/", ".")] = np.squeeze(item[()])

    with h5py.File(path) as file:
        file.visititems(visit)
    return found


def _of_table(path: Path, choice: Choice) -> Any:
    """One row holds numbers. Several hold curves, along the first column if that only rises."""
    from dask_svecchia.storage.places import Place
    from dask_svecchia.storage.readers.formats import open_table
    from dask_svecchia.storage.readers.options import Options
    from dask_svecchia.storage.readers.table import Pick

    table = open_table(Place.of(path), Options())
    wanted = {*choice.outputs, choice.along}
    used = {k: c.name for k, c in enumerate(table.columns) if c.fittable or c.name in wanted}
    if table.empty or not used:
        raise RunFailed(f"no results: {path.name} has no numbers")
    values = np.vstack([*table.blocks([*map(Pick, used)])])
    names = [*used.values()]
    if not table.named:
        if len(values) > 1 and len(names) != 2:
            return values.squeeze()
        names = ["x", LONE] if len(values) > 1 else [f"{LONE}{k}" for k in range(len(names))]
    columns = dict(zip(names, values.T, strict=True))
    rises = min(values.shape) > 1 and (np.diff(values[:, 0]) > 0).all()
    if choice.along or not rises or names[0] in choice.outputs:
        return columns
    import xarray as xr

    ticks = {names[0]: columns.pop(names[0])}
    return xr.Dataset({name: (names[0], column) for name, column in columns.items()}, ticks)
