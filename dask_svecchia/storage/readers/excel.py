"""Excel workbooks. A sheet is loaded whole, and then read as text without comments would be."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

from dask_svecchia.errors import InputError
from dask_svecchia.limits import check_unpacked
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.cells import is_number
from dask_svecchia.storage.readers.comments import listed_lines
from dask_svecchia.storage.readers.lines import Line
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import SAMPLE_ROWS, Table
from dask_svecchia.storage.readers.text import text_table
from dask_svecchia.storage.readers.worksheets import Markup, markup_of

Sheet: TypeAlias = Callable[[], Iterable[Sequence[Any]]]
"""Gives a sheet's rows from the first, with None in an empty cell."""

Row: TypeAlias = dict[int, Any]
"""The cells that are not empty, by column. Formatting alone can make a row thousands wide."""

_ZEROS = (0, datetime.time(), datetime.timedelta())  # as each format of a cell shows one


def open_xlsx(file: Place, options: Options) -> Table:
    """Open a sheet of an .xlsx or .xlsm workbook. A formula gives the value that was saved."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(file.path) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()), file)

    def rows(sheet: Any) -> Sheet:
        sheet.reset_dimensions()  # some programs record a wrong extent
        return lambda: sheet.iter_rows(values_only=True)

    # Given a path, openpyxl would judge by its ending. It warns of styles that it cannot keep.
    with file.path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(load_workbook(stream, read_only=True, data_only=True)) as book:
            hidden = {sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"}
            sheets = {sheet.title: rows(sheet) for sheet in book.worksheets}
            name, notes = _choose(file, sheets, hidden, options.sheet)
            cells = [*map(_filled, sheets[name]())]
    with zipfile.ZipFile(file.path) as archive:
        markup = markup_of(archive, name)
    notes += _check_calculated(_called(file, name), cells, markup)
    return _table(_called(file, name), cells, markup.merged, options, notes)


def open_xls(file: Place, options: Options) -> Table:
    """Open a sheet of a workbook in the format of Excel 97–2003."""
    import xlrd

    check_unpacked(file.path.stat().st_size, file)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return None if cell.value == "" else cell.value

    def rows(sheet: Any) -> Sheet:
        return lambda: ([value(cell) for cell in row] for row in sheet.get_rows())

    with xlrd.open_workbook(file.path, logfile=io.StringIO(), formatting_info=True) as book:
        sheets = {sheet.name: rows(sheet) for sheet in book.sheets()}
        hidden = {sheet.name for sheet in book.sheets() if sheet.visibility}
        name, notes = _choose(file, sheets, hidden, options.sheet)
        ranges = book.sheet_by_name(name).merged_cells
        merged = [(range(top, stop), left) for top, stop, left, _ in ranges]
        return _table(_called(file, name), [*map(_filled, sheets[name]())], merged, options, notes)


def _choose(
    file: Place, sheets: Mapping[str, Sheet], hidden: set[str], wanted: Any
) -> tuple[str, list[str]]:
    """The sheet that was asked for, or else the only one that holds a table; and any note."""
    names = list(sheets)
    if wanted is not None:
        known = {str(i): name for i, name in enumerate(names, 1)}
        if not isinstance(wanted, int):
            known |= {name.strip().casefold(): name for name in names}
        if found := known.get(str(wanted).strip().casefold()):
            return found, []
        raise InputError(f"{file} has no sheet {wanted!r}; choose from {names}, or count from 1.")
    shown = [name for name in names if name not in hidden]
    counts = {name: _rows_of_numbers(sheets[name]) for name in names}
    tables = [n for n in shown if counts[n] > 1] or [n for n in shown if counts[n]] or shown
    if len(tables) != 1:
        raise InputError(f"{file} has the sheets {tables or names}; choose with sheet (--sheet).")
    others = [name for name in names if name != tables[0] and counts[name]]
    note = f"Read the sheet {tables[0]!r} of {file}, and not {others}; choose with sheet (--sheet)."
    return tables[0], [note] * bool(others)


def _rows_of_numbers(sheet: Sheet) -> int:
    return sum(any(map(is_number, map(_text, row))) for row in islice(sheet(), SAMPLE_ROWS))


def _filled(row: Sequence[Any]) -> Row:
    return {i: cell for i, cell in enumerate(row) if cell is not None}


def _called(file: Place, sheet: str) -> str:
    return f"{file} (sheet {sheet!r})"


def _check_calculated(source: str, rows: Sequence[Row], markup: Markup) -> list[str]:
    """Refuse a column of formulas that were never calculated, and note any that may not have been.

    openpyxl saves no value with a formula, and XlsxWriter saves 0 unless it is given one.
    """
    unsure: dict[int, list[int]] = {}
    calculated, zeros = set(), set()
    for row, column, text in markup.formulas:
        value = rows[row].get(column) if row < len(rows) else None
        if (value is None and not text) or (markup.stale and value in _ZEROS):
            unsure.setdefault(column, []).append(row + 1)
            zeros |= set() if value is None else {row + 1}
        else:
            calculated.add(column)
    remedy = "open it in a spreadsheet program, recalculate it and save it again"
    if never := [numbers[0] for column, numbers in unsure.items() if column not in calculated]:
        raise InputError(
            f"Row {min(never)} of {source} has a formula that was never calculated; {remedy}."
        )
    note = (
        f"Formulas in {source} hold 0, which may only mean that they were never calculated: "
        f"{listed_lines(sorted(zeros))}. If so, {remedy}."
    )
    return [note] * bool(zeros)


def _fill_down(rows: Sequence[Row], merged: Iterable[tuple[range, int]]) -> int:
    """Repeat each merged cell in the rows that it spans, unless they are names. Gives the count."""
    count = 0
    for span, column in merged:
        first, *below = rows[span.start : span.stop] or [{}]
        others = (cell for row in (first, *below) for i, cell in row.items() if i != column)
        if column in first and any(is_number(_text(cell)) for cell in others):
            for row in (row for row in below if row.keys() - {column}):
                row[column], count = first[column], count + 1
    return count


def _table(
    source: str,
    rows: Sequence[Row],
    merged: Iterable[tuple[range, int]],
    options: Options,
    notes: list[str],
) -> Table:
    if _fill_down(rows, merged):
        notes = [*notes, f"Repeated the merged cells of {source} in each of their rows."]
    used = sorted({i for row in rows for i in row})

    def lines() -> Generator[Line, None, None]:
        for number, row in enumerate(rows, 1):
            if any(cells := [_text(row.get(i), options.decimal or ".") for i in used]):
                yield Line(number, ";".join(cells))

    table = text_table(source, lines, replace(options, delimiter=";"))
    columns = tuple(c._replace(name=" ".join(c.name.split())) for c in table.columns)
    return replace(table, columns=columns, notes=(*notes, *table.notes))


def _text(cell: Any, decimal: str = ".") -> str:
    """A number gets the `decimal` mark of those that were typed as text."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    text = "" if cell is None else re.sub(r"\s*[\r\n]\s*", " ", str(cell).strip())
    return '"{}"'.format(text.replace('"', '""')) if ";" in text or '"' in text else text
