"""What every reader gives: a description of the columns, and a way to stream some of them."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.category import canonical
from dask_svecchia.storage.readers.cells import POINT, Notation, is_missing, is_number, is_words
from dask_svecchia.storage.readers.vocabulary import Vocabulary

SAMPLE_ROWS = 1000
"""How many leading rows are looked at to describe a column."""

ROW_LABELS = "row labels"

_CODE_BITS = 52  # so that codes travel exactly in the same float64 blocks as the numbers
_COUNTED = "file|run|case|job|sim|simulation|sample|row|record|trial|experiment|member|serial"
_ID_NAME = re.compile(
    rf"(.* )?id|({_COUNTED})( ?(id|idx|index|no|nr|num|number))?|index|idx|unnamed \d+"
)
_REMARK_NAME = re.compile(r"(.* )?(status|outcome|message|error|warning|comment|note|remark)s?")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}|\d\d?:\d\d")
_SURELY_DISTINCT = 50  # so many cells, no two alike, are no category


Coding = bool | Vocabulary


class Column(NamedTuple):
    """One column of a table.

    A "counter" rises by one each row. That is all that marks some ids, but a time step or a
    one-dimensional grid looks the same, so it is fitted, with a note. "other" is a column that
    is left out without one. A "category" is text that may be an input; ids, dates and remarks on
    how a run went are mere "text".
    """

    name: str
    kind: Literal["number", "counter", "id", "category", "text", "other"] = "number"
    role: Literal["input", "output"] | None = None  # if the file says which it is
    variable: str | None = None  # the array that it is part of, whose name selects it too
    shared: bool = False  # it is an id that several rows have in common
    worded: bool = False  # some of its cells are no numbers
    levels: tuple[str, ...] = ()  # those of a category, if the file lists them
    added: bool = False  # it was put before the file's own, and has a name even if they do not
    stored: str = "O"  # the kind of NumPy type in which the file keeps it

    @property
    def fittable(self) -> bool:
        """Whether the column is used without being asked for."""
        return self.kind in ("number", "counter")


class Pick(NamedTuple):
    """A column to read, as numbers, as group codes, or as the levels of a vocabulary."""

    position: int
    coded: Coding = False


class Window(Protocol):
    """Some rows of picked columns, small to pickle, that any process can read."""

    @property
    def size(self) -> int:
        """The number of rows."""

    def read(self) -> Floats:
        """The values, (rows, picks)."""


class FilePart(NamedTuple):
    """A stretch of a file, small to pickle, that a task can read. It raises if it is unsure."""

    source: str
    nbytes: int
    blocks: Callable[[Sequence[Pick]], Iterator[Floats]]
    picks: Sequence[Pick]


@dataclass(frozen=True)
class Table:
    """An opened file, or several."""

    source: str  # what messages call it
    columns: tuple[Column, ...]
    blocks: Callable[[Sequence[Pick]], Iterator[Floats]]  # consecutive (rows, picks) arrays
    windows: Callable[[Sequence[Pick]], list[Window]] | None = None  # if tasks can read it
    named: bool = True
    ordered: bool = True  # False if the format keeps no order of columns
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  # those of the data that a store was made from
    chosen: bool = False  # its inputs were named when that store was made
    empty: bool = False  # known to have no rows, so its columns could not be described
    files: Callable[[], list[tuple[str, int]]] = list  # if several, each one's rows, once read
    parts: Callable[[Sequence[Pick]], list[FilePart]] | None = None  # if tasks can share parsing
    late_notes: Callable[[], list[str]] = list  # on what reading it to the end has shown
    notation: Notation | None = None  # of its numbers, if they are written as text
    stores: tuple[Path, ...] = ()  # those that its `windows` read
    lines: Callable[[], list[int]] = list  # the line of each row, if it has lines


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """Names for inputs ("x") or outputs ("y") that have none."""
    return tuple(f"{letter}{i}" for i in range(count))


def made_up_names(count: int) -> list[str]:
    """Names for a table without any.

    >>> made_up_names(3)
    ['x0', 'x1', 'y']
    """
    return [*numbered("x", count - 1), "y"][:count]


def describe(
    name: str, sample: NDArray[Any], notation: Notation = POINT, *, index: bool = False
) -> Column:
    """Classify a column from its first values. `index` says that it labels the rows."""
    return _classified(name, sample, notation, index)._replace(stored=sample.dtype.kind)


def _classified(name: str, sample: NDArray[Any], notation: Notation, index: bool) -> Column:
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    worded = False
    if sample.dtype.kind not in "biuf":
        every = _as_text(sample)
        cells = [cell for cell in every if not is_missing(cell)]
        distinct = {cell: is_words(cell) for cell in {*cells}}
        if not (index or _ID_NAME.fullmatch(words)) and _recurs(words, every, distinct):
            return Column(name, "category", worded=True)
        if cells and all(distinct.values()):
            return Column(name, "text", worded=True)
        worded = not all(map(is_number, distinct))
        sample = np.array([notation.parse(cell) for cell in cells], float)
    values = sample[np.isfinite(sample)].astype(float)
    whole = bool(np.all(values == np.round(values)))
    if whole and (index or _ID_NAME.fullmatch(words)):
        return Column(name, "id", shared=1 < len(np.unique(values)) < len(values), worded=worded)
    counts = whole and len(values) >= 10 and bool(np.all(np.diff(values) == 1))
    return Column(name, "counter" if counts else "number", worded=worded)


def _recurs(name: str, cells: Sequence[str], wordy: Mapping[str, bool]) -> bool:
    """Whether these cells may be levels. `wordy` tells which of the distinct ones are words."""
    words = sum(wordy.values()) > len(wordy) / 2 and not any(map(_DATE.match, wordy))
    remarks = _REMARK_NAME.fullmatch(name) or sum(map(bool, map(str.strip, cells))) < len(cells) / 2
    return words and not remarks and not _SURELY_DISTINCT <= len(cells) == len(wordy)


def convert(
    values: NDArray[Any], coded: Coding, place: Callable[[int], str], notation: Notation = POINT
) -> Floats:
    """A column as numbers, or as codes. `place(i)` says where its `i`th value is."""
    if values.dtype.kind in "biuf" and not coded:
        return values.astype(np.float64)
    cells = _as_text(values)
    read = partial(_code, notation=notation) if coded else notation.parse
    meaning = {c: (coded if isinstance(coded, Vocabulary) else read)(c) for c in {*cells}}
    numbers = [meaning[cell] for cell in cells]
    if None not in meaning.values():
        return np.array(numbers, np.float64)
    bad = numbers.index(None)
    if coded:
        raise InputError(f"{place(bad)} is empty; give every run a group.")
    remedy = (
        "correct the cell, empty it if the run failed, exclude the column, or name it as a "
        "category (--categorical)"
    )
    if re.fullmatch(r"[-+\d.,eE]*[.,][-+\d.,eE]*", cells[bad].strip()):
        remedy = "correct the cell, or name the decimal mark with decimal (--decimal)"
    raise InputError(f"{place(bad)} holds {cells[bad][:40]!r}, which is not a number; {remedy}.")


def convert_block(
    source: str, start: int, columns: Iterable[tuple[str, NDArray[Any], Coding]]
) -> Floats:
    """Rows from `start` on of typed columns, each `(name, values, coded)`, side by side."""

    def converted(name: str, values: NDArray[Any], coded: Coding) -> Floats:
        return convert(values, coded, lambda i: f"Row {start + i}, column {name!r} of {source}")

    return np.column_stack([converted(*column) for column in columns])


def _as_text(values: NDArray[Any]) -> list[str]:
    items = values if values.dtype.kind in "mM" else values.tolist()  # tolist makes times integers
    return [_text(item) for item in items]


def _text(item: Any) -> str:
    if isinstance(item, bytes):
        return decoded_text(item)
    gap = isinstance(item, float | np.datetime64 | np.timedelta64) and item != item
    return "" if item is None or gap else str(item)


def decoded_text(content: bytes) -> str:
    """Text that a binary file keeps as bytes."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _code(cell: str, notation: Notation) -> float | None:
    """A group's code depends on its label alone, and a code is its own code."""
    if not cell.strip() or cell in ("nan", "None", "<NA>", "NaT"):
        return None
    label, number = canonical(cell), notation.parse(cell)
    if number is not None and abs(number) < 2**_CODE_BITS:
        if number.is_integer():
            return number
        label = repr(number)
    digest = hashlib.blake2b(label.encode(errors="replace"), digest_size=8).digest()
    return float(int.from_bytes(digest) >> (64 - _CODE_BITS))
