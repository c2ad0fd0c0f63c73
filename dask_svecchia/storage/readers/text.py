"""Delimited text, streamed a batch of lines at a time."""

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.cells import MISSING, Notation
from dask_svecchia.storage.readers.dialect import (
    SPACES,
    detect_delimiter,
    detect_notation,
    split,
)
from dask_svecchia.storage.readers.header import find_layout
from dask_svecchia.storage.readers.lines import GUESSED_ENCODING, Line, detect_encoding, read_lines
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import (
    ROW_LABELS,
    SAMPLE_ROWS,
    Column,
    Pick,
    Table,
    convert,
    describe,
    made_up_names,
)

Lines: TypeAlias = Callable[[], Generator[Line, None, None]]

BATCH_CHARACTERS = 2**22
_SAMPLE_CHARACTERS = 2**17
_LAST_ROWS = 50
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg):?", re.IGNORECASE)


def open_text(file: Place, options: Options) -> Table:
    """Open a text file, reading only its top."""
    encoding = options.encoding or detect_encoding(file)
    table = text_table(str(file), partial(read_lines, file, encoding), options)
    if options.encoding is None and encoding == GUESSED_ENCODING:
        note = (
            f"{file} is not UTF-8 and was read as {encoding}; if its names look wrong, name its "
            "encoding (--encoding)."
        )
        return replace(table, notes=(*table.notes, note))
    return table


def text_table(source: str, lines: Lines, options: Options) -> Table:
    """The table in the lines that `lines()` gives each time."""
    top = _top(lines)
    delimiter = options.delimiter or detect_delimiter(top)
    width, names, start, notes = find_layout(source, top, delimiter, options.header)
    runs = [line for line in top if line.number >= start and not line.comment]
    sample = _split_each(source, runs, delimiter, width)
    if options.decimal is None:
        notation = detect_notation(source, [cell for cells in sample for cell in cells], delimiter)
    else:
        notation = Notation(options.decimal, grouped=True)

    columns = []
    for i, name in enumerate(names or made_up_names(width)):
        column = describe(name or f"column{i + 1}", np.array(sample[i], object), notation)
        if not name and (i == 0 or not any(sample[i])):
            column = Column(ROW_LABELS if i == 0 else column.name, "id")
        columns.append(column)
    file = _TextFile(source, lines, delimiter, notation, start, tuple(columns))
    return Table(source, file.columns, file.blocks, named=bool(names), notes=tuple(notes))


@dataclass(frozen=True)
class _TextFile:
    source: str
    lines: Lines
    delimiter: str
    notation: Notation
    start: int
    columns: tuple[Column, ...]

    def blocks(self, picks: Sequence[Pick]) -> Iterator[Floats]:
        runs = (line for line in self.lines() if line.number >= self.start and not line.comment)
        last: list[Line] = []
        for batch in _batches(runs):
            cells = self._cells(batch)
            yield np.column_stack([self._numbers(cells[p.position], p, batch) for p in picks])
            last = (last + batch[-_LAST_ROWS:])[-_LAST_ROWS:]
        self._check_no_totals(last)

    def _check_no_totals(self, last: Sequence[Line]) -> None:
        """Refuse a spreadsheet's closing summary. A label that recurs is a category instead."""
        labels = [next(filter(None, split(line.text, self.delimiter)), "") for line in last]
        for line, label in zip(last[-4:], labels[-4:], strict=True):
            if _SUMMARY.fullmatch(label) and labels.count(label) == 1:
                raise InputError(
                    f"Line {line.number} of {self.source} is labelled {label!r}, so it seems to "
                    "summarise the runs; put a # before it, or relabel it if it is a run."
                )

    def _cells(self, batch: Sequence[Line]) -> list[pa.Array]:
        """The text of each column. Arrow is fast; what it refuses is split line by line."""
        width, delimiter = len(self.columns), self.delimiter
        spaced = delimiter == SPACES
        text = "\n".join(" ".join(line.text.split()) if spaced else line.text for line in batch)
        if spaced or ' "' not in text:  # Arrow takes a quote after a stray space for text
            names = [str(i) for i in range(len(split(batch[0].text, delimiter)))]
            with suppress(pa.ArrowInvalid):
                columns = csv.read_csv(
                    pa.py_buffer(text.encode()),
                    csv.ReadOptions(column_names=names, use_threads=False),
                    csv.ParseOptions(delimiter=delimiter),
                    csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
                ).columns
                whole = len(columns) >= width and len(columns[0]) == len(batch)
                if whole and all(extra.unique().to_pylist() == [""] for extra in columns[width:]):
                    return columns[:width]
        return [pa.array(cells) for cells in _split_each(self.source, batch, delimiter, width)]

    def _numbers(self, cells: pa.Array, pick: Pick, batch: Sequence[Line]) -> Floats:
        if not pick.coded:
            with suppress(pa.ArrowInvalid):
                return _cast(cells, self.notation)
        place = partial(self._place, self.columns[pick.position].name, batch)
        return convert(cells.to_numpy(zero_copy_only=False), pick.coded, place, self.notation)

    def _place(self, name: str, batch: Sequence[Line], row: int) -> str:
        return f"Line {batch[row].number}, column {name!r} of {self.source}"


def _cast(cells: pa.Array, notation: Notation) -> Floats:
    """Plainly written numbers, correctly rounded. Raises ArrowInvalid for any other cell."""
    cells = pc.ascii_lower(pc.ascii_trim_whitespace(cells))
    if notation.decimal == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    cells = pc.if_else(pc.is_in(cells, pa.array(MISSING)), "nan", cells)
    return pc.cast(cells, pa.float64()).to_numpy()


def _split_each(
    source: str, lines: Sequence[Line], delimiter: str, width: int
) -> list[Sequence[str]]:
    """The cells of each column, without any trailing separators."""
    rows = [split(line.text, delimiter) for line in lines]
    for line, cells in zip(lines, rows, strict=True):
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"Line {line.number} of {source} has {len(cells)} cells where {width} were "
                "expected; complete or remove the line, and write NaN for a missing value."
            )
    return [[cells[i] for cells in rows] for i in range(width)]


def _top(read: Lines) -> list[Line]:
    """Enough lines to tell the layout, but few of a very wide table."""
    top, rows, characters = [], 0, 0
    with closing(read()) as lines:
        for line in lines:
            top.append(line)
            if not line.comment:
                rows, characters = rows + 1, characters + len(line.text)
            if rows >= SAMPLE_ROWS or (rows >= 20 and characters >= _SAMPLE_CHARACTERS):
                break
    return top


def _batches(lines: Iterable[Line]) -> Iterator[list[Line]]:
    batch, characters = [], 0
    for line in lines:
        batch.append(line)
        characters += len(line.text) + 32  # short lines cost more as objects than as text
        if characters >= BATCH_CHARACTERS:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch
