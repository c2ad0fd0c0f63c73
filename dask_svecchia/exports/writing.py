"""Write the files of an export."""

import keyword
import re
import sys
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from dask_svecchia.distilled.losses import in_words
from dask_svecchia.distilled.networks import GRAIN
from dask_svecchia.distilled.surrogate import CopiedSurrogate
from dask_svecchia.errors import InputError
from dask_svecchia.exports import literals
from dask_svecchia.exports.contents import ExportContents
from dask_svecchia.kernels.copies import DEPTH, FARTHEST
from dask_svecchia.kernels.products import SOFTNESS
from dask_svecchia.storage.atomic import check_destination, replacing
from dask_svecchia.storage.places import local_path
from dask_svecchia.version import __version__

TARGETS = {
    "c": {".c": "model.c", ".h": "model.h", "_example.c": "example.c"},
    "fortran": {".f90": "model.f90", "_example.f90": "example.f90"},
    "onnx": {".onnx": "", "_onnx_example.py": "example.py"},
    "numpy": {".py": "model.py", "_example.py": "example.py"},
}
"""For each, the endings of its files, and their templates."""

_MARK = "Exported by dask-svecchia"
_CHECKS, _HEADING = "_check.csv", "place,x1,"
_NAME = re.compile("[A-Za-z][A-Za-z0-9_]{0,39}")  # Fortran's names have at most 63 letters
_TAKEN = {
    "c": {"math", "stddef", "stdint", "stdio", "stdlib", "string", "float", "limits", "features"},
    "numpy": {*keyword.kwlist, *sys.stdlib_module_names, "numpy"},
}


def check_export(
    folder: str | Path, to: Any, name: Any, overwrite: bool, sources: Sequence[str] = ()
) -> list[Path]:
    """The files that would be written, if they can be. Call this before long work."""
    if not (isinstance(to, str) and to.lower() in TARGETS):
        raise InputError(f"Cannot export to {to!r}; choose from {', '.join(TARGETS)}.")
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(
            f"The name is {name!r}, but it begins the names of functions; pass a letter and then "
            "up to 39 letters, digits or underscores."
        )
    if name in _TAKEN.get(to := to.lower(), ()):
        raise InputError(f"The name {name!r} would hide a part of the language; choose another.")
    if to == "onnx":
        _graph()
    place = local_path(folder)
    paths = [place / f"{name}{ending}" for ending in (*TARGETS[to], _CHECKS)]
    readme = place / "README.md"
    if readme.exists() and not _opens_with(f"<!-- {_MARK}: {name} as {to} ", readme):
        readme = place / f"README-{name}-{to}.md"
    for path in [*paths, readme]:
        check_destination(path, "page", overwrite=overwrite, recognize=_is_ours, sources=sources)
    return [*paths, readme]


def write_export(
    model: CopiedSurrogate, folder: str | Path, to: str, name: str, overwrite: bool
) -> list[Path]:
    """Nothing is written until all of the files are ready."""
    paths, to = check_export(folder, to, name, overwrite), to.lower()
    contents = ExportContents(model, name)
    render = partial(_rendered, contents, to, [path.name for path in paths])
    files = [render(each) if each else _graph()(contents, _MARK) for each in TARGETS[to].values()]
    files += [_check_values(contents), render("README.md")]
    for path, data in zip(paths, files, strict=True):
        with replacing(path, "page", overwrite=overwrite, recognize=_is_ours) as new:
            new.write_bytes(data)
    return paths


def _graph() -> Any:
    try:
        from dask_svecchia.exports.graph import onnx_graph
    except ImportError as error:
        raise InputError(
            f"An export to ONNX needs the onnx package ({error}); install it with "
            "pip install 'dask-svecchia[onnx]'."
        ) from error
    return onnx_graph


def _opens_with(words: str, path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return words.encode() in file.read(200)


def _is_ours(path: Path) -> bool:
    return _opens_with(_HEADING if path.name.endswith(_CHECKS) else _MARK, path)


def _check_values(contents: ExportContents) -> bytes:
    """Columns are numbered, so that any language can skip the header and read the rest."""
    checks = contents.checks
    names = [
        key + "_".join(str(i + 1) for i in index)
        for key, values in checks.items()
        for index in np.ndindex(values.shape[1:])
    ]
    rows = np.hstack([each.reshape(len(each), -1) for each in checks.values()]).tolist()
    return "".join(",".join(map(str, row)) + "\n" for row in [names, *rows]).encode()


def _rendered(contents: ExportContents, to: str, files: list[str], template: str) -> bytes:
    named = [(i, text, code) for i, own in contents.levels.items() for text, code in own.items()]
    texts = [*contents.inputs, *contents.outputs, *(text for _, text, _ in named)]
    failure, losses = contents.model.record.failure, contents.model.record.losses
    shown = [each._replace(output=literals.quoted(each.output)) for each in losses]
    values = {
        "c": contents,
        "name": contents.name,
        "NAME": contents.name.upper(),
        "to": to,
        "files": files,
        "first": int(contents.field.places[0]) if contents.field else 0,
        "point": ", ".join(_short(contents)),
        "level_names": texts[len(texts) - len(named) :],
        "fortran_tables": contents.tables | literals.fortran_texts(texts),
        "losses": in_words(shown, failure.distance if failure and contents.fails else None),
    }
    return _templates().get_template(f"{template}.jinja").render(values).encode()


def _short(contents: ExportContents) -> list[str]:
    """A point for the README. A level or an input that is held keeps all its digits."""
    x, (low, high) = contents.checks["x"][0].tolist(), contents.laws.box[:, :2].T
    rounded = (float(f"{each:.4g}") for each in x)
    return [
        repr(own if i not in contents.levels and low[i] < own < high[i] else x[i])
        for i, own in enumerate(rounded)
    ]


@cache
def _templates() -> Environment:
    loader = PackageLoader("dask_svecchia.exports")
    layout: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True}
    found = Environment(
        loader=loader, undefined=StrictUndefined, keep_trailing_newline=True, **layout
    )
    found.globals.update(mark=_MARK, version=__version__, literals=literals, ascii=ascii)
    found.globals.update(DEPTH=DEPTH, FARTHEST=FARTHEST, SOFTNESS=SOFTNESS, GRAIN=GRAIN)
    return found
