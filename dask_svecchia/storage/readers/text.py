"""Delimited text, streamed a batch of lines at a time."""

import io
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.cells import MISSING, Notation, is_summary
from dask_svecchia.storage.readers.comments import MarkedLines, RowShape, listed_lines
from dask_svecchia.storage.readers.dialect import (
    SPACES,
    detect_delimiter,
    detect_notation,
    split,
)
from dask_svecchia.storage.readers.header import DROP_LINE, Layout, find_layout
from dask_svecchia.storage.readers.lines import (
    GUESSED_ENCODING,
    Line,
    can_be_cut,
    detect_encoding,
    lines_of,
    read_lines,
    stretch_of,
)
from dask_svecchia.storage.readers.names import fold
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import (
    ROW_LABELS,
    SAMPLE_ROWS,
    Column,
    FilePart,
    Pick,
    Table,
    convert,
    describe,
    made_up_names,
)

Lines: TypeAlias = Callable[[], Generator[Line, None, None]]

BATCH_CHARACTERS, PART_BYTES = 2**22, 2**24
_SAMPLE_CHARACTERS = 2**17
_LAST_ROWS = 50
_MOST_MARKED = 20 * SAMPLE_ROWS


def open_text(file: Place, options: Options) -> Table:
    """Open a text file, reading only its top."""
    encoding = options.encoding or detect_encoding(file)
    table, layout = _opened(str(file), partial(read_lines, file, encoding), options)
    if can_be_cut(file, encoding):
        table = replace(table, parts=partial(layout.parts, file.path, encoding))
    if options.encoding is None and encoding == GUESSED_ENCODING:
        note = (
            f"{file} is not UTF-8 and was read as {encoding}; if its names look wrong, name its "
            "encoding (--encoding)."
        )
        return replace(table, notes=(*table.notes, note))
    return table


def text_table(source: str, lines: Lines, options: Options) -> Table:
    """The table in the lines that `lines()` gives each time."""
    return _opened(source, lines, options)[0]


def _opened(source: str, lines: Lines, options: Options) -> tuple[Table, "_TextFormat"]:
    top = _top(lines)
    doubtful = (Line(line.number, line.whole) for line in top if line.may_be_row)
    unmarked = [line for line in top if not line.comment]
    delimiter = options.delimiter or detect_delimiter(unmarked or [*doubtful])
    shape = RowShape.of(top, delimiter)
    top = [*shape.resolved(top, MarkedLines())]
    width, names, start, notes, named_at = _layout(source, top, delimiter, options)
    runs = [line for line in top if line.number >= start and not line.comment][:SAMPLE_ROWS]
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
    shape = replace(shape, after=max(shape.after, named_at))
    layout = _TextFormat(source, shape, notation, start, tuple(columns), options.totals)
    marked = MarkedLines()

    def blocks(picks: Sequence[Pick]) -> Iterator[Floats]:
        marked.read, marked.skipped = [], []
        return layout.blocks(lines(), picks, marked)

    table = Table(
        source,
        layout.columns,
        blocks,
        named=bool(names),
        notes=tuple(notes),
        late_notes=partial(marked.notes, source),
        notation=notation,
        lines=lambda: [line.number for line in layout.rows(lines(), MarkedLines())],
    )
    return table, layout


def _layout(source: str, top: Sequence[Line], delimiter: str, options: Options) -> Layout:
    """A line that has the `key` among its cells is the header, whatever stands above it."""
    keyed = (
        i
        for i, line in enumerate(top if options.key and options.header is not False else ())
        if not line.comment and options.key in [*map(fold, split(line.text, delimiter))]
    )
    if (at := next(keyed, None)) is None:
        return find_layout(source, top, delimiter, options.header)
    layout = find_layout(source, top[at:], delimiter, True)
    if titles := [line.number for line in top[:at] if not line.comment]:
        layout.notes.insert(0, f"Skipped a title in {source}: {listed_lines(titles)}.")
    return layout


