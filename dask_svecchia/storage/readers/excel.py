"""Excel workbooks. A sheet is loaded whole, and then read as text with the same rows would be."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

from dask_svecchia.errors import InputError
from dask_svecchia.limits import check_unpacked
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.cells import is_number
from dask_svecchia.storage.readers.lines import lines_of
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import SAMPLE_ROWS, Table
from dask_svecchia.storage.readers.text import text_table

Sheet: TypeAlias = Callable[[], Iterable[Sequence[Any]]]
"""Gives a sheet's rows from the first, with None in an empty cell."""

Row: TypeAlias = Mapping[int, Any]
"""The cells that are not empty, by column. Formatting alone can make a row thousands wide."""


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
            name = _choose(file, {s.title: rows(s) for s in book.worksheets}, hidden, options.sheet)
            values = [(_filled(row), None in row) for row in rows(book[name])()]
        cells = [row for row, _ in values]
        if any(gaps for _, gaps in values):  # as a formula with no saved value leaves
            with closing(load_workbook(stream, read_only=True)) as book:
                _check_calculated(_called(file, name), cells, map(_filled, rows(book[name])()))
    return _table(_called(file, name), cells, options)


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

    with xlrd.open_workbook(file.path, logfile=io.StringIO()) as book:
        sheets = {sheet.name: rows(sheet) for sheet in book.sheets()}
        name = _choose(file, sheets, {s.name for s in book.sheets() if s.visibility}, options.sheet)
        return _table(_called(file, name), list(map(_filled, sheets[name]())), options)


def _choose(file: Place, sheets: Mapping[str, Sheet], hidden: set[str], wanted: Any) -> str:
    """The sheet that was asked for, or else the only one that holds a table."""
    names = list(sheets)
    if wanted is not None:
        known = {str(i): name for i, name in enumerate(names, 1)}
        if not isinstance(wanted, int):
            known |= {name.strip().casefold(): name for name in names}
        if found := known.get(str(wanted).strip().casefold()):
            return found
        raise InputError(f"{file} has no sheet {wanted!r}; choose from {names}, or count from 1.")
    shown = [name for name in names if name not in hidden]
    counts = {name: _rows_of_numbers(sheets[name]) for name in shown}
    tables = [n for n in shown if counts[n] > 1] or [n for n in shown if counts[n]] or shown
    if len(tables) != 1:
        raise InputError(f"{file} has the sheets {tables or names}; choose with sheet (--sheet).")
    return tables[0]


def _rows_of_numbers(sheet: Sheet) -> int:
    return sum(any(map(is_number, map(_text, row))) for row in islice(sheet(), SAMPLE_ROWS))


def _filled(row: Sequence[Any]) -> Row:
    return {i: cell for i, cell in enumerate(row) if cell is not None}


def _called(file: Place, sheet: str) -> str:
    return f"{file} (sheet {sheet!r})"


def _check_calculated(source: str, values: Sequence[Row], formulas: Iterable[Row]) -> None:
    """Refuse formulas of which none was ever calculated. One that gives "" marks a failed run."""
    cells = (
        (number, saved.get(i))
        for number, (saved, written) in enumerate(zip(values, formulas, strict=True), 1)
        for i, formula in written.items()
        if formula != saved.get(i)
    )
    first = next(cells, None)
    if first and first[1] is None and all(value is None for _, value in cells):
        raise InputError(
            f"Row {first[0]} of {source} has a formula that was never calculated; open it "
            "in a spreadsheet program and save it again."
        )


def _table(source: str, rows: Sequence[Row], options: Options) -> Table:
    used = sorted({i for row in rows for i in row})

    def texts() -> Iterator[str]:
        for row in rows:
            yield ";".join(_text(row.get(i)) for i in used)

    return text_table(source, lambda: lines_of(texts(), source), replace(options, delimiter=";"))


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    text = "" if cell is None else " ".join(str(cell).split())
    return '"{}"'.format(text.replace('"', '""')) if ";" in text or '"' in text else text
