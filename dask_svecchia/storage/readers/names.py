"""Find a table's columns by their names, however loosely those are given."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TypeAlias

from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.table import Column, Table

Names: TypeAlias = str | Iterable[str]


_UNITS = re.compile(r"\s*[(\[].*[)\]]$")


def fold(name: str) -> str:
    """A name without the differences that are ignored: letter case and stray spaces."""
    visible = (c for c in unicodedata.normalize("NFKC", name) if unicodedata.category(c) != "Cf")
    return " ".join("".join(visible).casefold().split())


def find_column(table: Table, name: str) -> int:
    """The position of the column called `name`. An exact match is preferred to a loose one."""
    found = matches(table, name)
    if len(found) > 1:
        raise repeated(table, name)
    if not found:
        raise _unknown(table, name)
    return found[0]


def heading(names: Sequence[str]) -> Table:
    """A table with these columns, and no rows."""
    return Table("X", tuple(map(Column, names)), lambda _: iter(()))


def inputs_called(inputs: Sequence[str], name: str | int) -> list[int]:
    """The positions of the inputs that a name, a range, a pattern or a position stands for."""
    if isinstance(name, str):
        return find_columns(heading(inputs), name)
    if not -len(inputs) <= name < len(inputs):
        raise InputError(f"There is no input {name}, since there are {len(inputs)}; count from 0.")
    return [int(name) % len(inputs)]


def among(names: Sequence[str], wanted: Names) -> list[str]:
    """`wanted`, with its ranges and patterns spelled out from `names`."""
    found = []
    for name in each_name(wanted):
        positions = [] if name in names else _several(heading(names), name)
        found += [names[i] for i in positions] or [name]
    return found


def find_inputs(table: Table, inputs: Sequence[str]) -> list[int]:
    """The position of each of a model's inputs."""
    if missing := [name for name in inputs if not matches(table, name)]:
        raise _lacking(table, missing, inputs)
    positions = [find_column(table, name) for name in inputs]
    if len(set(positions)) < len(positions):
        raise InputError(
            f"Two of the inputs {list(inputs)} match one column of {table.source}; give each "
            "its own column, with its exact name."
        )
    return positions


def given_inputs(table: Table, inputs: Sequence[str], optional: Collection[str]) -> tuple[str, ...]:
    """`inputs`, without those of `optional` that the table lacks."""
    return tuple(n for n in inputs if n not in optional or matches(table, n)) or tuple(inputs)


def each_name(names: Names) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else [str(name) for name in names]


def matches(table: Table, name: str) -> list[int]:
    names, wanted = [column.name for column in table.columns], fold(name)
    exact = [i for i, other in enumerate(names) if other == name]
    loose = exact or [i for i, other in enumerate(names) if fold(other) == wanted]
    # A sign before the first name may have been read as a comment's, or as part of the name.
    return loose or [0] * (bool(names) and fold(names[0]).lstrip("#% ") == wanted.lstrip("#% "))


def find_columns(table: Table, names: Names) -> list[int]:
    """The columns with these names, units aside. An array's name stands for all its columns.

    Unless a column has that very name, ``first:last`` is a range and ``out_*`` a pattern.
    """
    positions = []
    for name in each_name(names):
        others = [] if matches(table, name) else _called(table, name) or _several(table, name)
        positions += others or [find_column(table, name)]
    return positions


def _several(table: Table, name: str) -> list[int]:
    if "*" in name or "?" in name:
        pattern = fold(name).replace("[", "[[]")  # brackets hold units
        return [i for i, c in enumerate(table.columns) if fnmatchcase(fold(c.name), pattern)]
    for cut in (i for i, letter in enumerate(name) if letter == ":"):
        first, last = (
            matches(table, end) or _called(table, end) for end in (name[:cut], name[cut + 1 :])
        )
        if first and last and first[0] > last[-1]:
            raise InputError(f"In {table.source}, {name!r} runs backwards; swap its ends.")
        if first and last:
            return list(range(first[0], last[-1] + 1))
    if name.count(":") == 1:
        find_columns(table, name.split(":"))  # to name the end that is at fault
    return []


def _called(table: Table, name: str) -> list[int]:
    whole = [i for i, c in enumerate(table.columns) if c.variable == name.strip()]
    bare = [i for i, c in enumerate(table.columns) if fold(_UNITS.sub("", c.name)) == fold(name)]
    return whole or (bare if len(bare) == 1 else [])


def repeated(table: Table, name: str) -> InputError:
    return InputError(f"More than one column of {table.source} is called {name!r}; rename one.")


def _unknown(table: Table, name: str) -> InputError:
    names = {fold(column.name): column.name for column in table.columns}
    near = difflib.get_close_matches(fold(name), names, n=1)
    hint = f"did you mean {names[near[0]]!r}? It has" if near else "add it, or choose from"
    return InputError(
        f"{table.source} has no column {name!r}; {hint} {shortened(list(names.values()))}."
    )


def _lacking(table: Table, missing: Sequence[str], inputs: Sequence[str]) -> InputError:
    wanted = set(map(fold, inputs))
    spare = {fold(c.name): c.name for c in table.columns if fold(c.name) not in wanted}
    renames = (
        f", or rename {spare[near]!r} to {name!r}"
        for name in missing[:15]
        for near in difflib.get_close_matches(fold(name), spare, n=1)
    )
    return InputError(
        f"{table.source} has no column {shortened(missing)}, which the model needs; add "
        f"{'them' if len(missing) > 1 else 'it'}{next(renames, '')}. It has "
        f"{quoted(table, range(len(table.columns)))}."
    )


def quoted(table: Table, positions: Iterable[int]) -> str:
    return shortened([table.columns[i].name for i in positions])


def shortened(names: Sequence[str], most: int = 15) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def position(names: Sequence[str], name: str, kind: str) -> int:
    """Where `name` is: exactly, or else but for letter case and stray spaces."""
    if name in names:
        return names.index(name)
    plain = [each.strip().casefold() for each in names]
    if plain.count(wanted := str(name).strip().casefold()) != 1:
        shown = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        raise InputError(f"There is no {kind} {name!r}; choose among {shown}.")
    return plain.index(wanted)