@dataclass(frozen=True)
class _TextFormat:
    source: str
    shape: RowShape
    notation: Notation
    start: int
    columns: tuple[Column, ...]
    totals: bool  # whether to refuse a closing summary

    @property
    def delimiter(self) -> str:
        return self.shape.delimiter

    def rows(self, lines: Iterable[Line], marked: MarkedLines) -> Iterator[Line]:
        resolved = self.shape.resolved(lines, marked)
        return (line for line in resolved if line.number >= self.start and not line.comment)

    def blocks(
        self, lines: Iterable[Line], picks: Sequence[Pick], marked: MarkedLines, ends: bool = True
    ) -> Iterator[Floats]:
        """Of some lines, with which the file perhaps `ends`."""
        last: list[Line] = []
        for batch in _batches(self.rows(lines, marked)):
            block = self._plain("\n".join(line.text for line in batch).encode(), picks)
            if block is None:
                cells = self._cells(batch)
                block = np.column_stack([self._numbers(cells[p.position], p, batch) for p in picks])
            yield block
            last = (last + batch[-_LAST_ROWS:])[-_LAST_ROWS:]
        if ends and self.totals:
            self._check_no_totals(last)

    def parts(self, path: Path, encoding: str, picks: Sequence[Pick]) -> list[FilePart]:
        """The first is short, since its header keeps it from being `_plain`."""
        size = path.stat().st_size
        first = min(size, PART_BYTES // 16) if size > PART_BYTES // 8 else size
        edges = [0, first, *(first + span.stop for span in spans(size - first, PART_BYTES))]
        read = partial(self._part, path, encoding, size)
        return [
            FilePart(self.source, j - i, partial(read, i, j), picks) for i, j in pairwise(edges)
        ]

    def _part(
        self, path: Path, encoding: str, size: int, start: int, stop: int, picks: Sequence[Pick]
    ) -> Iterator[Floats]:
        """A quote that a part leaves open is an error, so none starts within a cell unnoticed."""
        content = stretch_of(path, size, start, stop)
        if not start and stop < size and content.count(b"\n") < self.start:
            raise InputError(f"The header of {self.source} goes on into the next part.")
        if start and (block := self._plain(content, picks)) is not None:
            yield block
            return
        text = io.TextIOWrapper(io.BytesIO(content), encoding, errors="backslashreplace")
        layout = replace(self, start=0, shape=replace(self.shape, after=0)) if start else self
        marked = MarkedLines()
        yield from layout.blocks(lines_of(text, self.source), picks, marked, ends=stop == size)
        if marked.notes(self.source):
            raise InputError(f"Only the whole of {self.source} can tell which lines are marked.")

    def _plain(self, content: bytes, picks: Sequence[Pick]) -> Floats | None:
        """The picked columns, if every cell is a plain number. Arrow then reads them far faster."""
        if self.delimiter == SPACES or self.notation.decimal != "." or any(p.coded for p in picks):
            return None
        if not picks or content.translate(None, b"0123456789.+-eE\r\n" + self.delimiter.encode()):
            return None
        try:
            table = self._parsed(content, len(self.columns), pa.float64())
        except pa.ArrowInvalid:
            return None
        block = np.empty((table.num_rows, len(picks)))
        for out, pick in zip(block.T, picks, strict=True):
            chunks = table.column(pick.position).chunks  # `to_numpy` would import pandas
            own = (
                np.frombuffer(c.buffers()[1], float, len(c), 8 * c.offset) for c in chunks if len(c)
            )
            out[:] = np.concatenate([np.empty(0), *own])
        return block

    def _parsed(self, content: bytes, width: int, kind: pa.DataType) -> pa.Table:
        names = [str(i) for i in range(width)]
        return csv.read_csv(
            pa.py_buffer(content),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=self.delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, kind), null_values=[]),
        )

    def _check_no_totals(self, last: Sequence[Line]) -> None:
        """Refuse a spreadsheet's closing summary. A label that recurs is a category instead."""
        labels = [next(filter(None, split(line.text, self.delimiter)), "") for line in last]
        for line, label in zip(last[-4:], labels[-4:], strict=True):
            if is_summary(label) and labels.count(label) == 1:
                raise InputError(
                    f"Line {line.number} of {self.source} is labelled {label!r}, so it seems to "
                    f"summarise the runs; {DROP_LINE}. If it is a run, relabel it."
                )

    def _cells(self, batch: Sequence[Line]) -> list[pa.Array]:
        """The text of each column. Arrow is fast; what it refuses is split line by line."""
        width, delimiter = len(self.columns), self.delimiter
        spaced = delimiter == SPACES
        text = "\n".join(" ".join(line.text.split()) if spaced else line.text for line in batch)
        if spaced or ' "' not in text:  # Arrow takes a quote after a stray space for text
            count = len(split(batch[0].text, delimiter))
            with suppress(pa.ArrowInvalid):
                columns = self._parsed(text.encode(), count, pa.string()).columns
                whole = len(columns) >= width and len(columns[0]) == len(batch)
                if whole and all(extra.unique().to_pylist() == [""] for extra in columns[width:]):
                    return columns[:width]
        return [pa.array(cells) for cells in _split_each(self.source, batch, delimiter, width)]

    def _numbers(self, cells: pa.Array, pick: Pick, batch: Sequence[Line]) -> Floats:
        if not pick.coded:
            with suppress(pa.ArrowInvalid):
                return _cast(cells, self.notation)
        place = partial(self._place, self.columns[pick.position].name, batch)
        texts = np.array([cell.strip() for cell in cells.to_pylist()], object)
        return convert(texts, pick.coded, place, self.notation)

    def _place(self, name: str, batch: Sequence[Line], row: int) -> str:
        return f"Line {batch[row].number}, column {name!r} of {self.source}"


def _cast(cells: pa.Array, notation: Notation) -> Floats:
    """Plainly written numbers, correctly rounded. Raises ArrowInvalid for any other cell."""
    import pyarrow.compute as pc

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
    top, rows, marked, characters = [], 0, 0, 0
    with closing(read()) as lines:
        for line in lines:
            top.append(line)
            if not line.comment:
                rows, characters = rows + 1, characters + len(line.text)
            marked += line.may_be_row
            wide = rows >= 20 and characters >= _SAMPLE_CHARACTERS
            if rows >= SAMPLE_ROWS or wide or marked >= _MOST_MARKED:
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
