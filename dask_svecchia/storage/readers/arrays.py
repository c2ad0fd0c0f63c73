"""Named arrays as a table, which is what NumPy, MATLAB and HDF5 files hold."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import (
    SAMPLE_ROWS,
    Pick,
    Table,
    convert_block,
    decoded_text,
    describe,
    made_up_names,
    numbered,
)
from dask_svecchia.storage.runs import piece_rows

Role: TypeAlias = Literal["input", "output"] | None

_ROLES: dict[str, Role] = {
    **dict.fromkeys(("x", "inputs"), "input"),
    **dict.fromkeys(("y", "outputs"), "output"),
}
_NAMES = re.compile("name|column|header", re.IGNORECASE)


class Array(Protocol):
    """An array in memory, or one that reads only the slices that are asked for.

    It may have `notes`, on how its values were changed.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


Contents = Mapping[str, Array | str]
"""A file's arrays by path, such as "runs/drag". For one that cannot be read, the cause."""


class _RunArray(NamedTuple):
    """An array with a value, a record or a row for each run."""

    path: str
    name: str
    axis: int  # that of the runs
    width: int  # how many values each run has
    titles: tuple[str, ...] = ()  # of those values, if the file gives them

    def columns(self, contents: Contents, rows: slice) -> list[NDArray[Any]]:
        array = cast("Array", contents[self.path])
        values = np.asarray(array[(slice(None),) * self.axis + (rows,)])
        values = np.moveaxis(values, self.axis, 0)
        if values.dtype.names:
            return [values[field].reshape(len(values)) for field in values.dtype.names]
        return list(values.reshape(len(values), self.width).T)


def arrays_table(
    source: str,
    opener: Callable[[], AbstractContextManager[Contents]],
    options: Options,
    *,
    ordered: bool,
) -> Table:
    """The arrays that run along the runs. `ordered` says whether the file keeps their order."""
    with opener() as everything:
        contents = _chosen(source, everything, options.sheet)
        size, variables, left, unused = _survey(source, contents, options)
        tops = [variable.columns(contents, slice(SAMPLE_ROWS)) for variable in variables]
        notes = [note for v in variables for note in getattr(contents[v.path], "notes", ())]
    columns, places = [], []
    # Text beside the numbers, such as each run's material, does not change what those are.
    texts = {v for v, top in zip(variables, tops, strict=True) if v.width == 1 and _is_text(*top)}
    numeric = [variable for variable in variables if variable not in texts]
    found = dict(zip(numeric, _roles(numeric), strict=True))
    beside: Role = "input" if "input" in found.values() else None
    roles = [found.get(variable, beside) for variable in variables]
    for variable, role, top in zip(variables, roles, tops, strict=True):
        names = variable.titles or _made_up(variable, role, lone=len(numeric or variables) == 1)
        whole = variable.name if variable.name and names != (variable.name,) else None
        columns += [c._replace(role=role, variable=whole) for c in map(describe, names, top)]
        places += [(variable, i) for i in range(variable.width)]

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        wanted = [(columns[i].name, *places[i], coded) for i, coded in picks]
        for rows in spans(size, piece_rows(len(columns))):
            # Opening afresh lets go of mapped pages, which count as memory in use.
            with opener() as contents:
                values = {v: v.columns(contents, rows) for v in {v for _, v, _, _ in wanted}}
                parts = ((name, values[v][i], coded) for name, v, i, coded in wanted)
                block = convert_block(source, rows.start, parts)
            yield block

    notes += [f"Left out {name!r} of {source}: {why}." for name, why in (left | unused).items()]
    notes += [
        f"Took each column of {v.name!r} in {source} as a run."
        for v in variables
        if v.axis and v.width > 1
    ]
    plain = [variable for variable, role in found.items() if role is None]
    if {"input", "output"} <= set(roles) and plain:
        notes.append(f"{source} has its inputs apart, so {[v.name for v in plain]} are not inputs.")
        columns = [c._replace(kind="other") if c.fittable and not c.role else c for c in columns]
    # The last column is the output only if no other could be meant.
    vectors = all(v.width == 1 and v.name.lower() != "y" for v in plain[:-1])
    lone = len(numeric) == 1 or [v.width for v in plain] == [1]
    in_order = not left and (lone or (ordered and vectors and all(v.width == 1 for v in plain)))
    named = all(
        v.titles or (v.name and v.width == 1) or role == "output"
        for v, role in zip(variables, roles, strict=True)
    )
    return Table(source, tuple(columns), blocks, None, named, in_order, tuple(notes))


def group_called(sheet: str | int) -> str:
    """The path of a group or struct, as a user names it."""
    return str(sheet).strip("/").replace(".", "/")


def _is_text(top: NDArray[Any]) -> bool:
    return describe("", top).kind in ("category", "text")


def _chosen(source: str, contents: Contents, sheet: str | int | None) -> Contents:
    """The arrays of one group or struct."""
    if sheet is None:
        return contents
    prefix = group_called(sheet)
    chosen = {path: a for path, a in contents.items() if f"{path}/".startswith(f"{prefix}/")}
    if not chosen:
        tops = sorted({path.rpartition("/")[0] or path for path in contents})
        raise InputError(f"{source} has no group or array {sheet!r}; choose from {tops}.")
    return chosen


def _survey(
    source: str, contents: Contents, options: Options
) -> tuple[int, list[_RunArray], dict[str, str], dict[str, str]]:
    """The number of runs, the arrays that run along them, and why each other is left out.

    Lists of text that are left out come last, since they cannot have been the output.
    """
    ends = Counter(path.rpartition("/")[2] for path in contents)
    names = {p: p if ends[p.rpartition("/")[2]] > 1 else p.rpartition("/")[2] for p in contents}
    needed = {*_ROLES, *(name.strip().lower() for name in options.wanted)}
    left = {names[p]: cause for p, cause in contents.items() if isinstance(cause, str)}
    arrays = {p: a for p, a in contents.items() if not isinstance(a, str) and a.shape}
    texts = {p: a for p, a in arrays.items() if a.dtype.kind in "OSU" and _NAMES.search(names[p])}
    headers = {p: tuple(map(_title, np.ravel(a[...]))) for p, a in texts.items()}
    others = {p: a for p, a in arrays.items() if p not in texts}
    arrays = {p: a for p, a in others.items() if math.prod(a.shape) != 1} or others
    axes = {path: _axes(array.shape, names[path]) for path, array in arrays.items()}

    def merit(size: int) -> tuple[int, float]:
        along = [path for path in arrays if size in axes[path]]
        turned = [axes[p][size] > 0 and len(axes[p]) > 1 for p in along]
        cells = (math.prod(arrays[p].shape) / (1 + t) for p, t in zip(along, turned, strict=True))
        return sum(names[path].lower() in needed for path in along), sum(cells)

    size = max((size for sizes in axes.values() for size in sizes), key=merit, default=0)
    widths = {p: math.prod(a.shape) // size for p, a in arrays.items() if size and size in axes[p]}
    titled = {p: _header(names[p], width, headers, names) for p, width in widths.items()}
    # Text that names no columns is data, as `material_name` is.
    spare = {p: _axes(a.shape, names[p]) for p, a in texts.items() if p not in titled.values()}
    axes |= {p: found for p, found in spare.items() if size in found}
    unused = {
        names[p]: f"its {len(headers[p])} texts are neither one for each run nor a matrix's names"
        for p in spare
        if p not in axes and len(headers[p]) > 1
    }
    variables = []
    for path in (path for path in contents if path in axes):
        array = cast("Array", contents[path])
        if (axis := axes[path].get(size)) is None:
            left[names[path]] = f"its shape is {array.shape}, but there are {size} runs"
        elif array.dtype.kind == "c" or array.dtype.names == ("real", "imag"):
            left[names[path]] = "it holds complex numbers"
        elif fields := array.dtype.names:
            if any(array.dtype[field].shape for field in fields) or math.prod(array.shape) != size:
                left[names[path]] = "its records do not have one number in each column"
            else:
                variables.append(_RunArray(path, names[path], axis, len(fields), fields))
        else:
            width = math.prod(n for i, n in enumerate(array.shape) if i != axis)
            titles = headers.get(titled.get(path) or "", ())
            variables.append(_RunArray(path, names[path], axis, width, titles))
    for name, cause in left.items():
        if not variables or name.lower() in needed:
            raise InputError(
                f"Cannot use {name or 'the array'} in {source}: {cause}; save plain arrays of "
                "numbers, with a row for each run."
            )
    if not variables:
        raise InputError(f"{source} holds no array with a row for each run; check the path.")
    return size, variables, left, unused


def _axes(shape: tuple[int, ...], name: str) -> dict[int, int]:
    """The axis for each number of runs that an array could hold. MATLAB's vectors are rows."""
    if len(shape) == 2 and shape[0] == 1 and name and _ROLES.get(name.lower()) != "input":
        return {shape[1]: 1}
    turned = name and shape[-1] not in (1, shape[0])
    return {shape[0]: 0} | ({shape[-1]: len(shape) - 1} if turned else {})


def _title(text: Any) -> str:
    return (decoded_text(text) if isinstance(text, bytes) else str(text)).strip()


def _header(
    name: str, width: int, headers: Mapping[str, tuple[str, ...]], names: Mapping[str, str]
) -> str | None:
    """Where a matrix's columns are named: in the one list of as many that is not another's."""
    own = _ROLES.get(name.lower())
    other = {"input": "^y|out", "output": "^x|^in|param", None: "$^"}[own]
    fitting = [
        path
        for path, titles in headers.items()
        if len({*titles}) == len(titles) == width > 1
        and not re.search(other, names[path], re.IGNORECASE)
    ]
    return fitting[0] if len(fitting) == 1 else None


def _roles(variables: Sequence[_RunArray]) -> list[Role]:
    """What the usual names say. Beside one vector, a matrix holds the inputs."""
    roles = [_ROLES.get(v.name.lower()) for v in variables]
    if sorted(v.width > 1 for v in variables) == [False, True] and "output" not in roles:
        return ["input" if v.width > 1 else None for v in variables]
    # Among vectors, x and y may be coordinates.
    vectors = len(variables) > 2 and all(v.width == 1 for v in variables)
    return [
        None if vectors or (role == "input" and v.width == 1) else role
        for v, role in zip(variables, roles, strict=True)
    ]


def _made_up(variable: _RunArray, role: Role, lone: bool) -> tuple[str, ...]:
    if variable.name and variable.width == 1:
        return (variable.name,)
    if role:
        return numbered("x" if role == "input" else "y", variable.width)
    if lone:
        return tuple(made_up_names(variable.width))
    return numbered(f"{variable.name}_", variable.width)
